"""Training and evaluating a detector with mmdet's Runner, in every process of a run."""

import contextlib
import copy
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from mmdet.registry import MODELS
from mmengine import Config
from mmengine.dataset import Compose
from mmengine.optim import build_optim_wrapper
from mmengine.registry import PARAM_SCHEDULERS, DefaultScope
from mmengine.runner import Runner

from locodet.backbones.architecture import ALL_FROZEN, Architecture
from locodet.backbones.in_mmdet import LocoBackbone
from locodet.backbones.store import FeatureStore, why_not_stored
from locodet.common.errors import RunError, UserError
from locodet.common.processes.distributed import on_first
from locodet.common.progress import TENSORBOARD, say
from locodet.compat.runner import detector_of, log_to_tensorboard
from locodet.compat.step import TrainStep
from locodet.detection.config import add_inference_settings, flatten, task_of_config
from locodet.detection.fast import note_fallback, use_bfloat16_heads
from locodet.detection.hooks import (
    BackboneGuardHook,
    CurveHook,
    FiniteLossHook,
    FusedAdamWHook,
    StampHook,
)
from locodet.detection.runner import (
    as_config,
    config_faults,
    evaluated_images,
    hardware_used,
    open_detector,
)
from locodet.detection.tiles import TiledDataset
from locodet.detection.tuning import TUNING
from locodet.results.records.record import Training
from locodet.results.records.result import CONFIG
from locodet.runs.contract import Outcome
from locodet.runs.profile import time_predictions
from locodet.runs.trial import Trial
from locodet.tasks.detection import write_evaluated

# With these transforms alone, an image comes back as it was, or flipped.
_REPEATABLE = (
    *("LoadImageFromFile", "LoadAnnotations", "FilterAnnotations"),
    *("Resize", "RandomFlip", "Pad", "CutView", "PackDetInputs"),
)


def train_detector(trial: Trial) -> Outcome:
    """Train under the guards, from the last checkpoint if there is one, and then evaluate."""
    cfg, architecture = as_config(trial.config, CONFIG), trial.backbone.architecture
    fast = [name for name, on in (cfg.get("fast") or {}).items() if on]
    if cfg.precision == "float16":  # for its loss scaling
        cfg.optim_wrapper.type = "AmpOptimWrapper"
    add_inference_settings(cfg)
    with open_detector(cfg, architecture, trial) as opened:
        runner, metric = opened.runner, opened.metric
        with config_faults():
            _check_training(runner)
        if trial.job.tensorboard:
            log_to_tensorboard(runner, trial.folder / TENSORBOARD)
        label = f"{trial.backbone.meta.method} {architecture.label}"
        warn = partial(note_fallback, opened.warnings, "store")
        store = use_store(runner, architecture, label, warn)
        if isinstance(store, FeatureStore):
            trial.storing_seconds = lambda: store.storing_seconds
        train, val = runner.train_dataloader.dataset, runner.val_dataloader.dataset
        keeps_views = isinstance(train, TiledDataset) and "keep_views" in fast
        if keeps_views and not runner.train_dataloader.num_workers:  # each would keep its own
            train.keep_views()
        stated = cfg.model.backbone
        trial.guard.watch(
            lambda: detector_of(runner).backbone.state_dict(),
            stated.frozen_stages,
            stated.norm_eval,
        )
        if cfg.optim_wrapper.get("constructor") == TUNING:
            trial.guard.require_tuning()
        curve = CurveHook(trial, metric, task_of_config(cfg).resampled)
        for hook in (BackboneGuardHook(trial.guard), FiniteLossHook(), StampHook(trial), curve):
            runner.register_hook(hook)
        if "fused_adamw" in fast:
            runner.register_hook(FusedAdamWHook())
        precision = cfg.precision
        if "bfloat16_heads" in fast and use_bfloat16_heads(detector_of(runner), precision):
            precision = "bfloat16"
        elif "bfloat16_heads" in fast:
            fast.remove("bfloat16_heads")
        runner.model.train_step = TrainStep(runner.model, cfg.accumulate, precision)
        try:
            runner.train()
        except torch.OutOfMemoryError as error:
            raise RunError(
                "The batch does not fit on the GPU. Use more processes, or depart from the "
                "protocol with --accumulate 2 or --precision bfloat16."
            ) from error
        if not metric.evaluations:  # resumed after the last step
            runner.val()
        trial.warnings += opened.warnings
        ids = evaluated_images(runner)
        on_first(lambda: write_evaluated(trial.folder, cfg.val_dataloader.dataset.data_root, ids))
        training = Training(
            steps=runner.iter,
            batch_size=cfg.train_dataloader.batch_size,
            accumulate=cfg.accumulate,
            precision=precision,
            fast=fast,
            store=store if isinstance(store, str) else store.counts(),
            frozen_stages=stated.frozen_stages,
            images_trained_on=train.images if isinstance(train, TiledDataset) else len(train),
            images_evaluated=len(val),
            seconds_per_image=_time_detector(runner, store),
        )
        return Outcome(
            metrics=metric.scores,
            per_class=metric.per_class,
            curve=curve.points if len(curve.points) > 1 else None,
            threshold=metric.best_threshold(),
            training=training,
            photos=[Path(val.get_data_info(index)["img_path"]) for index in range(len(val))],
            hardware=hardware_used(),
        )


