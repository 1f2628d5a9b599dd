"""Finding and reading a config, and applying the user's options to it."""

import copy
import functools
import math
import re
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mmengine import Config

from locodet.backbones.in_mmdet import ARCHITECTURE_OPTIONS
from locodet.common.errors import UserError, first_few, suggest
from locodet.common.files import StrPath
from locodet.data.checks.dataset import MAX_DETECTIONS
from locodet.data.drawing import colour_of
from locodet.data.reading import Reading
from locodet.results.records.tasks import Task
from locodet.scoring.coco import require_limit
from locodet.tasks.detection import BOXES, MASKS

# Top-level keys that mmengine reads and the bundled configs leave out.
_OTHER_RUNNER_KEYS = ("compile", "activation_checkpointing", "find_unused_parameters")
# mmdet ignores unknown keys in these dictionaries, so a typing error would change nothing.
_LENIENT = re.compile(
    r"model\.(train|test)_cfg(\.\w+)?(\.sampler)?|.*\.filter_cfg|split|fast|reading|fitting"
)
_OTHER_LENIENT_KEYS = ("neg_pos_ub", "soft_mask_target")
_COPIES_OF_READING = re.compile(r"(\w+_dataloader\.dataset|val_evaluator)\.reading\.")
_FOR_INFERENCE = "tests_on_validation_data"
_REQUIRED_KEYS = (
    "data_root",
    "accumulate",
    "precision",
    "split.size",
    "split.seed",
    "randomness.seed",
    "model.backbone.frozen_stages",
    "model.backbone.norm_eval",
    "model.data_preprocessor.type",
    "model.neck.type",
    "model.roi_head.bbox_head.type",
    "optim_wrapper.optimizer.type",
    "val_evaluator.type",
    "train_dataloader.dataset.ann_file",
    "train_dataloader.dataset.data_prefix.img",
    "val_dataloader.dataset.ann_file",
    "val_dataloader.dataset.data_prefix.img",
)
_NEVER_NONE = (
    "model.backbone.out_indices",
    "model.data_preprocessor.pad_size_divisor",
    "train_dataloader.dataset.filter_cfg.min_size",
)


def bundled_configs() -> dict[str, Path]:
    """The bundled configs by name: inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    folder = next(filter(Path.is_dir, [package / "det_configs", package.parent / "det_configs"]))
    return {file.stem: file for file in sorted(folder.glob("*.py"))}


def load_config(name_or_path: StrPath, options: Mapping[str, Any] | None = None) -> Config:
    """Read a bundled config or a file, and apply options as ``--cfg-options`` gives them."""
    path = Path(name_or_path)
    if not path.is_file():
        bundled = bundled_configs()
        if path.stem not in bundled or path.parent not in (Path(), Path("det_configs")):
            raise UserError(f"No config or file is named '{path}'. {suggest(path.stem, bundled)}")
        path = bundled[path.stem]
    try:
        cfg = Config.fromfile(path)
    except Exception as error:  # a config is Python, so it can raise anything
        raise UserError(
            f"Cannot read the config {path}: {type(error).__name__}: {error}"
        ) from error
    if not isinstance(cfg.setdefault("protocol", path.stem), str):
        raise UserError(f"In {path}, protocol must be a name, not {cfg.protocol!r}.")
    if cfg.pop(_FOR_INFERENCE, False):  # a run's resolved config
        for key in ("test_dataloader", "test_evaluator", "test_cfg"):
            cfg.pop(key, None)
    cfg.reading = {**asdict(Reading()), **(cfg.get("reading") or {})}

    for key, value in spelt_out(options or {}, cfg).items():
        _require_known(cfg, key)
        _make_room(cfg, key, value)
        try:
            cfg.merge_from_dict({key: _with_tuples(copy.deepcopy(value), _at(cfg, key))})
        except (KeyError, TypeError, AttributeError) as error:
            raise UserError(f"Cannot set {key}: {error}") from error
    leaves = flatten(cfg)
    if empty := [key for key in _NEVER_NONE if key in leaves and leaves[key] is None]:
        raise UserError(f"{empty[0]} needs a value, and cannot be None.")
    if missing := sorted({*_REQUIRED_KEYS} - {*leaves}):
        raise UserError(
            f"{path} sets no {first_few(missing)}. Base it on a bundled config with `_base_`, and "
            "keep one data set for each split and one evaluator."
        )
    return cfg


def add_inference_settings(cfg: Config) -> None:
    """Add what mmdet's ``init_detector`` looks for. ``load_config`` takes it out again."""
    if cfg.get("test_dataloader") is None:
        cfg.test_dataloader = copy.deepcopy(cfg.val_dataloader)
        metainfo = cfg.test_dataloader.dataset.metainfo
        metainfo.palette = [colour_of(index) for index in range(len(metainfo.classes))]
        cfg.test_evaluator = {**cfg.val_evaluator, "outfile_prefix": None}
        cfg.update({"test_cfg": {"type": "TestLoop"}, _FOR_INFERENCE: True})


