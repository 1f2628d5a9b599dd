"""Work that has been checked and is ready for any number of processes, and its Runner."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mmengine import Config
from mmengine.runner import Runner
from mmengine.utils import import_modules_from_strings

from locodet.backbones.architecture import Architecture
from locodet.backbones.in_mmdet import pass_image_sizes
from locodet.common.errors import UserError
from locodet.common.processes.cores import sharing_cores
from locodet.common.processes.distributed import from_all, on_first, processes, rank
from locodet.common.processes.environment import hardware, versions
from locodet.compat import OPERATORS
from locodet.compat.runner import detector_of, open_runner
from locodet.data.fields import Id
from locodet.detection.fast import speed_up
from locodet.detection.hooks import CoreSharingHook, ProgressHook
from locodet.detection.metric import ExactCocoMetric
from locodet.scoring.coco import require_objects

WORKER = "locodet.detection.worker"


@dataclass(frozen=True)
class Job:
    """A run or an evaluation. It holds plain values only, so other processes can be sent it."""

    settings: dict[str, Any]  # the resolved config
    record: dict[str, Any]  # the part of the result that is known beforehand
    detector: str | None = None  # a checkpoint to evaluate; without one, the job trains
    tensorboard: bool = False

    @property
    def folder(self) -> Path:
        return Path(self.settings["work_dir"])

    def config(self, name: str) -> Config:
        """Make a config of the settings, which the Runner will save under ``name``."""
        if imports := self.settings.get("custom_imports"):
            import_modules_from_strings(**imports)
        return Config(self.settings, cfg_text=repr(self.settings), filename=name)


@dataclass(frozen=True)
class Outcome:
    measured: dict[str, Any]  # the rest of the result; only the first process has the scores
    image_ids: list[Id]  # of the validation images that were scored
    image_files: list[Path]


@contextlib.contextmanager
def config_faults() -> Iterator[None]:
    """Report the errors with which mmdet's constructors refuse a config as the user's."""
    try:
        yield
    except (TypeError, KeyError, ValueError, AssertionError, ImportError) as error:
        raise UserError(f"mmdet cannot build this config: {str(error) or repr(error)}") from error


@dataclass(frozen=True)
class OpenJob:
    runner: Runner
    metric: ExactCocoMetric
    own_warnings: list[str]  # of this process's fast paths

    def warnings(self) -> list[str]:
        """Those of all processes so far. Call this from each."""
        return list(dict.fromkeys(from_all(self.own_warnings)))


@contextlib.contextmanager
def open_job(
    cfg: Config, architecture: Architecture, resume_from: Path | None
) -> Iterator[OpenJob]:
    """Build the Runner with its fast paths."""
    with contextlib.ExitStack() as stack:
        with config_faults():
            runner = stack.enter_context(open_runner(cfg, resume_from))
            pass_image_sizes(detector_of(runner))
            warnings = speed_up(detector_of(runner), architecture, cfg.get("fast") or {})
            metric = runner.val_evaluator.metrics[0]
            runner.val_dataloader.dataset[0]
        if not isinstance(metric, ExactCocoMetric):
            raise UserError("val_evaluator.type must be ExactCocoMetric, which fills result.json.")
        on_first(lambda: require_objects(metric.truth, evaluated_images(runner)))
        runner.register_hook(CoreSharingHook(stack.enter_context(sharing_cores())))
        if rank() == 0:
            runner.register_hook(stack.enter_context(contextlib.closing(ProgressHook())))
        yield OpenJob(runner, metric, warnings)


def evaluated_images(runner: Runner) -> list[Id]:
    dataset = runner.val_dataloader.dataset
    return [dataset.get_data_info(index)["img_id"] for index in range(len(dataset))]


def environment() -> dict[str, Any]:
    used = {"processes": processes(), "operators": OPERATORS}
    return {"versions": versions(), "hardware": {**hardware(), **used}}
