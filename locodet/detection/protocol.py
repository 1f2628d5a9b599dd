"""Which settings make up a protocol, and where a run departs from the one it names."""

import re
from functools import cache
from pathlib import Path
from typing import Any

from mmengine import Config

from locodet.common.json_files import read_json, write_json
from locodet.detection.config import bundled_configs, flatten, load_config

# The bundled configs as released. In a checkout users edit the configs themselves, and a run
# compared with its own config would never depart from it.
_RELEASED = Path(__file__).with_name("protocols.json")


def _keys(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?:{pattern})(?:\.|$)", re.VERBOSE)


# How a run is carried out, and what a result records under names of its own.
_INCIDENTAL = _keys(
    r"""work_dir | experiment_name | resume | log_level | log_processor | visualizer | env_cfg
    | default_hooks\.(?:logger|checkpoint) | train_cfg\.val_(?:interval|begin)
    | \w+_dataloader\.(?:num_workers|persistent_workers|pin_memory|prefetch_factor)
    | \w+_dataloader\.multiprocessing_context | launcher | fast
    | val_evaluator\.(?:ann_file|outfile_prefix|scorer|cityscapes) | split\.seed
    | protocol | randomness\.seed | data_root | model\.backbone\.init_cfg"""
)
# What the run fills in from the backbone file and the data.
_DERIVED = _keys(
    r"""\w+_dataloader\.dataset\.(?:data_root|metainfo) | model\.roi_head\.\w+\.num_classes
    | model\.backbone\.(?:type|depth|base_channels|style|stem|groups|base_width)
    | model\.neck\.in_channels
    | model\.data_preprocessor\.(?:mean|std|bgr_to_rgb)"""
)
# Which data are used. The run compares these with the data folder's own files.
_DATA = _keys(r"\w+_dataloader\.dataset\.(?:ann_file|data_prefix) | expected_data")


def stated_settings(cfg: Config) -> dict[str, Any]:
    leaves = flatten(cfg).items()
    return {k: v for k, v in leaves if not _INCIDENTAL.match(k) and v not in (None, [])}


def protocol_settings(stated: dict[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in stated.items() if not _DERIVED.match(k) and not _DATA.match(k)}


@cache
def released_protocols() -> dict[str, dict[str, Any]]:
    return read_json(_RELEASED)


def released_value(cfg: Config, key: str) -> Any:
    """The value in the protocol that ``cfg`` names or, for a user's own, in ``cfg`` itself."""
    return released_protocols().get(cfg.protocol, stated_settings(cfg)).get(key)


def release_protocols() -> None:
    """For maintainers, after adding a config. A released protocol's values do not change."""
    stated = {name: stated_settings(load_config(file)) for name, file in bundled_configs().items()}
    write_json(_RELEASED, stated, indent=1)


def own_derived_settings(cfg: Config) -> dict[str, Any]:
    """Settings that the run will fill in, but for which the user's config has other values."""
    return {
        key: value
        for key, value in stated_settings(cfg).items()
        if _DERIVED.match(key) and all(value != p.get(key) for p in released_protocols().values())
    }


def departures(cfg: Config, data: dict[str, Any]) -> list[dict[str, Any]]:
    """Differences from the released protocol that ``cfg.protocol`` names, however they were made.

    ``data`` describes the data set. A protocol of the user's own has no settings to depart from.
    """
    pairs = dict(data["substitutes"])
    if released := released_protocols().get(cfg.protocol):
        expected, actual = protocol_settings(released), protocol_settings(stated_settings(cfg))
        pairs.update({key: (expected.get(key), actual.get(key)) for key in {*expected, *actual}})
        for key, count in released.items():
            if match := re.fullmatch(r"expected_data\.(train|val)_(\w+)", key):
                found = data.get(match[1], {}).get(match[2])
                pairs[f"{match[1]}_{match[2]}"] = (count, found)
    return [
        {"setting": key, "protocol": wanted, "run": found}
        for key, (wanted, found) in sorted(pairs.items())
        if wanted != found
    ]
