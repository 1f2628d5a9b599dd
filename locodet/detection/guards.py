"""The checks that every run makes. They are added in code, so no config can turn them off."""

import math
from typing import Any

import torch
from mmengine.hooks import Hook
from mmengine.runner import Runner
from torch import Tensor

from locodet.backbones.file import BackboneFile
from locodet.common.errors import RunError, first_few
from locodet.common.processes.distributed import sum_over_processes
from locodet.compat.runner import detector_of

_STATISTICS = ("running_mean", "running_var", "num_batches_tracked")


class BackboneGuard(Hook):
    """Proves that training starts from the backbone file, and leaves its frozen part alone."""

    priority = "LOWEST"  # after any hook that might touch the weights

    def __init__(self, backbone: BackboneFile, frozen_stages: int, norm_eval: bool) -> None:
        self._weights = backbone.state_dict
        # From what the config claims, not from requires_grad: that flag is what is under test.
        architecture = backbone.architecture
        self._frozen = [
            key
            for key in self._weights
            if architecture.is_frozen(key, frozen_stages)
            or (norm_eval and key.endswith(_STATISTICS))
        ]
        self._started = False

    def before_train_iter(self, runner: Runner, *args: Any, **kwargs: Any) -> None:
        if self._started:
            return
        self._started = True
        if runner.iter == 0:
            keys = sorted(self._weights.keys() | _backbone(runner).keys())
        else:  # resumed: whatever is not frozen has moved on
            keys = self._frozen
        if wrong := self._differing(runner, keys):
            raise RunError(
                f"Before the first step, {len(wrong)} backbone tensors differ from the backbone "
                f"file: {first_few(wrong)}. Look for load_from, a hook or a backbone setting "
                "that replaces them."
            )

    def after_train(self, runner: Runner) -> None:
        if wrong := self._differing(runner, self._frozen):
            raise RunError(
                f"{len(wrong)} frozen backbone tensors changed during training: "
                f"{first_few(wrong)}. The scores are not those of a frozen backbone, so no result "
                "was written."
            )

    def _differing(self, runner: Runner, keys: list[str]) -> list[str]:
        found = _backbone(runner)
        return [
            key
            for key in keys
            if key not in found
            or key not in self._weights
            or not torch.equal(found[key].cpu(), self._weights[key])
        ]


def _backbone(runner: Runner) -> dict[str, Tensor]:
    return detector_of(runner).backbone.state_dict()


class FiniteLossGuard(Hook):
    """Stops a run whose loss is not finite.

    A diverged detector would finish, and score an AP of 0 that blames the backbone.
    """

    priority = "HIGHEST"  # before a checkpoint is saved

    def after_train_iter(self, runner: Runner, *args: Any, outputs: Any, **kwargs: Any) -> None:
        if not math.isfinite(loss := sum_over_processes(outputs["loss"]).item()):
            raise RunError(
                f"The loss is {loss} at step {runner.iter + 1}. Check the backbone's input "
                "normalisation, the learning rate, and in float16 the size of the features."
            )
