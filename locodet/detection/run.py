"""``loco train``: Mask R-CNN or Faster R-CNN as an evaluation."""

import copy
import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mmengine import Config

from locodet.backbones.architecture import ALL_FROZEN
from locodet.backbones.library import LibraryArchitecture
from locodet.common.backbone_request import BackboneRequest, Layer
from locodet.common.errors import UserError, counted
from locodet.common.files import StrPath
from locodet.common.json_files import digest
from locodet.common.processes.devices import gpu_count, warn_of_slow_precision
from locodet.common.tensor_files import load_tensors
from locodet.convert.any_backbone import OpenedBackbone
from locodet.data.annotations import read_annotations
from locodet.data.layout import find_split
from locodet.data.reading import Reading
from locodet.detection.backbone import choose_backbone, with_backbone
from locodet.detection.config import flatten, load_config, require_kept, spelt_out, task_of_config
from locodet.detection.data import DetectionData, with_data
from locodet.detection.fitting import is_fitted
from locodet.detection.model import TrainedDetector
from locodet.detection.protocol import (
    departures,
    own_derived_settings,
    protocol_settings,
    protocol_value,
    stated_settings,
)
from locodet.detection.training import build_parts, train_detector
from locodet.results.records.record import RunDescription
from locodet.results.records.result import DETECTOR_FORMAT, PREDICTIONS
from locodet.runs.contract import Choice, Evaluation, Outcome, Setup, data_hashes
from locodet.runs.life import run
from locodet.runs.model import SavedRun, TrainedModel
from locodet.runs.request import RunRequest, register_evaluation
from locodet.runs.trial import Trial

# From this many training images, releases ranked on GPUs with loco_custom_*, not loco_small_*.
LARGE_SET = 4000

_FROZEN_STAGES = "model.backbone.frozen_stages"


def train(
    config: StrPath,
    *,
    backbone: StrPath | None = None,
    data_root: StrPath | None = None,
    work_dir: StrPath | None = None,
    seed: int | None = None,
    resume: bool = False,
    cfg_options: Mapping[str, Any] | None = None,
    split_seed: int | None = None,
    processes: int | None = None,
    arch: str | None = None,
    layer: Layer | None = None,
    tensorboard: bool = False,
) -> dict[str, Any]:
    """Train and evaluate a detector, and return the record that is written to ``result.json``.

    ``config`` is a file or a bundled config's name. ``backbone`` is a backbone file, a checkpoint,
    a model's folder, or one of the strings ``"hf://OWNER/NAME"``, ``"torchvision://NAME"``,
    ``"random"`` and ``"random:ARCH"``. Both it and ``data_root`` default to the config's. ``arch``
    and ``layer`` are as in ``convert``. With ``resume``, an unfinished run in ``work_dir``
    continues, and a finished one is returned as it is. ``tensorboard`` also logs to that folder's
    ``tensorboard/``.

    ``processes`` starts that many on this node through torchrun. Under a torchrun of your own,
    call this from every process instead. Only the first process of the first node gets the record;
    the others get an empty one.
    """
    request = RunRequest(
        evaluation=Detection.name,
        protocol=os.fspath(config),
        backbone=BackboneRequest.of(backbone, arch, layer),
        data_root=None if data_root is None else os.fspath(data_root),
        work_dir=None if work_dir is None else os.fspath(work_dir),
        seed=seed,
        split_seed=split_seed,
        options=dict(cfg_options or {}),
        processes=processes,
        tensorboard=tensorboard,
    )
    return run(request, resume)


