import json
import math
import shutil
import signal

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from locodet.probes.loss_curves import read_log
from pretrain import RunError, UserError, load_recipe, train
from pretrain.state import TrainingState
from tests.pretrain.support import applied_gradients
from tests.support import LOCO, TINY_RECIPE, assignments, load, python, signal_once_written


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


def assert_same_run(first, second):
    a, b = load(first / "last.pth"), load(second / "last.pth")
    for part in ("encoder", "decoders"):
        torch.testing.assert_close(a[part], b[part], rtol=0, atol=0)
    assert (first / "metrics.jsonl").read_text() == (second / "metrics.jsonl").read_text()


@pytest.mark.parametrize("name", ["SIGKILL", "SIGTERM"])
def test_a_stopped_run_ends_like_an_unbroken_one(scenes, tmp_path, name):
    stopped, whole = tmp_path / "stopped", tmp_path / "whole"
    changes = {"epochs": 6, "batch_size": 2}
    options = assignments({**TINY_RECIPE, **changes, "workers": 1})
    command = [*LOCO, "pretrain", "loco_quick", "--data", scenes / "train", "--out", stopped]
    status = signal_once_written(stopped / "last.pth", name, [*command, "--set", *options])
    saved = load(stopped / "last.pth")["step"]
    assert saved < 24
    if name == "SIGTERM":  # no finished step is lost
        assert (status, saved) == (143, len((stopped / "metrics.jsonl").read_text().splitlines()))
    (stopped / ".last.pth.0123abcd.tmp").write_text("as if killed while saving")
    with (stopped / "metrics.jsonl").open("a") as log:
        log.write('{"step": 9')

    for folder in (stopped, whole):
        train(recipe(**changes), scenes / "train", folder)

    assert_same_run(stopped, whole)
    assert not list(stopped.glob("*.tmp"))


@pytest.mark.parametrize("precision", ["float32", "bfloat16", "float16"])
def test_resuming_inside_an_epoch_in_each_precision(scenes, tmp_path, monkeypatch, precision):
    settings = recipe(batch_size=2, precision=precision, sharing="soft")
    train(settings, scenes / "train", tmp_path / "whole")
    update = TrainingState.update

    def update_then_signal(state, views):
        if state.step == 4:
            signal.raise_signal(signal.SIGTERM)
        return update(state, views)

    monkeypatch.setattr(TrainingState, "update", update_then_signal)
    with pytest.raises(SystemExit):
        train(settings, scenes / "train", tmp_path / "stopped")
    assert load(tmp_path / "stopped/last.pth")["step"] == 5
    train(settings, scenes / "train", tmp_path / "stopped")
    assert_same_run(tmp_path / "stopped", tmp_path / "whole")


@pytest.mark.parametrize("precision", ["bfloat16", "float16"])
def test_mixed_precision_follows_single_precision(precision):
    views = torch.rand(32, 3, 32, 32, generator=torch.Generator().manual_seed(0))
    gradients = []
    for name in ("float32", precision):
        state = TrainingState(recipe(precision=name), {"images": 16}, torch.device("cpu"))
        applied = applied_gradients(state)
        for _ in range(12):  # float16 skips steps until its loss scale has settled
            state.update(views)
            if state._optimizer.state:
                break
        gradients.append(torch.cat([applied[name].flatten() for name in sorted(applied)]))
    assert 0 < (gradients[1] - gradients[0]).norm() < 0.5 * gradients[0].norm()


def test_one_seed_gives_one_result_and_another_seed_another(scenes, checkpoint, tmp_path):
    train(recipe(), scenes / "train", tmp_path / "same")
    assert_same_run(tmp_path / "same", checkpoint.parent)
    other = load(train(recipe(seed=1), scenes / "train", tmp_path / "other"))["encoder"]
    assert not torch.equal(other["conv1.weight"], load(checkpoint)["encoder"]["conv1.weight"])


def test_a_few_unreadable_images_are_named_and_many_stop_the_run(scenes, tmp_path, capsys):
    images = shutil.copytree(scenes / "train", tmp_path / "images")
    first, second, third, *_ = sorted(images.iterdir())
    first.write_bytes(first.read_bytes()[:1500])
    second.unlink()
    second.symlink_to("nowhere.jpg")
    train(recipe(), images, tmp_path / "few")
    err = capsys.readouterr().err
    assert (err.count(first.name), err.count(second.name)) == (1, 1)
    assert "2 of the 8 images could not be read" in err

    third.write_text("<html>")
    with pytest.raises(UserError, match="Too many images cannot be read, 3 of 8"):
        train(recipe(), images, tmp_path / "many")


def test_tensorboard_gets_the_logged_losses(scenes, tmp_path):
    train(recipe(), scenes / "train", tmp_path, tensorboard=True)
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("loss/res4")
    logged = [(record["step"], record["loss"]["res4"]) for record in read_log(tmp_path)]
    assert [(event.step, event.value) for event in events] == logged


@pytest.mark.parametrize(("step", "message"), [(2, "loss is not finite"), (3, "weights are not")])
def test_a_blow_up_keeps_the_last_good_checkpoint(scenes, tmp_path, monkeypatch, step, message):
    def rate_factor(current, *_):
        return math.inf if current == step else 0.1

    monkeypatch.setattr("pretrain.optimizer.rate_factor", rate_factor)
    with pytest.raises(RunError, match=message):
        train(recipe(), scenes / "train", tmp_path)
    saved = load(tmp_path / "last.pth")
    assert saved["step"] == 2
    assert all(tensor.isfinite().all() for tensor in saved["encoder"].values())


def test_another_runs_checkpoint_is_kept(scenes, checkpoint, tmp_path):
    shutil.copy(checkpoint, tmp_path)
    with pytest.raises(UserError, match="seed was 0 and is now 1"):
        train(recipe(seed=1), scenes / "train", tmp_path)
    with pytest.raises(UserError, match="the images differ"):
        train(recipe(), scenes, tmp_path)
    assert (tmp_path / "last.pth").read_bytes() == checkpoint.read_bytes()


def test_too_few_images(scenes, tmp_path):
    with pytest.raises(UserError, match="8 images, fewer than one batch of 9"):
        train(recipe(batch_size=9), scenes / "train", tmp_path)


def test_the_pretrainer_stands_alone():
    code = "import sys; from pretrain import *; print(*{m.split('.')[0] for m in sys.modules})"
    loaded = set(python("-c", code).stdout.split())
    assert "torch" in loaded
    assert not loaded & {"mmdet", "mmcv", "mmengine"}
