"""From a config, options, a backbone and data to a run's settings and the start of its record."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mmengine import Config

from locodet.common.errors import UserError
from locodet.common.files import StrPath
from locodet.common.json_files import digest
from locodet.common.tensor_files import load_tensors
from locodet.detection.backbone import ChosenBackbone, apply_backbone
from locodet.detection.config import load_config, require_kept
from locodet.detection.protocol import (
    departures,
    own_derived_settings,
    protocol_settings,
    released_value,
    stated_settings,
)
from locodet.results.records.evaluated import PREDICTIONS


def configure(
    config: StrPath,
    data_root: StrPath | None,
    cfg_options: Mapping[str, Any] | None,
    split_seed: int | None,
) -> tuple[Config, dict[str, Any]]:
    """The config with the user's options applied, and the settings that are the user's own."""
    options = dict(cfg_options or {})
    if split_seed is not None:
        options["split.seed"] = split_seed
    cfg = load_config(config, options)
    if data_root is not None:
        cfg.data_root = str(data_root)
    return cfg, {**own_derived_settings(cfg), **options}


def check_settings(cfg: Config, processes: int) -> None:
    seed, batch, parts = cfg.randomness.seed, cfg.train_dataloader.get("batch_size"), cfg.accumulate
    if not isinstance(seed, int) or not 0 <= seed < 2**32:
        raise UserError(f"The seed must be from 0 to 2**32 - 1, not {seed!r}.")
    if not all(isinstance(count, int) and count >= 1 for count in (batch, parts)):
        raise UserError(f"The batch ({batch}) and --accumulate ({parts}) must be at least 1.")
    if batch % (processes * parts):
        raise UserError(
            f"The batch of {batch} cannot be split evenly over {processes} processes"
            f"{f' and {parts} accumulated parts' * (parts > 1)}. It is part of the protocol, so "
            "change their number."
        )
    if (cfg.train_dataloader.get("batch_sampler") or {}).get("type") != "GlobalBatchSampler":
        raise UserError(
            "The batch sampler must be GlobalBatchSampler, which keeps the whole batch."
        )
    if cfg.precision not in ("float32", "bfloat16", "float16"):
        raise UserError(f"The precision is float32, bfloat16 or float16, not {cfg.precision!r}.")
    if cfg.precision == "float16" and cfg.optim_wrapper.get("type") == "AmpOptimWrapper":
        cfg.optim_wrapper.type = "OptimWrapper"  # as a run's resolved config has it
    wrapper = cfg.optim_wrapper
    if wrapper.get("accumulative_counts", 1) != 1 or wrapper.get("type") == "AmpOptimWrapper":
        raise UserError("Use --accumulate and --precision in place of optim_wrapper's options.")
    if cfg.get("load_from"):
        load_tensors(Path(cfg.load_from))  # mmengine's loader can be told to run code; ours cannot


def resolve(
    cfg: Config,
    chosen: ChosenBackbone,
    data: dict[str, Any],
    drawn: bytes | None,
    work_dir: StrPath | None,
    asked: dict[str, Any],
) -> tuple[dict[str, Any], dict[Path, bytes]]:
    """Fill in ``cfg``. Returns the start of the record, and the inputs that the run must save.

    ``data`` and ``drawn`` are from ``apply_data``. ``asked`` are the user's own settings.
    """
    is_split = "split_seed" in data["train"]
    if "split.seed" in asked and not is_split:
        raise UserError(f"{cfg.protocol} trains on all labels, so --split-seed has no effect.")
    names = [
        chosen.name,
        *[data["split"]] * (data["split"] != "full"),
        f"seed{cfg.randomness.seed}",
    ]
    default_folder = Path("runs", cfg.protocol, data["name"], "_".join(names))
    folder = Path(work_dir or cfg.get("work_dir") or default_folder).expanduser().absolute()

    files = {}
    if not chosen.file.is_absolute():
        files[folder / chosen.file] = chosen.backbone.to_bytes()
    if drawn:
        files[folder / data["train"]["file"]] = drawn
        cfg.train_dataloader.dataset.ann_file = str(folder / data["train"]["file"])
        asked.pop("train_dataloader.dataset.ann_file", None)
    apply_backbone(cfg, chosen.backbone.meta, folder / chosen.file)
    cfg.work_dir = str(folder)
    cfg.val_evaluator.outfile_prefix = str(folder / PREDICTIONS)
    asked.pop("val_evaluator.cityscapes", None)  # it is now an absolute path

    if chosen.is_random and "random_frozen_stages" in cfg:
        # frozen_stages has no effect on this run, so it is recorded with its released value.
        cfg.model.backbone.frozen_stages = released_value(cfg, "model.backbone.frozen_stages")
        record = _describe(cfg, chosen, data)
        cfg.model.backbone.frozen_stages = cfg.random_frozen_stages
    else:
        record = _describe(cfg, chosen, data)
    require_kept(cfg, asked)
    return record, files


def _describe(cfg: Config, chosen: ChosenBackbone, data: dict[str, Any]) -> dict[str, Any]:
    """The part of the result that is known before training."""
    settings = protocol_settings(stated_settings(cfg))
    hashes = [
        data[role][key] for role in ("train", "val") for key in ("sha256", "image_fingerprint")
    ]
    return {
        "method": chosen.backbone.meta["method"],
        "arch": chosen.architecture.label,
        "pretrain_epochs": chosen.backbone.meta["epochs"],
        "protocol": cfg.protocol,
        "dataset": data["name"],
        "split": data["split"],
        "seed": cfg.randomness.seed,
        "departures": departures(cfg, data),
        "backbone": chosen.describe(),
        "annotations": {role: data[role] for role in ("train", "val")},
        "classes": data["classes"],
        "settings": settings,
        "settings_sha256": digest(settings),
        "fingerprint": digest(
            [cfg.protocol, digest(settings), cfg.randomness.seed, chosen.sha256, *hashes]
        ),
    }