@register_evaluation
class Detection(Evaluation):
    """Its protocols are mmengine configs."""

    name = "detect"
    checkpoint_format = DETECTOR_FORMAT
    trains = "a detector from `loco train`"
    is_parallel = True
    data: DetectionData

    def __init__(self, request: RunRequest) -> None:
        options = dict(request.options)
        if request.split_size is not None:
            options["split.size"] = request.split_size
        if request.split_seed is not None:
            options["split.seed"] = request.split_seed
        cfg = load_config(request.protocol, options)
        if "precision" in options and (cfg.get("fast") or {}).get("bfloat16_heads"):
            cfg.fast.bfloat16_heads = False  # so --precision float32 means it
        if request.data_root is not None:
            cfg.data_root = request.data_root
        if cfg.precision == "float16" and cfg.optim_wrapper.get("type") == "AmpOptimWrapper":
            cfg.optim_wrapper.type = "OptimWrapper"  # the resolved config of such a run has it
        seed = cfg.randomness.seed if request.seed is None else request.seed
        work_dir = request.work_dir or cfg.get("work_dir")
        super().__init__(replace(request, seed=seed, work_dir=work_dir))
        self.protocol, self.has_splits = cfg.protocol, cfg.split.size is not None
        self.reads_four_depths, self.reading = is_fitted(cfg), Reading.of(cfg.reading)
        self._cfg = cfg  # as asked for; ``check_data`` adds the files and classes
        # Nothing may override these.
        self._own_settings = {**own_derived_settings(cfg), **spelt_out(options, cfg)}

    @classmethod
    def choose_protocol(cls, root: Path, reading: Reading, gpus: int) -> Choice:
        """Masks decide the task, and the device its protocol."""
        train, val = (
            read_annotations(find_split(root, role).annotation_file, masks=False, reading=reading)
            for role in ("train", "val")
        )
        objects = [*train.annotations, *val.annotations]
        without_mask = sum(item["segmentation"] is None for item in objects)
        if not without_mask:
            ending, task = "masks", "instance segmentation, because every object has a mask"
        elif without_mask == len(objects):
            ending, task = "boxes", "detection of boxes, because the objects have no masks"
        else:
            lacking = f"masks are missing for {without_mask} of the {len(objects)} objects"
            ending, task = "boxes", f"detection of boxes, because {lacking}"

        sizes = ["small", "custom"] if len(train.images) < LARGE_SET else ["custom", "small"]
        families = [*sizes, "quick"] if gpus else ["quick", *sizes]
        earlier = tuple(f"loco_{name}_{ending.replace('masks', 'frozen')}" for name in families)
        reason = f"this machine has {counted(gpus, 'GPU') if gpus else 'no GPU'}"
        protocol = f"loco_rank_{'gpu' if gpus else 'cpu'}_{ending}"
        return Choice(protocol, task, reason, earlier, tuned=f"{protocol}_finetune")

    @classmethod
    def load_model(cls, run: SavedRun) -> TrainedModel:
        return TrainedDetector(run)

    def check_processes(self, processes: int) -> None:
        _check_settings(self._cfg, processes)

    def check_device(self) -> None:
        if self._cfg.precision == "float16" and not gpu_count():
            raise UserError("float16 needs a GPU. On a CPU, use --precision bfloat16.")
        warn_of_slow_precision(self._cfg.precision)

    def open_backbone(self, request: BackboneRequest, seed: int) -> OpenedBackbone:
        return choose_backbone(self._cfg, request, seed)

    def check_data(self) -> DetectionData:
        self._cfg, data = with_data(self._cfg, flatten(self._own_settings))
        if "split.seed" in self._own_settings and data.annotations["train"].split_seed is None:
            raise UserError(f"{self.protocol} trains on all labels, so --split-seed has no effect.")
        return data

    def set_up(self, backbone: OpenedBackbone, file: Path, seed: int, folder: Path) -> Setup:
        data, meta, own_settings = self.data, backbone.backbone.meta, dict(self._own_settings)
        cfg = with_backbone(self._cfg, meta, file)
        cfg.randomness.seed, cfg.work_dir = seed, str(folder)
        cfg.val_evaluator.outfile_prefix = str(folder / PREDICTIONS)
        own_settings.pop("val_evaluator.cityscapes", None)  # it is now an absolute path
        has_own_freezing = meta.is_random and "random_frozen_stages" in cfg
        if has_own_freezing:
            cfg.model.backbone.frozen_stages = cfg.random_frozen_stages
        architecture, stated = backbone.backbone.architecture, cfg.model.backbone
        architecture.check_freezing(stated.frozen_stages)
        is_tuned = stated.frozen_stages < ALL_FROZEN
        if is_tuned and not stated.norm_eval and isinstance(architecture, LibraryArchitecture):
            raise UserError(
                f"{cfg.protocol} tunes with SyncBN, which a {architecture.label} does not take. "
                "The protocols loco_rank_*_finetune tune any backbone."
            )
        files = {}
        if data.drawn_split:
            name = str(data.annotations["train"].file)
            files[name] = data.drawn_split
            cfg.train_dataloader.dataset.ann_file = str(folder / name)
            own_settings.pop("train_dataloader.dataset.ann_file", None)
        require_kept(cfg, own_settings)

        settings = protocol_settings(stated_settings(cfg))
        if has_own_freezing:
            # The protocol has one level of freezing for pretrained backbones and one for random
            # ones. Both are among its settings, and the record's ``training`` says which applied.
            settings[_FROZEN_STAGES] = protocol_value(self._cfg, _FROZEN_STAGES)
        loader = cfg.train_dataloader
        return Setup(
            task=task_of_config(cfg),
            settings=settings,
            departures=departures(cfg.protocol, settings, data),
            config=cfg.to_dict(),
            files=files,
            batch_pixels=loader.batch_size * _most_pixels(cfg),
            backbone_pixels=data.work[0],
            other_work=data.work[1],
            tuned=is_tuned,
            neck=cfg.model.neck.type,
        )

    def rehearse(self, setup: Setup) -> None:
        build_parts(Config(copy.deepcopy(setup.config)))

    def fingerprint(self, record: RunDescription) -> str:
        inputs = [record.protocol, record.settings_sha256, record.seed]
        return digest([*inputs, record.backbone.hash_for_fingerprint, *data_hashes(record)])

    @classmethod
    def train_and_score(cls, trial: Trial) -> Outcome:
        return train_detector(trial)


