"""Guarding, saving and showing a run's progress."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from mmdet.registry import HOOKS
from mmengine.hooks import Hook
from mmengine.runner import IterBasedTrainLoop, Runner
from tqdm import tqdm

from locodet.common.errors import RunError
from locodet.common.files import atomic_path
from locodet.common.json_files import read_json, write_json
from locodet.common.processes.devices import local_device
from locodet.common.processes.distributed import on_first, processes, sum_over_processes
from locodet.common.progress import progress_bar
from locodet.compat.random_state import RandomStateHook
from locodet.detection.metric import ExactCocoMetric
from locodet.results.records.record import Scores
from locodet.results.records.result import CHECKPOINT
from locodet.runs.trial import BackboneGuard, Trial, require_finite_loss

_CURVE = "curve.json"


@HOOKS.register_module()
class LastCheckpointHook(Hook):
    """Replaces ``last.pth`` atomically every ``interval`` epochs or steps, as the loop counts.

    Never inside an epoch: mmengine would resume at that epoch's start and train for too long.
    """

    priority = "VERY_LOW"  # after the learning rate has been stepped

    def __init__(self, interval: int = 1) -> None:
        self._interval = interval

    def after_train_iter(self, runner: Runner, *args: Any, **kwargs: Any) -> None:
        due = self.every_n_train_iters(runner, self._interval) or self.is_last_train_iter(runner)
        if due and isinstance(runner.train_loop, IterBasedTrainLoop):
            _save(runner, by_epoch=False)

    def after_train_epoch(self, runner: Runner) -> None:
        due = self.every_n_epochs(runner, self._interval) or self.is_last_train_epoch(runner)
        if due and not isinstance(runner.train_loop, IterBasedTrainLoop):
            _save(runner, by_epoch=True)


def _save(runner: Runner, by_epoch: bool) -> None:
    # The last step's loss was computed before its gradients could spoil the weights.
    if not all(tensor.isfinite().all() for tensor in runner.model.state_dict().values()):
        raise RunError("The weights are no longer finite. Check the learning rate.")
    for hook in runner.hooks:
        if isinstance(hook, RandomStateHook):
            hook.gather()
    if runner.rank == 0:
        with atomic_path(Path(runner.work_dir, CHECKPOINT)) as temporary:
            runner.save_checkpoint(runner.work_dir, temporary.name, by_epoch=by_epoch)


class BackboneGuardHook(Hook):
    """Asks the guard before the first step. It is added in code, so no config can turn it off."""

    priority = "LOWEST"  # after any hook that might touch the weights

    def __init__(self, guard: BackboneGuard) -> None:
        self._guard, self._started = guard, False

    def before_train_iter(self, runner: Runner, *args: Any, **kwargs: Any) -> None:
        if not self._started:
            self._started = True
            self._guard.check_start(resumed=runner.iter > 0)


class FiniteLossHook(Hook):
    priority = "HIGHEST"  # before a checkpoint is saved

    def after_train_iter(self, runner: Runner, *args: Any, outputs: Any, **kwargs: Any) -> None:
        loss = outputs["loss"]
        if processes() > 1:
            loss = sum_over_processes(loss.to(local_device(), non_blocking=True))
        require_finite_loss(loss.item(), runner.iter)


class FusedAdamWHook(Hook):
    """Lets AdamW update all weights in one call on a CPU. A resumed run keeps its own way."""

    def before_train(self, runner: Runner) -> None:
        optimizer = runner.optim_wrapper.optimizer
        if type(optimizer) is torch.optim.AdamW and not optimizer.state:
            for group in optimizer.param_groups:
                if group["foreach"] is None and all(weight.is_cpu for weight in group["params"]):
                    group["fused"] = True


class StampHook(Hook):
    """Marks each checkpoint with its format version and the run that it belongs to."""

    def __init__(self, trial: Trial) -> None:
        self._trial = trial

    def before_save_checkpoint(self, runner: Runner, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self._trial.stamp(), steps=runner.max_iters)


class CurveHook(Hook):
    """Keeps the scores along the way, in a file, so that a resumed run has the earlier ones."""

    priority = "LOWEST"  # after the random state has been restored

    def __init__(self, trial: Trial, metric: ExactCocoMetric, keys: tuple[str, ...]) -> None:
        self._file, self._metric, self._keys = trial.folder / _CURVE, metric, keys
        self.points: list[Scores] = []
        if trial.resumed:
            self.points = on_first(lambda: read_json(self._file) if self._file.exists() else [])
        else:  # of a start that ended before its first checkpoint
            on_first(lambda: self._file.unlink(missing_ok=True))

    def before_train(self, runner: Runner) -> None:
        """Score a step that was saved, if the run was stopped before it had scored that."""
        loop, step = runner.train_loop, runner.iter
        self.points = [point for point in self.points if (point["step"] or 0) <= step]
        if isinstance(loop, IterBasedTrainLoop) and 0 < step < runner.max_iters:
            is_due = step >= loop.val_begin and step % loop.val_interval == 0
            if is_due and step not in [point["step"] for point in self.points]:
                runner.val_loop.run()

    def after_val_epoch(self, runner: Runner, **unused: Any) -> None:
        if runner.rank == 0:
            point = {"step": runner.iter, **{key: self._metric.scores[key] for key in self._keys}}
            self.points = [*(each for each in self.points if each["step"] != runner.iter), point]
            if runner.iter < runner.max_iters:
                write_json(self._file, self.points)


class CoreSharingHook(Hook):
    """Calls the function of ``sharing_cores`` after each batch."""

    def __init__(self, fit_threads: Callable[[], None]) -> None:
        self._fit_threads = fit_threads

    def after_train_iter(self, *args: Any, **kwargs: Any) -> None:
        self._fit_threads()

    def after_val_iter(self, *args: Any, **kwargs: Any) -> None:
        self._fit_threads()


class ProgressHook(Hook):
    def __init__(self, trial: Trial | None) -> None:
        self._trial = trial
        self._bars: dict[str, tqdm] = {}

    def before_train(self, runner: Runner) -> None:
        if self._trial:
            self._bars["train"] = self._trial.progress_bar(runner.max_iters, runner.iter)

    def after_train_iter(self, runner: Runner, *args: Any, outputs: Any, **kwargs: Any) -> None:
        self._bars["train"].set_postfix(loss=outputs["loss"].item(), refresh=False)
        self._advance("train")

    def before_val_epoch(self, runner: Runner) -> None:
        self._bars["val"] = progress_bar("evaluate", len(runner.val_dataloader))

    def after_val_iter(self, runner: Runner, *args: Any, **kwargs: Any) -> None:
        self._advance("val")

    def close(self) -> None:
        for bar in self._bars.values():
            bar.close()

    def _advance(self, name: str) -> None:
        bar = self._bars[name]
        bar.update()
        if bar.n == bar.total:
            bar.close()
