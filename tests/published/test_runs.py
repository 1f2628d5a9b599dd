"""A library's network in a detector, a table and a probe."""

import json
import shutil

import pytest
import torch
from mmdet.registry import HOOKS
from mmengine.hooks import Hook
from PIL import Image

from locodet import RunError, UserError, load_backbone
from locodet.cli import main
from locodet.convert import convert
from locodet.detection import evaluate, train
from locodet.detection.pyramid import SimpleFeaturePyramid
from locodet.probes import plot_tsne, probe
from locodet.results import make_table
from tests.published.models import save
from tests.results.support import rendered, rows
from tests.support import TINY_RUN, load, python

SEEN = []


@HOOKS.register_module()
class WatchBackbone(Hook):
    def before_train(self, runner):
        SEEN.clear()
        runner.model.backbone.register_forward_hook(
            lambda _, x, maps: SEEN[-1].extend([x[0], maps])
        )

    def before_train_iter(self, runner, data_batch, **_):
        SEEN.append([[sample.img_shape for sample in data_batch["data_samples"]]])

    def before_val_iter(self, runner, data_batch, **_):
        self.before_train_iter(runner, data_batch)


@HOOKS.register_module()
class NudgeFirstWeight(Hook):
    def after_train_iter(self, runner, **_):
        next(runner.model.backbone.parameters()).data += 1e-3


@pytest.fixture(scope="module")
def vit(tmp_path_factory):
    save(folder := tmp_path_factory.mktemp("models") / "my vit", "dinov2")
    convert(folder, folder / "b.pth")
    return folder / "b.pth"


@pytest.fixture(scope="module")
def vit_run(tiny_run, vit, tmp_path_factory):
    tiny_run(folder := tmp_path_factory.mktemp("vit_run"), backbone=vit)
    return folder


@pytest.mark.parametrize("name", ["dinov2", "swin_tiny_patch4_window7_224"])
def test_no_image_sees_the_padding_of_its_batch(scenes, tmp_path, name):
    save(tmp_path / "model", name)
    resize = dict(type="RandomResize", scale=[(200, 40), (200, 130)], keep_ratio=True)
    pipeline = [
        dict(type="LoadImageFromFile"),
        dict(type="LoadAnnotations", with_mask=True),
        resize,
        dict(type="PackDetInputs"),
    ]
    options = {
        "train_dataloader.dataset.pipeline": pipeline,
        "custom_hooks": [dict(type="WatchBackbone")],
    }
    options = {
        **{key: value for key, value in TINY_RUN.items() if "train_data" not in key},
        **options,
    }
    train(
        "loco_quick_frozen",
        backbone=tmp_path / "model",
        data_root=scenes,
        work_dir=tmp_path / "run",
        cfg_options=options,
    )
    alone = load_backbone(tmp_path / "model")
    multiple = alone.strides[-1]
    assert any(len(set(sizes)) > 1 for sizes, *_ in SEEN)
    for sizes, images, maps, *_ in SEEN:  # the last has the timed passes after its own
        for row, (height, width) in enumerate(sizes):
            image = images[row : row + 1, :, :height, :width]
            image = torch.nn.functional.pad(image, (0, -width % multiple, 0, -height % multiple))
            for found, expected in zip(maps, alone.network(image), strict=True):
                outside = found[row].clone()
                torch.testing.assert_close(
                    outside[:, : expected.shape[2], : expected.shape[3]],
                    expected[0],
                    rtol=1e-3,
                    atol=1e-4,
                )
                outside[:, : expected.shape[2], : expected.shape[3]] = 0
                assert not outside.any()


def test_the_pyramid_has_the_fpns_strides_width_and_norms():
    neck = SimpleFeaturePyramid([24], 8, num_outs=5, norm_cfg=dict(type="BN"))
    shapes = [tuple(level.shape[1:]) for level in neck((torch.rand(2, 24, 8, 12),))]
    assert shapes == [(8, 32, 48), (8, 16, 24), (8, 8, 12), (8, 4, 6), (8, 2, 3)]
    assert sum(isinstance(module, torch.nn.BatchNorm2d) for module in neck.modules()) == 8 + 1


def test_a_vit_and_a_resnet_share_a_table_that_tells_their_size_and_neck(
    vit, vit_run, finished_run
):
    grid, _ = rendered(make_table([vit_run, finished_run]))
    assert grid[0][:5] == ["Method", "Backbone", "Parameters", "Neck", "Runs"]
    count = sum(weight.numel() for weight in load_backbone(vit).parameters())
    assert ["my vit", "dinov2", f"{count / 1e6:.3f} M", "simple pyramid"] in [r[:4] for r in grid]
    assert ["loco", "resnet18-w8", "0.177 M", "FPN"] in [row[:4] for row in grid]
    found = rows([vit_run, finished_run])
    assert (found[1]["parameters"], found[0]["benchmark"]) == (count, found[1]["benchmark"])


