"""The first step of a run: from a config, options, a backbone and data to all that it needs.

Nothing here writes a file or changes its arguments, so a sweep can prepare runs to check them.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mmengine import Config

from locodet.common.errors import UserError
from locodet.common.files import StrPath
from locodet.common.settings import require_seed
from locodet.common.tensor_files import load_tensors
from locodet.convert.chosen import ChosenBackbone
from locodet.detection.backbone import with_backbone
from locodet.detection.config import load_config, require_kept
from locodet.detection.data import CheckedData
from locodet.detection.protocol import own_derived_settings
from locodet.detection.record import start_record
from locodet.results.records.evaluated import PREDICTIONS


@dataclass(frozen=True)
class Request:
    """What the user asked for."""

    cfg: Config  # with the options applied
    own_settings: dict[str, Any]  # by dotted name; nothing may override these silently

    def with_seed(self, seed: int) -> "Request":
        cfg = copy.deepcopy(self.cfg)
        cfg.randomness.seed = seed
        return replace(self, cfg=cfg)


@dataclass(frozen=True)
class PreparedRun:
    cfg: Config  # as mmdet will run it
    record: dict[str, Any]  # the part of the result that is known before training
    files: dict[Path, bytes]  # inputs that were made for this run, and that it must save


def read_request(
    config: StrPath,
    data_root: StrPath | None,
    cfg_options: Mapping[str, Any] | None,
    split_seed: int | None,
) -> Request:
    options = dict(cfg_options or {})
    if split_seed is not None:
        options["split.seed"] = split_seed
    cfg = load_config(config, options)
    if data_root is not None:
        cfg.data_root = str(data_root)
    if cfg.precision == "float16" and cfg.optim_wrapper.get("type") == "AmpOptimWrapper":
        cfg.optim_wrapper.type = "OptimWrapper"  # the resolved config of such a run has it
    return Request(cfg, {**own_derived_settings(cfg), **options})


def check_settings(cfg: Config, processes: int) -> None:
    """Refuse settings that cannot run on this many processes, or that would change the protocol."""
    seed, batch, parts = cfg.randomness.seed, cfg.train_dataloader.get("batch_size"), cfg.accumulate
    require_seed(seed)
    if not all(isinstance(count, int) and count >= 1 for count in (batch, parts)):
        raise UserError(f"The batch ({batch}) and --accumulate ({parts}) must be at least 1.")
    if batch % (processes * parts):
        shares = f"{processes} processes"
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


def resolve(
    request: Request, chosen: ChosenBackbone, data: CheckedData, work_dir: StrPath | None
) -> PreparedRun:
    """Put a run together. The request's config and ``data`` are from ``with_data``."""
    cfg, own_settings = request.cfg, dict(request.own_settings)
    train = data.annotations["train"]
    if "split.seed" in own_settings and "split_seed" not in train:
        raise UserError(f"{cfg.protocol} trains on all labels, so --split-seed has no effect.")
    folder = Path(work_dir or cfg.get("work_dir") or _default_folder(cfg, chosen, data))
    folder = folder.expanduser().absolute()

    cfg = with_backbone(cfg, chosen.backbone.meta, folder / chosen.file)
    cfg.work_dir = str(folder)
    cfg.val_evaluator.outfile_prefix = str(folder / PREDICTIONS)
    own_settings.pop("val_evaluator.cityscapes", None)  # it is now an absolute path
    if chosen.backbone.meta.is_random and "random_frozen_stages" in cfg:
        cfg.model.backbone.frozen_stages = cfg.random_frozen_stages
    chosen.backbone.architecture.check_freezing(cfg.model.backbone.frozen_stages)

    files = {}
    if not chosen.file.is_absolute():
        files[folder / chosen.file] = chosen.backbone.to_bytes()
    if data.drawn_split:
        files[folder / train["file"]] = data.drawn_split
        cfg.train_dataloader.dataset.ann_file = str(folder / train["file"])
        own_settings.pop("train_dataloader.dataset.ann_file", None)
    require_kept(cfg, own_settings)
    return PreparedRun(cfg, start_record(cfg, request.cfg, chosen, data), files)


def _default_folder(cfg: Config, chosen: ChosenBackbone, data: CheckedData) -> Path:
    name = chosen.name
    if data.split != "full":
        name += f"_{data.split}"
    return Path("runs", cfg.protocol, data.name, f"{name}_seed{cfg.randomness.seed}")
