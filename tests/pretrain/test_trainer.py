import json
import shutil

import pytest
import torch

from pretrain import RunError, UserError, load_recipe, train
from tests.support import TINY_RECIPE, assignments, kill_once_written, load, python


def recipe(**changes):
    return load_recipe("loco_quick", {**TINY_RECIPE, **changes})


def test_every_loss_falls(scenes, tmp_path):
    train(
        recipe(epochs=60, batch_size=8, min_crop_area=0.7, max_crop_area=1),
        scenes / "train",
        tmp_path,
    )
    losses = [json.loads(line)["loss"] for line in (tmp_path / "metrics.jsonl").open()]
    for name in ("res3", "res4", "res5"):
        early, late = (sum(step[name] for step in part) for part in (losses[:10], losses[-10:]))
        assert late < 0.85 * early, name


def test_a_killed_run_ends_like_an_unbroken_one(scenes, tmp_path):
    killed, whole = tmp_path / "killed", tmp_path / "whole"
    options = assignments({**TINY_RECIPE, "epochs": 8, "workers": 1})
    arguments = ["--data", scenes / "train", "--out", killed, "--set", *options]
    kill_once_written(killed / "last.pth", "pretrain", "loco_quick", *arguments)
    assert load(killed / "last.pth")["epoch"] < 8

    resumed, unbroken = (
        load(train(recipe(epochs=8), scenes / "train", f)) for f in (killed, whole)
    )

    for part in ("encoder", "decoders"):
        torch.testing.assert_close(resumed[part], unbroken[part], rtol=0, atol=0)
    assert (killed / "metrics.jsonl").read_text() == (whole / "metrics.jsonl").read_text()


def test_another_runs_checkpoint_is_kept(scenes, checkpoint, tmp_path):
    shutil.copy(checkpoint, tmp_path)
    with pytest.raises(UserError, match="seed was 0 and is now 1"):
        train(recipe(seed=1), scenes / "train", tmp_path)
    with pytest.raises(UserError, match="the images differ"):
        train(recipe(), scenes, tmp_path)
    assert (tmp_path / "last.pth").read_bytes() == checkpoint.read_bytes()


def test_divergence_stops_the_run(scenes, tmp_path):
    with pytest.raises(RunError, match="not finite"):
        train(recipe(learning_rate=1e30, batch_size=2), scenes / "train", tmp_path)
    assert not (tmp_path / "last.pth").exists()


def test_too_few_images(scenes, tmp_path):
    with pytest.raises(UserError, match="8 images, fewer than one batch of 9"):
        train(recipe(batch_size=9), scenes / "train", tmp_path)


def test_the_pretrainer_stands_alone():
    code = "import sys; from pretrain import train; print(*{m.split('.')[0] for m in sys.modules})"
    loaded = set(python("-c", code).stdout.split())
    assert "torch" in loaded
    assert not loaded & {"mmdet", "mmcv", "mmengine", "locodet"}
