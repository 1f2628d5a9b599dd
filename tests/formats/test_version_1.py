"""Files that a release wrote must open in every later one. Never regenerate those in v1/.

They come from a ResNet-18 of width 1, trained for a few steps on the generated scenes beside them.
"""

import json
import shutil
from pathlib import Path

import pytest
import torch

import pretrain
from locodet.backbones.file import read_backbone
from locodet.common.files import sha256_of
from locodet.common.plain_data import as_plain
from locodet.convert import convert
from locodet.data import make_splits
from locodet.data.annotations import read_annotations
from locodet.detection import train
from locodet.results import make_table, read_result
from locodet.results.records.result import read_run
from locodet.sweep import run_sweep
from locodet.tasks.detection import Detections
from tests.support import load

RECIPE = {"width": 1, "projection_dim": 4, "image_size": 32, "batch_size": 2, "epochs": 2}
RUN = {
    "train_cfg.max_epochs": 1,
    "train_dataloader.dataset.pipeline.2.scale": (96, 64),
    "val_dataloader.dataset.pipeline.1.scale": (96, 64),
    "model.neck.out_channels": 2,
    "model.rpn_head.in_channels": 2,
    "model.rpn_head.feat_channels": 2,
    "model.roi_head.bbox_roi_extractor.out_channels": 2,
    "model.roi_head.bbox_head.in_channels": 2,
    "model.roi_head.bbox_head.conv_out_channels": 2,
    "model.roi_head.bbox_head.fc_out_channels": 4,
    "model.roi_head.mask_roi_extractor.out_channels": 2,
    "model.roi_head.mask_head.in_channels": 2,
    "model.roi_head.mask_head.conv_out_channels": 2,
}


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).parent / "v1", tmp_path / "v1")


def test_a_pretraining_checkpoint_converts_and_resumes(stored):
    convert(stored / "pretraining/last.pth", stored / "again.pth")
    expected = load(stored / "backbone.pth")["state_dict"]
    torch.testing.assert_close(load(stored / "again.pth")["state_dict"], expected, rtol=0, atol=0)

    assert load(stored / "pretraining/last.pth")["step"] == 1
    recipe = pretrain.load_recipe("loco_quick", RECIPE)
    assert (
        load(pretrain.train(recipe, stored / "scenes/train", stored / "pretraining"))["step"] == 2
    )


def test_a_backbone_file_with_its_pretraining_stands_for_the_one_without(stored):
    backbone = read_backbone(stored / "backbone_with_pretraining.pth")
    assert backbone.plain_sha256 == sha256_of(stored / "backbone.pth")
    account = as_plain(backbone.meta.pretraining)
    assert (account["epoch"], account["recipe"]["epochs"], account["data"]["images"]) == (1, 2, 2)

    content = load(stored / "backbone_with_pretraining.pth")
    content["state_dict"]["conv1.weight"] += 1
    torch.save(content, stored / "edited.pth")
    edited = read_backbone(stored / "edited.pth")
    assert (edited.plain_sha256, edited.meta.pretraining) == (None, None)


def test_a_result_makes_a_table(stored):
    [row] = json.loads(make_table(stored / "run", "json"))["rows"]
    assert (row["method"], row["arch"], row["dataset"]) == ("loco", "resnet18-w1", "scenes")


def test_a_backbone_file_and_a_detector_checkpoint_finish_their_run(stored):
    before = read_result(stored / "run")
    (stored / "run/result.json").unlink()
    after = train(
        "loco_quick_frozen",
        backbone=stored / "backbone.pth",
        data_root=stored / "scenes",
        work_dir=stored / "run",
        resume=True,
        cfg_options=RUN,
    )
    assert after["training"]["resumed"]
    assert after["fingerprint"] == before["fingerprint"]


def test_a_split_opens_and_is_drawn_the_same_way(stored):
    [again] = make_splits(
        stored / "scenes/annotations/instances_train.json", stored / "new", [1], [0]
    )
    assert read_annotations(again) == read_annotations(stored / "n1_seed0.json")


def test_a_probe_record_makes_a_table(stored):
    [row] = json.loads(make_table(stored / "probe.json", "json"))["rows"]
    assert row["knn_top1"] == json.loads((stored / "probe.json").read_text())["metrics"]["knn_top1"]


def test_a_plan_passes_its_check(stored, monkeypatch):
    monkeypatch.chdir(stored)
    listing = run_sweep("plan.yaml", dry_run=True).splitlines()
    assert listing[-1] == "9 runs: run 9."
    assert "run  half/converted/split2_seed1" in listing


def test_a_run_folder_says_what_it_was_scored_on(stored):
    found = Detections(read_run(stored / "run/result.json"), stored / "scenes")
    assert (found.images, found.classes) == (1, ["disc", "triangle", "star"])
