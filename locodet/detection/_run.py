"""One run: resolve the config, train with mmdet's Runner, evaluate, write ``result.json``."""

import contextlib
import copy
import time
from collections.abc import Mapping
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import torch
from mmengine import Config
from mmengine.runner import Runner

from locodet._environment import hardware, versions
from locodet.compat import OPERATORS
from locodet.compat._runner import open_runner
from locodet.detection import _run_folder
from locodet.detection._backbone import ChosenBackbone, apply_backbone, choose_backbone
from locodet.detection._config import load_config, require_kept
from locodet.detection._data import apply_data
from locodet.detection._guards import BackboneGuard, FiniteLossGuard
from locodet.detection._hooks import ProgressHook, StampHook
from locodet.detection._metric import ExactCocoMetric
from locodet.detection._protocol import (
    departures,
    digest,
    own_derived_settings,
    protocol_settings,
    stated_settings,
)
from locodet.detection._scoring import require_objects
from locodet.results._record import CONFIG, RESULT, read_result, write_result
from pretrain import RunError, UserError
from pretrain._distributed import require_single_process
from pretrain._files import StrPath, claimed, remove_leftovers, write_atomically
from pretrain._progress import say
from pretrain._tensor_files import load_tensors


def train(
    config: StrPath,
    *,
    backbone: StrPath | None = None,
    data_root: StrPath | None = None,
    work_dir: StrPath | None = None,
    seed: int | None = None,
    resume: bool = False,
    cfg_options: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Train and evaluate a detector, and return the record that is written to ``result.json``.

    ``config`` is a file or a bundled config's name. ``backbone`` is a backbone file, a checkpoint,
    or one of the strings ``"random"``, ``"random:ARCH"`` and ``"torchvision://NAME"``. Both it and
    ``data_root`` default to the config's. With ``resume``, an unfinished run in ``work_dir``
    continues, and a finished one is returned as it is.
    """
    require_single_process("detector training")
    cfg = load_config(config, cfg_options)
    asked = {**own_derived_settings(cfg), **(cfg_options or {})}
    if data_root is not None:
        cfg.data_root = str(data_root)
    if seed is not None:
        cfg.randomness.seed = seed
    if not isinstance(cfg.randomness.seed, int) or not 0 <= cfg.randomness.seed < 2**32:
        raise UserError(f"The seed must be from 0 to 2**32 - 1, not {cfg.randomness.seed!r}.")
    if cfg.get("load_from"):
        load_tensors(Path(cfg.load_from))  # mmengine's loader can be told to run code; ours cannot

    chosen = choose_backbone(cfg, backbone)
    data = apply_data(cfg)
    name = f"{chosen.name}_seed{cfg.randomness.seed}"
    default_folder = Path("runs", cfg.protocol, data["name"], name)
    folder = Path(work_dir or cfg.get("work_dir") or default_folder).expanduser().absolute()
    backbone_path = folder / chosen.file
    apply_backbone(cfg, chosen, backbone_path)
    cfg.work_dir = str(folder)
    cfg.val_evaluator.outfile_prefix = str(folder / _run_folder.PREDICTIONS)
    require_kept(cfg, asked)

    record = _describe(cfg, chosen, data)
    with claimed(folder):
        _run_folder.check_folder(folder, record["fingerprint"], resume)
        if (folder / RESULT).exists():
            say(f"{folder} is finished already.")
            return read_result(folder)
        remove_leftovers(folder / _run_folder.CHECKPOINT)
        if not chosen.file.is_absolute():
            write_atomically(backbone_path, chosen.backbone.to_bytes())
        say(
            f"{cfg.protocol} on {data['name']} ({data['train']['images']} training images, "
            f"{len(data['classes'])} classes), {record['method']} {record['arch']}, in {folder}"
        )
        record.update(_execute(cfg, chosen, record["fingerprint"]))
        write_result(folder, record)
    return read_result(folder)


def _describe(cfg: Config, chosen: ChosenBackbone, data: dict[str, Any]) -> dict[str, Any]:
    """The part of the result that is known before training."""
    settings = digest(protocol_settings(stated_settings(cfg)))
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
        "settings_sha256": settings,
        "fingerprint": digest(
            [cfg.protocol, settings, cfg.randomness.seed, chosen.sha256, *hashes]
        ),
    }


def _execute(cfg: Config, chosen: ChosenBackbone, fingerprint: str) -> dict[str, Any]:
    """Train and evaluate, and return the part of the result that is known afterwards."""
    started = time.monotonic()
    frozen = cfg.model.backbone
    guard = BackboneGuard(chosen.backbone, frozen.frozen_stages, frozen.norm_eval)
    # The Runner saves its config under this name.
    named = Config(cfg.to_dict(), cfg_text=cfg.text, filename=CONFIG)
    checkpoint = Path(cfg.work_dir, _run_folder.CHECKPOINT)
    resumed = checkpoint.exists()
    with contextlib.ExitStack() as stack:
        try:
            runner = stack.enter_context(open_runner(named, checkpoint if resumed else None))
            metric = _check_runner(runner)
        except (TypeError, KeyError, ValueError, AssertionError) as error:
            raise UserError(f"mmdet cannot build this config: {error}") from error
        progress = stack.enter_context(contextlib.closing(ProgressHook()))
        for hook in (guard, FiniteLossGuard(), StampHook(fingerprint), progress):
            runner.register_hook(hook)
        try:
            runner.train()
        except torch.OutOfMemoryError as error:
            raise RunError(
                f"A batch of {cfg.train_dataloader.batch_size} does not fit on the GPU. Depart "
                "from the protocol with --cfg-options train_dataloader.batch_size=N "
                "auto_scale_lr.enable=True, or use a larger GPU."
            ) from error
        if metric.scores is None:  # resumed after the last step
            runner.val()
        return {
            **(metric.scores or {}),
            "training": {
                "steps": runner.iter,
                "batch_size": cfg.train_dataloader.batch_size,
                "images_trained_on": len(runner.train_dataloader.dataset),
                "images_evaluated": len(runner.val_dataloader.dataset),
                "resumed": resumed,
                "seconds": round(time.monotonic() - started, 1),
                "finished_at": datetime.now(timezone.utc).isoformat(timespec="seconds"),
            },
            "versions": versions(),
            "hardware": {**hardware(), "processes": 1, "operators": OPERATORS},
        }


def _check_runner(runner: Runner) -> ExactCocoMetric:
    """The Runner builds its parts on first use. Build them now, to find faults before training."""
    if runner.max_iters < 1:
        raise UserError("The schedule has no training steps.")
    spare_optimizer = runner.build_optim_wrapper(copy.deepcopy(runner.cfg.optim_wrapper))
    runner._build_param_scheduler(runner.cfg.get("param_scheduler") or [], spare_optimizer)
    metric = runner.val_evaluator.metrics[0]
    if not isinstance(metric, ExactCocoMetric):
        raise UserError("val_evaluator.type must be ExactCocoMetric, which fills result.json.")
    dataset = runner.val_dataloader.dataset
    require_objects(metric.truth, [dataset.get_data_info(i)["img_id"] for i in range(len(dataset))])
    return metric
