"""Which settings make up a protocol, and where a run departs from the one it names."""

import re
from collections.abc import Mapping
from typing import Any

from mmengine import Config

from locodet.backbones.in_mmdet import ARCHITECTURE_OPTIONS
from locodet.detection.config import bundled_configs, flatten, load_config
from locodet.detection.data import DetectionData
from locodet.detection.empty_values import is_default, is_empty
from locodet.detection.pyramid import PYRAMID
from locodet.detection.released import Settings, add_protocols, released_protocols
from locodet.results.records.record import Departure, list_departures


def _keys(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?:{pattern})(?:\.|$)", re.VERBOSE)


# How a run is carried out, and what a result records under names of its own.
_INCIDENTAL = _keys(
    r"""work_dir | experiment_name | resume | log_level | log_processor | visualizer | env_cfg
    | train_cfg\.val_(?:interval|begin)
    | \w+_dataloader\.(?:num_workers|persistent_workers|pin_memory|prefetch_factor)
    | \w+_dataloader\.multiprocessing_context | launcher | fast
    | val_evaluator\.(?:ann_file|outfile_prefix|scorer|cityscapes) | split\.seed
    | protocol | randomness\.seed | data_root | model\.backbone\.init_cfg"""
)
# These default hooks are incidental too, unless a hook of another type takes their place.
_INCIDENTAL_HOOKS = {
    "default_hooks.logger": (None, "LoggerHook"),
    "default_hooks.checkpoint": (None, "LastCheckpointHook", "CheckpointHook"),
}
# What the run fills in from the backbone file and the data.
_DERIVED = _keys(
    rf"""\w+_dataloader\.dataset\.(?:data_root|metainfo|reading|find_images)
    | val_evaluator\.(?:reading|masks) | model\.roi_head\.\w+\.num_classes
    | model\.backbone\.(?:{"|".join(ARCHITECTURE_OPTIONS)})
    | model\.neck\.in_channels
    | model\.data_preprocessor\.(?:mean|std|bgr_to_rgb)"""
)
# Which data are used. The run compares these with the data folder's own files.
_DATA = _keys(r"\w+_dataloader\.dataset\.(?:ann_file|data_prefix\.img) | expected_data")


def stated_settings(cfg: Config) -> Settings:
    """Every setting of the config that could affect a result."""
    leaves = flatten(cfg)
    if leaves.get("model.neck.type") == PYRAMID:  # the protocol's FPN, in its form for one map
        leaves["model.neck.type"] = "FPN"
    hooks = [key for key, types in _INCIDENTAL_HOOKS.items() if leaves.get(f"{key}.type") in types]
    stated = {}
    for key, value in leaves.items():
        if _INCIDENTAL.match(key) or ".".join(key.split(".")[:2]) in hooks:
            continue
        if not is_empty(value):
            stated[key] = value
        elif not (_DERIVED.match(key) or is_default(cfg, key, value)):
            stated[key] = str(value)
    return stated


def protocol_settings(stated: Settings) -> Settings:
    """Those of the stated settings that depend neither on the backbone nor on the data."""
    return {k: v for k, v in stated.items() if not _DERIVED.match(k) and not _DATA.match(k)}


def protocol_value(cfg: Config, key: str) -> Any:
    """The value in the protocol that ``cfg`` names or, for a user's own, in ``cfg`` itself."""
    return released_protocols().get(cfg.protocol, stated_settings(cfg)).get(key)


def release_protocols() -> None:
    """Add each new bundled config to the released protocols. This is for maintainers."""
    configs = bundled_configs().items()
    add_protocols({name: stated_settings(load_config(file)) for name, file in configs})


def own_derived_settings(cfg: Config) -> Settings:
    """Settings that the run will fill in, but for which the user's config has other values."""
    return {
        key: value
        for key, value in stated_settings(cfg).items()
        if _DERIVED.match(key) and all(value != p.get(key) for p in released_protocols().values())
    }


def departures(protocol: str, settings: Mapping[str, Any], data: DetectionData) -> list[Departure]:
    """List where a run's settings and data differ from the released protocol of that name.

    A protocol of the user's own has no settings to depart from.
    """
    expected: dict[str, object] = {key: own for key, (own, _) in data.substitutes.items()}
    found: dict[str, object] = {key: used for key, (_, used) in data.substitutes.items()}
    if released := released_protocols().get(protocol):
        expected.update(protocol_settings(released))
        # How the files are read is recorded with the settings, but belongs to the data.
        found.update({k: value for k, value in settings.items() if not k.startswith("reading.")})
        for key, count in released.items():
            if match := re.fullmatch(r"expected_data\.(train|val)_(\w+)", key):
                role, counted = match.groups()
                expected[f"{role}_{counted}"] = count
                found[f"{role}_{counted}"] = getattr(data.annotations.get(role), counted, None)
    return list_departures(expected, found)
