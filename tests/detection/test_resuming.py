"""A run that was stopped ends with the weights of one that was not."""

import subprocess

import pytest
import torch
from mmdet.registry import HOOKS
from mmengine.hooks import Hook

from tests.support import LOCO, ROOT, TINY_RUN, assignments, load, python, signal_once_written

STOPS = set()
WORKERS = {"train_dataloader.num_workers": 2}
BY_STEPS = {
    "train_cfg": dict(_delete_=True, type="IterBasedTrainLoop", max_iters=7, val_interval=3),
    "default_hooks.logger.log_metric_by_epoch": False,
    "log_processor.by_epoch": False,
}


@HOOKS.register_module()
class StopOnce(Hook):
    def before_train_iter(self, runner, **_):
        if runner.iter in STOPS:
            STOPS.remove(runner.iter)
            raise KeyboardInterrupt


def assert_equal_weights(*folders):
    a, b = (load(folder / "last.pth")["state_dict"] for folder in folders)
    torch.testing.assert_close(a, b, rtol=0, atol=0)


@pytest.mark.parametrize(
    "options",
    [
        WORKERS,
        {**WORKERS, "train_dataloader.persistent_workers": True},
        {**BY_STEPS, "train_dataloader.sampler.type": "InfiniteSampler"},
        {**BY_STEPS, **WORKERS, "train_dataloader.sampler.type": "InfiniteSampler"},
        {**BY_STEPS, **WORKERS},
    ],
    ids=["workers", "persistent", "stream", "stream and workers", "steps over epochs"],
)
def test_with_any_loop_and_loader(tiny_run, tmp_path, options):
    options = {"train_cfg.max_epochs": 2, "custom_hooks": [dict(type="StopOnce")], **options}
    STOPS.update([4, 5] if "train_cfg" in options else [5])  # an epoch has four steps
    while STOPS:
        with pytest.raises(KeyboardInterrupt):
            tiny_run(tmp_path / "broken", options, resume=True)
    tiny_run(tmp_path / "broken", options, resume=True)
    tiny_run(tmp_path / "whole", options)
    assert_equal_weights(tmp_path / "broken", tmp_path / "whole")


@pytest.mark.usefixtures("local_only")
def test_on_three_processes(scenes, backbone, tmp_path, monkeypatch):
    """With more than two, the order in which gradients are added matters."""
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    options = {**TINY_RUN, "train_cfg.max_epochs": 3, "train_dataloader.batch_size": 3}
    command = [*LOCO, "train", "loco_quick_frozen", "--processes", 3, "--resume"]
    command += ["--backbone", backbone, "--data-root", scenes]
    command += ["--cfg-options", *assignments(options), "--work-dir"]
    signal_once_written(tmp_path / "broken/last.pth", "SIGKILL", [*command, tmp_path / "broken"])
    assert load(tmp_path / "broken/last.pth")["meta"]["epoch"] < 3
    for name in ("whole", "broken"):
        subprocess.run([*map(str, command), tmp_path / name], check=True)
    assert_equal_weights(tmp_path / "broken", tmp_path / "whole")


def test_after_kills_at_random_moments():
    arguments = ["detection", "pretraining", "--kills", 3, "--epochs", 5]
    done = python("-m", "benchmarks.kill_and_resume", *arguments, cwd=ROOT)
    assert done.returncode == 0, done.stdout + done.stderr
    for row in done.stdout.splitlines()[2:]:
        kills, _, resumes, runs, equal = map(int, row.split("|")[2:-1])
        assert (kills, equal) == (3, runs)
        assert resumes
