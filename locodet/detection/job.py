"""Work that has been checked and is ready for any number of processes, and its Runner."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mmengine import Config
from mmengine.runner import Runner
from mmengine.utils import import_modules_from_strings

from locodet.common.distributed import processes, rank
from locodet.common.environment import hardware, versions
from locodet.common.errors import UserError
from locodet.compat import OPERATORS
from locodet.compat.runner import detector_of, open_runner
from locodet.data.fields import Id
from locodet.detection.fast import speed_up
from locodet.detection.hooks import ProgressHook
from locodet.detection.metric import ExactCocoMetric
from locodet.scoring.coco import require_objects


@dataclass(frozen=True)
class Job:
    """Plain values only, so that it can be sent to other processes."""

    settings: dict[str, Any]  # the resolved config
    record: dict[str, Any]  # the part of the result that is known beforehand
    detector: str | None = None  # a checkpoint to evaluate; without one, the job trains

    def config(self, name: str) -> Config:
        """The Runner saves it under ``name``."""
        if imports := self.settings.get("custom_imports"):
            import_modules_from_strings(**imports)
        text = Config(self.settings).pretty_text
        return Config(self.settings, cfg_text=text, filename=name)


@contextlib.contextmanager
def config_faults() -> Iterator[None]:
    try:
        yield
    except (TypeError, KeyError, ValueError, AssertionError) as error:
        raise UserError(f"mmdet cannot build this config: {str(error) or repr(error)}") from error


@contextlib.contextmanager
def open_job(cfg: Config, resume_from: Path | None) -> Iterator[tuple[Runner, ExactCocoMetric]]:
    with contextlib.ExitStack() as stack:
        with config_faults():
            runner = stack.enter_context(open_runner(cfg, resume_from))
            speed_up(detector_of(runner), cfg.get("fast") or {})
            metric = runner.val_evaluator.metrics[0]
            runner.val_dataloader.dataset[0]
        if not isinstance(metric, ExactCocoMetric):
            raise UserError("val_evaluator.type must be ExactCocoMetric, which fills result.json.")
        require_objects(metric.truth, evaluated_images(runner))
        if rank() == 0:
            runner.register_hook(stack.enter_context(contextlib.closing(ProgressHook())))
        yield runner, metric


def evaluated_images(runner: Runner) -> list[Id]:
    dataset = runner.val_dataloader.dataset
    return [dataset.get_data_info(index)["img_id"] for index in range(len(dataset))]


def environment() -> dict[str, Any]:
    used = {"processes": processes(), "operators": OPERATORS}
    return {"versions": versions(), "hardware": {**hardware(), **used}}