def task_of_config(cfg: Config) -> Task:
    return MASKS if cfg.model.roi_head.get("mask_head") else BOXES


def spelt_out(options: Mapping[str, Any], cfg: Config) -> dict[str, Any]:
    """Replace the options ``steps`` and ``max_detections`` by the settings that they stand for."""
    others = dict(options)
    if cfg.get("fitting") and "train_cfg.max_epochs" in flatten(others):
        raise UserError(f"{cfg.protocol} counts its length in steps. Set steps=N, and no epochs.")
    if cfg.get("fitting") and "steps" in others:
        others["train_cfg.max_iters"] = others.pop("steps")
    elif unknown := [
        key for key in ("steps", "image_size", "train_images") if key in others and key not in cfg
    ]:
        raise UserError(
            f"{cfg.protocol} has a fixed scale and schedule, so it takes no {unknown[0]}. The "
            "protocols loco_rank_* do."
        )
    limit = others.pop("max_detections", None)
    if limit is None:
        return others
    require_limit(limit)
    if limit == MAX_DETECTIONS and not cfg.get("fitting"):
        return others
    meant = {"val_evaluator.max_detections": limit, "model.test_cfg.rcnn.max_per_img": limit}
    for key in ("model.test_cfg.rpn.nms_pre", "model.test_cfg.rpn.max_per_img"):
        meant[key] = max(_at(cfg, key) or 0, 3 * limit)  # enough proposals to choose them from
    return {**meant, **others}


def _at(cfg: Config, key: str) -> Any:
    """The value under a dotted key, or None."""
    try:
        return functools.reduce(
            lambda node, part: node[int(part) if isinstance(node, list) else part],
            key.split("."),
            cfg,
        )
    except (LookupError, TypeError, ValueError):
        return None


def _make_room(cfg: Config, key: str, value: Any) -> None:
    """Empty each part of the model that is None and that this option fills, such as a norm.

    mmengine refuses to merge settings into a None.
    """
    for leaf in flatten(value, key):
        parts = leaf.split(".")
        if parts[0] != "model":
            continue
        for depth, part in enumerate(parts[1:-1], start=1):
            parent = _at(cfg, ".".join(parts[:depth]))
            if isinstance(parent, dict) and part in parent and parent[part] is None:
                parent[part] = {}


def _with_tuples(value: Any, present: Any) -> Any:
    """Turn lists into tuples where the ``present`` value has tuples.

    YAML has only lists, and mmcv's transforms insist on tuples.
    """
    if not isinstance(value, list) or not isinstance(present, list | tuple) or not present:
        return value
    items = [_with_tuples(item, present[0]) for item in value]
    return tuple(items) if isinstance(present, tuple) else items


def _require_known(cfg: Config, key: str) -> None:
    """Refuse a misspelt key where mmdet would ignore it. Its constructors refuse the others."""
    node, parts = cfg.to_dict(), key.split(".")
    for depth, part in enumerate(parts):
        if not isinstance(node, dict):
            return
        if part not in node:
            others = _OTHER_LENIENT_KEYS if depth else _OTHER_RUNNER_KEYS
            if part not in others and (not depth or _LENIENT.fullmatch(".".join(parts[:depth]))):
                raise UserError(f"The config has no setting {key!r}. {suggest(part, node)}")
            return
        node = node[part]


def flatten(value: Any, key: str = "") -> dict[str, Any]:
    """Every leaf of a config, by the dotted name that ``--cfg-options`` would use."""
    if isinstance(value, Config):
        value = value.to_dict()
    if isinstance(value, list | tuple) and any(isinstance(item, dict) for item in value):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {key: _as_json(value)}
    if key and not value:
        return {key: {}}
    leaves = {}
    for name, item in value.items():
        leaves.update(flatten(item, f"{key}.{name}" if key else str(name)))
    return leaves


def _as_json(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):  # JSON has no infinity or NaN
        return str(value)
    return value if value is None or isinstance(value, int | float | str) else str(value)


def require_kept(cfg: Config, asked: Mapping[str, Any]) -> None:
    """Raise if the backbone or the data overrode a setting that the user ``asked`` for."""
    resolved = flatten(cfg)
    for key, value in flatten(dict(asked)).items():
        if key.startswith("reading."):  # a run only brings these into a regular form
            continue
        if value == {}:  # merged into a dictionary, it asks for nothing
            continue
        if resolved.get(key, value) != value:
            raise UserError(
                f"{key}={value} conflicts with {resolved[key]}, which comes from the backbone, "
                "the data or another option (such as --data-root). Leave that setting out."
            )
        if key not in resolved and key in (f"model.backbone.{n}" for n in ARCHITECTURE_OPTIONS):
            raise UserError(f"{key}={value} has no effect on this backbone. Leave it out.")
        if key not in resolved and value is not None and _COPIES_OF_READING.match(key):
            raise UserError(f"{key}={value} has no effect. Set the config's own `reading` instead.")
