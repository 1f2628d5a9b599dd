"""The third step of a run, in every process: training and evaluating with mmdet's Runner."""

import contextlib
import copy
import time
from datetime import datetime, timezone
from functools import partial
from pathlib import Path
from typing import Any

import torch
from mmengine.runner import Runner

from locodet.backbones.file import read_backbone
from locodet.common.errors import RunError, UserError
from locodet.common.processes.distributed import on_first, processes
from locodet.common.progress import TENSORBOARD, say
from locodet.compat.runner import log_to_tensorboard
from locodet.compat.step import TrainStep
from locodet.detection.fast import note_fallback
from locodet.detection.fast.stored import use_store
from locodet.detection.guards import BackboneGuard, FiniteLossGuard
from locodet.detection.hooks import StampHook
from locodet.detection.job import (
    Job,
    Outcome,
    config_faults,
    environment,
    evaluated_images,
    open_job,
)
from locodet.results.records.result import CHECKPOINT, CONFIG


def train_detector(job: Job) -> Outcome:
    """Train under the guards, from the last checkpoint if there is one, and then evaluate."""
    started, cfg = time.monotonic(), job.config(CONFIG)
    backbone = read_backbone(Path(cfg.model.backbone.init_cfg.checkpoint))
    checkpoint = job.folder / CHECKPOINT
    resumed = on_first(checkpoint.exists)
    if cfg.precision == "float16":  # for its loss scaling
        cfg.optim_wrapper.type = "AmpOptimWrapper"
    with open_job(cfg, backbone.architecture, checkpoint if resumed else None) as opened:
        runner, metric = opened.runner, opened.metric
        with config_faults():
            _check_training(runner)
        if job.tensorboard:
            log_to_tensorboard(runner, job.folder / TENSORBOARD)
        warn = partial(note_fallback, opened.own_warnings, "store")
        label = f"{job.record['method']} {job.record['arch']}"
        store = use_store(runner, backbone.architecture, label, warn)
        frozen = cfg.model.backbone
        runner.register_hook(BackboneGuard(backbone, frozen.frozen_stages, frozen.norm_eval))
        runner.register_hook(FiniteLossGuard())
        runner.register_hook(StampHook(job.record))
        runner.model.train_step = TrainStep(runner.model, cfg.accumulate, cfg.precision)
        try:
            runner.train()
        except torch.OutOfMemoryError as error:
            raise RunError(
                "The batch does not fit on the GPU. Use more processes, or depart from the "
                "protocol with --accumulate 2 or --precision bfloat16."
            ) from error
        if not metric.evaluations:  # resumed after the last step
            runner.val()
        ids, dataset = evaluated_images(runner), runner.val_dataloader.dataset
        files = [Path(dataset.get_data_info(index)["img_path"]) for index in range(len(dataset))]
        training: dict[str, Any] = {
            "steps": runner.iter,
            "batch_size": cfg.train_dataloader.batch_size,
            "processes": processes(),
            "accumulate": cfg.accumulate,
            "precision": cfg.precision,
            "fast": [name for name, on in (cfg.get("fast") or {}).items() if on],
            "store": store if isinstance(store, str) else store.counts(),
            "warnings": opened.warnings(),
            "frozen_stages": frozen.frozen_stages,
            "images_trained_on": len(runner.train_dataloader.dataset),
            "images_evaluated": len(runner.val_dataloader.dataset),
            "resumed": resumed,
            "seconds": round(time.monotonic() - started, 1),
            "finished_at": datetime.now(timezone.utc).isoformat(timespec="seconds"),
        }
    return Outcome({**metric.scores, "training": training, **environment()}, ids, files)


def _check_training(runner: Runner) -> None:
    """Build the parts that the Runner would build on first use, to find faults before training."""
    if runner.max_iters < 1:
        raise UserError("The schedule has no training steps.")
    runner.train_dataloader.dataset[0]
    optimizer = runner.build_optim_wrapper(copy.deepcopy(runner.cfg.optim_wrapper))
    schedulers = runner._build_param_scheduler(runner.cfg.get("param_scheduler") or [], optimizer)
    hint = ""
    if runner.cfg.protocol in ("loco_custom_frozen", "loco_custom_boxes"):
        hint = f" {runner.cfg.protocol.replace('custom', 'small')} is made for small sets."
    for warmup in schedulers:
        with contextlib.suppress(AttributeError):  # other schedulers have no start_factor
            if runner.rank == 0 and warmup.start_factor < 1 and warmup.end > runner.max_iters:
                say(f"Warning: the run's {runner.max_iters} steps end inside its warm-up.{hint}")