def _time_detector(runner: Runner, store: FeatureStore | str) -> float:
    if isinstance(store, FeatureStore):
        store.is_on = False
    detector, loader = detector_of(runner).eval(), runner.val_dataloader
    return time_predictions(
        lambda at: detector.val_step(loader.collate_fn([loader.dataset[at]])), len(loader.dataset)
    )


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


def build_parts(cfg: Config) -> None:
    """Build a run's parts without a Runner. Only their constructors refuse a misspelt option."""
    with config_faults(), DefaultScope.overwrite_default_scope("mmdet"):
        detector = MODELS.build(cfg.model)
        detector.backbone.init_cfg = None  # its file may not be written yet
        optimizer = build_optim_wrapper(detector, cfg.optim_wrapper)
        schedulers = cfg.get("param_scheduler") or []
        for scheduler in [schedulers] if isinstance(schedulers, dict) else schedulers:
            defaults = {"optimizer": optimizer, "epoch_length": 1000}
            PARAM_SCHEDULERS.build(scheduler, default_args=defaults)
        for loader in (cfg.train_dataloader, cfg.val_dataloader):
            Compose(loader.dataset.pipeline)


def use_store(
    runner: Runner, architecture: Architecture, label: str, warn: Callable[[str], None]
) -> FeatureStore | str:
    """Route the backbone through the store, and return that. Otherwise, say why not."""
    cfg, detector = runner.cfg, detector_of(runner)
    if not (cfg.get("fast") or {}).get("store"):
        return "it is turned off"
    if cfg.model.backbone.frozen_stages < ALL_FROZEN:
        return "the backbone is tuned"
    pipeline = cfg.train_dataloader.dataset.pipeline
    if changing := [step["type"] for step in pipeline if step["type"] not in _REPEATABLE]:
        return f"{changing[0]} gives an image another form each time"
    pixels = 2 * _most_pixels(runner.train_dataloader.dataset, pipeline)  # flipped and not
    pixels += _most_pixels(runner.val_dataloader.dataset, cfg.val_dataloader.dataset.pipeline)
    if reason := why_not_stored(architecture, detector.data_preprocessor.device, pixels):
        return reason

    backbone = detector.backbone
    options = {name: value for name, value in cfg.model.backbone.items() if name != "init_cfg"}
    settings = [flatten(options), bool(cfg.fast.get("fold_norms"))]
    settings += [name for name in ("batched_features", "onednn_linear") if cfg.fast.get(name)]
    # A backbone that encodes each image alone has cut off the batch's padding by then.
    is_alone = isinstance(backbone, LocoBackbone) and architecture.encodes_alone
    method = "encode" if is_alone else "forward"
    store = FeatureStore(getattr(backbone, method), backbone, label, settings, warn)
    if is_alone and cfg.fast.get("channels_last") and cfg.fast.get("channels_last_neck"):
        store.channels_last = True
    store.in_batches = bool(cfg.fast.get("batched_features"))
    setattr(backbone, method, store)
    return store


def _most_pixels(dataset: Any, pipeline: list[dict[str, Any]]) -> float:
    """An upper bound on the pixels of all the images, as the backbone sees them."""
    if isinstance(dataset, TiledDataset):
        return dataset.pixels
    scales = [step["scale"] for step in pipeline if step["type"] == "Resize" and step.get("scale")]
    if scales and isinstance(scales[-1], list | tuple):
        return len(dataset) * math.prod(scales[-1])
    first = dataset.get_data_info(0)
    return len(dataset) * first["width"] * first["height"]
