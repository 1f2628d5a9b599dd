"""Detection with the store of features."""

import json

import pytest
import torch

from tests.support import ROOT, load

EVERY_LOSS = {"train_cfg.max_epochs": 2, "default_hooks.logger.interval": 1}


def losses(folder):
    [log] = folder.glob("*/vis_data/scalars.json")
    entries = map(json.loads, log.read_text().splitlines())
    return [entry["loss"] for entry in entries if "loss" in entry]


@pytest.mark.parametrize("source", ["random:resnet18-w8", ROOT / "tests/formats/v2/timm.pth"])
def test_the_losses_are_equal_with_and_without_it(source, tiny_run, tmp_path, monkeypatch):
    monkeypatch.setenv("LOCO_CACHE", str(tmp_path / "cache"))
    stores = {
        name: tiny_run(tmp_path / name, {**EVERY_LOSS, "fast.store": on}, backbone=source)
        for name, on in (("off", False), ("empty", True), ("full", True))
    }
    off, empty, full = (result["training"]["store"] for result in stores.values())
    assert off == "it is turned off"
    assert empty["read"] > 0
    assert full == {"read": 2 * 8 + 3, "computed": 0}
    assert len(losses(tmp_path / "off")) == 8
    assert losses(tmp_path / "empty") == pytest.approx(losses(tmp_path / "off"), rel=1e-4)
    a, b = (load(tmp_path / name / "last.pth")["state_dict"] for name in ("empty", "full"))
    torch.testing.assert_close(a, b, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("options", "gigabytes", "reason"),
    [
        ({"model.backbone.frozen_stages": 1}, "20", "the backbone is tuned"),
        (
            {"train_dataloader.dataset.pipeline.2.type": "RandomResize"}
            | {"train_dataloader.dataset.pipeline.2.ratio_range": (0.8, 1.0)},
            "20",
            "RandomResize gives an image another form",
        ),
        ({}, "0.0001", "more than LOCO_CACHE_GB"),
    ],
)
def test_it_steps_aside(options, gigabytes, reason, tiny_run, tmp_path, monkeypatch):
    monkeypatch.setenv("LOCO_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("LOCO_CACHE_GB", gigabytes)
    assert reason in tiny_run(tmp_path / "run", options)["training"]["store"]
    assert not (tmp_path / "cache/features").exists()


def test_a_released_protocol_keeps_a_vits_memory_format_and_so_its_rounding(tiny_run, tmp_path):
    vit, weights = ROOT / "tests/formats/v2/timm.pth", []
    for name, options in {
        "as it is": {},
        "never": {"fast.channels_last": False},
        "asked for": {"fast.channels_last_neck": True},
    }.items():
        tiny_run(tmp_path / name, options, backbone=vit)
        weights.append(load(tmp_path / name / "last.pth")["state_dict"]["rpn_head.rpn_conv.weight"])
    assert weights[0].equal(weights[1]) and not weights[0].equal(weights[2])
