"""Building mmdet's Runner for a resolved config, with its fast paths."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from mmengine import Config
from mmengine.runner import Runner
from mmengine.utils import import_modules_from_strings

from locodet.backbones.architecture import Architecture
from locodet.backbones.in_mmdet import pass_image_sizes
from locodet.common.errors import UserError
from locodet.common.processes.cores import sharing_cores
from locodet.common.processes.distributed import on_first, processes, rank
from locodet.compat.runner import detector_of, open_runner
from locodet.data.fields import Id
from locodet.detection.fast import speed_up
from locodet.detection.hooks import CoreSharingHook, ProgressHook
from locodet.detection.metric import ExactCocoMetric
from locodet.results.records.result import CHECKPOINT
from locodet.runs.trial import Trial
from locodet.scoring.coco import require_objects


def as_config(settings: Mapping[str, Any], name: str) -> Config:
    """Make a config of resolved settings, which the Runner will save under ``name``."""
    if imports := settings.get("custom_imports"):
        import_modules_from_strings(**imports)
    return Config(dict(settings), cfg_text=repr(settings), filename=name)


@contextlib.contextmanager
def config_faults() -> Iterator[None]:
    """Report the errors with which mmdet's constructors refuse a config as the user's."""
    try:
        yield
    except (TypeError, KeyError, ValueError, AssertionError, ImportError) as error:
        raise UserError(f"mmdet cannot build this config: {str(error) or repr(error)}") from error


@dataclass(frozen=True)
class OpenDetector:
    runner: Runner
    metric: ExactCocoMetric
    warnings: list[str]  # of this process's fast paths


@contextlib.contextmanager
def open_detector(
    cfg: Config, architecture: Architecture, trial: Trial | None
) -> Iterator[OpenDetector]:
    """Build the Runner. With a ``trial``, it is for training, and resumes if that does."""
    resume_from = trial.folder / CHECKPOINT if trial and trial.resumed else None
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
            runner.register_hook(stack.enter_context(contextlib.closing(ProgressHook(trial))))
        yield OpenDetector(runner, metric, warnings)


def evaluated_images(runner: Runner) -> list[Id]:
    dataset = runner.val_dataloader.dataset
    return [dataset.get_data_info(index)["img_id"] for index in range(len(dataset))]


def hardware_used() -> dict[str, str | int]:
    return {"processes": processes(), "operators": "torchvision"}  # releases could use mmcv's
