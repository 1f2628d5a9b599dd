"""A hook that gives the second rank a fault, for the configs of test_distributed.py."""

import os
import signal
from pathlib import Path

import torch
from mmdet.registry import HOOKS
from mmengine.hooks import Hook


@HOOKS.register_module()
class OnSecondRank(Hook):
    def __init__(self, fault):
        self.fault = fault

    def before_train_iter(self, runner, data_batch, **_):
        if runner.rank == 1 and self.fault == "no objects":
            for sample in data_batch["data_samples"]:
                sample.gt_instances = sample.gt_instances[:0]
        if (
            runner.rank == 1
            and self.fault == "death"
            and runner.iter == 5
            and "SPARE" not in os.environ
        ):
            os.kill(os.getpid(), signal.SIGKILL)

    def after_train_iter(self, runner, outputs, **_):
        if self.fault == "no objects":
            assert (outputs["loss_mask"] == 0) == (runner.rank == 1)

    def after_train(self, runner):
        torch.save(runner.model.module.state_dict(), Path(runner.work_dir, f"{runner.rank}.pth"))
