"""The protocols that tune any backbone."""

import pytest
import torch

from locodet import RunError, UserError, load_backbone
from locodet.backbones.file import read_backbone
from locodet.convert import convert
from locodet.detection import evaluate, train
from locodet.detection.tuning import backbone_rates
from locodet.rank import rank_backbones
from locodet.results import make_table, read_result
from tests.inference.conftest import TILED
from tests.segmentation.support import generate_stripes
from tests.support import load, with_larger_convolutions

SMALL = {**TILED, "image_size": 64, "steps": 4}


def test_a_transformers_rate_falls_with_each_block_below():
    names = ["pos_embed", *(f"m.blocks.{n}.attn.qkv.weight" for n in range(12)), "norm.weight"]
    rates = list(backbone_rates(names, 1, 0.5, 0.8).values())
    assert rates == pytest.approx([0.5 * 0.8**below for below in (*range(12, -1, -1), 0)])
    assert backbone_rates(["m.blocks.0.conv.weight"], 1, 0.5, 0.8) == {"m.blocks.0.conv.weight": 1}


def test_a_tuned_vit_can_be_tested_and_taken_out(trained, tmp_path):
    folder, data = trained("tuned vit")
    result, tuned = read_result(folder), load(folder / "last.pth")["state_dict"]
    assert result["tuned"] and result["training"]["store"] == "the backbone is tuned"
    again = evaluate(
        folder / "resolved_config.py", folder / "last.pth", data_root=data, work_dir=tmp_path
    )
    assert again["metrics"]["mask_ap"] == pytest.approx(result["metrics"]["mask_ap"])
    assert convert(folder, tmp_path / "b.pth")["method"].endswith("tuned on data")
    for key, tensor in read_backbone(tmp_path / "b.pth").state_dict.items():
        assert torch.equal(tensor, tuned[f"backbone.{key}"])
    assert load_backbone(tmp_path / "b.pth").strides == (16, 16, 16)


def test_frozen_and_tuned_stand_side_by_side_and_the_statistics_stay(scenes, backbone, tmp_path):
    # In four steps of the warm-up, the protocol's own rate is lost in the rounding of a large bias.
    faster = {**SMALL, "optim_wrapper.paramwise_cfg.backbone_lr": 0.001}
    for name, options in {
        "loco_rank_cpu_boxes": SMALL,
        "loco_rank_cpu_boxes_finetune": faster,
    }.items():
        places = {"data_root": scenes, "work_dir": tmp_path / name}
        train(name, backbone=backbone, cfg_options=options, **places)
    tuned = load(tmp_path / name / "last.pth")["state_dict"]
    for key, tensor in read_backbone(backbone).state_dict.items():
        is_statistic = key.endswith(("running_mean", "running_var", "num_batches_tracked"))
        assert torch.equal(tensor, tuned[f"backbone.{key}"]) == is_statistic
    table = make_table([tmp_path], metrics=["bbox_ap"])
    assert table.count("Measured") == 1 and ", tuned" in table and "±" not in table


def test_the_guard_refuses_a_backbone_that_did_not_change(scenes, backbone, tmp_path):
    options = {**SMALL, "optim_wrapper.paramwise_cfg.backbone_lr": 0}
    with pytest.raises(RunError, match="not those of a tuned backbone"):
        train(
            "loco_rank_cpu_boxes_finetune",
            backbone=backbone,
            data_root=scenes,
            work_dir=tmp_path,
            cfg_options=options,
        )


def test_a_ranking_picks_the_tuned_protocol_where_there_is_one(scenes, tmp_path, capsys):
    sources, options = ["random", "random:resnet18-w8"], {"finetune": True, "dry_run": True}
    rank_backbones(sources, scenes, tmp_path / "a", seeds=[0], **options)
    assert "run  loco_rank_cpu_masks_finetune/random/seed0" in capsys.readouterr().err
    with pytest.raises(UserError, match="for boxes and masks"):
        rank_backbones(sources, generate_stripes(tmp_path / "maps"), tmp_path / "b", **options)


def test_the_size_that_a_norm_cancels_does_not_change_the_tuning(scenes, backbone, tmp_path):
    larger = with_larger_convolutions(read_backbone(backbone))
    (tmp_path / "larger.pth").write_bytes(larger.to_bytes())
    moved = []
    for file in (backbone, tmp_path / "larger.pth"):
        places = {"data_root": scenes, "work_dir": tmp_path / f"run{len(moved)}"}
        train("loco_rank_cpu_boxes_finetune", backbone=file, cfg_options=SMALL, **places)
        before = {key: w for key, w in read_backbone(file).state_dict.items() if w.ndim == 4}
        after = load(places["work_dir"] / "last.pth")["state_dict"]
        moved.append([(after[f"backbone.{k}"] - w).norm() / w.norm() for k, w in before.items()])
    # At one rate, this would be a sixteenth. Rounding makes the two runs sample other RoIs.
    assert (torch.tensor(moved[1]) / torch.tensor(moved[0])).median() == pytest.approx(1, abs=0.2)