def _check_settings(cfg: Config, processes: int) -> None:
    """Refuse settings that cannot run on this many processes, or that would change the protocol."""
    batch, parts = cfg.train_dataloader.get("batch_size"), cfg.accumulate
    if not all(isinstance(count, int) and count >= 1 for count in (batch, parts)):
        raise UserError(f"The batch ({batch}) and --accumulate ({parts}) must be at least 1.")
    if batch % (processes * parts):
        shares = counted(processes, "process")
        if parts > 1:
            shares += f" and {parts} accumulated parts"
        raise UserError(
            f"The batch of {batch} cannot be split evenly over {shares}. It is part of the "
            "protocol, so change their number."
        )
    if (cfg.train_dataloader.get("batch_sampler") or {}).get("type") != "GlobalBatchSampler":
        raise UserError(
            "The batch sampler must be GlobalBatchSampler, which keeps the whole batch."
        )
    if not isinstance(frozen := cfg.model.backbone.frozen_stages, int):
        raise UserError(f"frozen_stages must be a whole number from -1 to 4, not {frozen!r}.")
    if cfg.precision not in ("float32", "bfloat16", "float16"):
        raise UserError(f"The precision is float32, bfloat16 or float16, not {cfg.precision!r}.")
    wrapper = cfg.optim_wrapper
    if wrapper.get("accumulative_counts", 1) != 1 or wrapper.get("type") == "AmpOptimWrapper":
        raise UserError("Use --accumulate and --precision in place of optim_wrapper's options.")
    if cfg.get("load_from"):
        load_tensors(Path(cfg.load_from))  # mmengine's loader can be told to run code; ours cannot


def _most_pixels(cfg: Config) -> int:
    """Of a training image. Unless a plain resize tells, it is taken to be one of Cityscapes."""
    if is_fitted(cfg):
        return 3 * cfg.model.tiling.tile**2 // 2
    for step in filter(None, cfg.train_dataloader.dataset.get("pipeline") or []):
        if step.get("type") == "Resize" and isinstance(step.get("scale"), tuple):
            return math.prod(step["scale"])
    return 2048 * 1024