def test_it_is_tested_again_and_its_config_resumes_it(vit, vit_run, tmp_path):
    result = json.loads((vit_run / "result.json").read_text())
    config, detector = vit_run / "resolved_config.py", vit_run / "last.pth"
    evaluate(config, detector, work_dir=tmp_path, backbone=vit.parent)
    name = "predictions.segm.json"
    assert (tmp_path / "test" / name).read_bytes() == (vit_run / name).read_bytes()
    assert train(config, resume=True) == result
    with pytest.raises(UserError, match="not trained on the backbone"):
        evaluate(config, detector, work_dir=tmp_path, backbone=vit, layer=1)

    content = load(detector)
    content["run"]["backbone"]["arch"]["config"]["hidden_act"] = "relu"
    torch.save(content, tmp_path / "last.pth")
    with pytest.raises(UserError, match="no longer gives the features"):
        evaluate(config, tmp_path / "last.pth")


def test_the_rounding_of_another_processor_does_not_make_it_another_backbone(
    tiny_run, vit, vit_run, tmp_path
):
    content = load(vit)
    content["features"]["maps"][0][1] += 1e-6
    torch.save(content, tmp_path / "b.pth")
    shutil.copy(vit_run / "last.pth", tmp_path)
    assert tiny_run(tmp_path, backbone=tmp_path / "b.pth", resume=True)["training"]["resumed"]
    content["features"]["maps"][0][1] += 0.01
    torch.save(content, tmp_path / "b.pth")
    with pytest.raises(UserError, match="no longer gives the features"):
        tiny_run(tmp_path / "never", backbone=tmp_path / "b.pth")


@pytest.mark.parametrize("name", ["dinov2", "convnext_atto"])
def test_both_guards_fire(tiny_run, tmp_path, name):
    save(model := tmp_path / "model", name)
    with pytest.raises(RunError, match="1 frozen backbone tensors changed"):
        tiny_run(tmp_path / "a", {"custom_hooks": [dict(type="NudgeFirstWeight")]}, backbone=model)
    with pytest.raises(RunError, match="Before the first step, 1 backbone"):
        tiny_run(tmp_path / "b", {"load_from": str(tmp_path / "a/last.pth")}, backbone=model)


def test_it_trains_on_two_processes(tiny_run, vit, tmp_path, local_only):
    result = tiny_run(tmp_path, {"precision": "bfloat16"}, backbone=vit, layer=2, processes=2)
    assert (result["arch"], result["training"]["processes"]) == ("dinov2-32x3-p14-layer2", 2)


def test_tuning_and_another_neck_are_refused(tiny_run, vit, tmp_path):
    for options, source, message in [
        ({"model.backbone.frozen_stages": 1}, vit, "cannot be frozen in part"),
        (
            {"model.backbone.frozen_stages": -1, "model.backbone.norm_eval": False},
            "random:timm:test_convnext",
            "tunes with SyncBN",
        ),
        ({"model.neck.type": "PAFPN"}, vit, "The neck PAFPN does not fit"),
        ({"model.neck.type": "SimpleFeaturePyramid"}, "random", "does not fit resnet18"),
    ]:
        with pytest.raises(UserError, match=message):
            tiny_run(tmp_path / "never", options, backbone=source)
    assert not (tmp_path / "never").exists()


def test_it_is_probed_and_plotted(vit, tmp_path):
    for role in ("train", "val"):
        for colour in ("red", "blue"):
            (folder := tmp_path / "data" / role / colour).mkdir(parents=True)
            for side in (30, 40, 50):
                Image.new("RGB", (side, 40), colour).save(folder / f"{side}.png")
    options = ["--data", str(tmp_path / "data"), "--knn-only", "--set", "k=1", "workers=0"]
    assert (
        main(
            [
                "probe",
                str(vit.parent),
                "--layer",
                "2",
                "--out",
                str(tmp_path / "runs/a.json"),
                *options,
            ]
        )
        == 0
    )
    settings = {"k": 1, "workers": 0}
    probe(
        vit,
        tmp_path / "data",
        out=tmp_path / "runs/b.json",
        linear=False,
        untrained=True,
        layer=2,
        settings=settings,
    )
    found = [
        (row["method"], row["arch"], row["knn_top1"], row.get("knn_top1_diff"))
        for row in rows(tmp_path / "runs", baseline="random")
    ]
    label = "dinov2-32x3-p14-layer2"
    assert found == [("random", label, 100, None), ("my vit", label, 100, 0)]
    plot_tsne([vit, "random:resnet18-w4"], tmp_path / "data/train", tmp_path / "tsne.svg")
    assert "dinov2-32x3-p14" in (tmp_path / "tsne.svg").read_text()


def test_the_libraries_are_imported_only_when_needed(backbone):
    code = f"""
import sys
from locodet.cli import main
main(["table", "--paper"])
assert not {{"torch", "timm", "transformers", "huggingface_hub"}} & set(sys.modules)
import locodet, pretrain
pretrain.stage_costs(pretrain.load_recipe("loco_quick"))
assert not {{"timm", "transformers", "huggingface_hub"}} & set(sys.modules)
locodet.load_backbone({str(backbone)!r})
assert "timm" not in sys.modules  # mmdet imports transformers wherever it is installed
"""
    done = python("-c", code)
    assert done.returncode == 0, done.stderr
