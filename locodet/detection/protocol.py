"""Which settings make up a protocol, and where a run departs from the one it names.

``protocols.json`` has the bundled protocols as they were released. In a checkout users edit the
configs themselves, and a run compared with its own config would never depart from it. Each entry
names an earlier one as its ``base``, and lists the settings to ``set`` and to ``unset`` there.
Entries are only ever added.
"""

import inspect
import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import mmdet.registry
from mmengine import Config, Registry
from mmengine.utils import import_modules_from_strings
from torch.utils.data import DataLoader

from locodet.backbones.in_mmdet import ARCHITECTURE_OPTIONS
from locodet.common.errors import UserError, first_few
from locodet.common.json_files import read_json, write_json
from locodet.detection.config import bundled_configs, flatten, load_config
from locodet.detection.data import DetectionData
from locodet.detection.fitting import FITTED, is_fitted
from locodet.detection.pyramid import GATED_PYRAMID, PYRAMID
from locodet.results.records.record import Departure, list_departures

Settings = dict[str, Any]  # by dotted name
RELEASED = Path(__file__).with_name("protocols.json")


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
    rf"""\w+_dataloader\.dataset\.(?:data_root|metainfo|reading|find_images|tiling|sampling)
    | val_evaluator\.(?:reading|masks) | model\.roi_head\.\w+\.num_classes
    | model\.backbone\.(?:{"|".join(ARCHITECTURE_OPTIONS)})
    | model\.neck\.in_channels
    | model\.data_preprocessor\.(?:mean|std|bgr_to_rgb)"""
)
# Which data are used. The run compares these with the data folder's own files.
_DATA = _keys(r"\w+_dataloader\.dataset\.(?:ann_file|data_prefix\.img) | expected_data")
# How records write an empty value, since None there stands for a setting that is absent.
EMPTY_TEXTS = ("None", "[]", "{}")
# Settings that no constructor's signature shows, and whose readers take empty for absent.
_SAME_AS_ABSENT = re.compile(
    r"""\w+ | reading\.\w+ | split\.size | model\.tiling\.\w+
    | model\.train_cfg\.rcnn\.mask_size
    | optim_wrapper\.paramwise_cfg | default_hooks\.timer | .*\.filter_cfg\.filter_crowd_only
    | \w+_dataloader\.dataset\.(ann_file|data_prefix\.img)""",
    re.VERBOSE,
)


def stated_settings(cfg: Config) -> Settings:
    """Every setting of the config that could affect a result."""
    leaves = flatten(cfg)
    if leaves.get("model.neck.type") in (PYRAMID, GATED_PYRAMID):  # the FPN's forms for a ViT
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
    released = list(released_protocols().values())
    fitted = [settings for settings in released if "model.tiling.tile" in settings]
    own = {}
    for key, value in stated_settings(cfg).items():
        usual = released if _DERIVED.match(key) else []
        if is_fitted(cfg) and key in FITTED:
            usual = (
                [released_protocols()[cfg.protocol]]
                if cfg.protocol in released_protocols()
                else fitted
            )
        if usual and all(value != settings.get(key) for settings in usual):
            own[key] = value
    return own


def departures(protocol: str, settings: Mapping[str, Any], data: DetectionData) -> list[Departure]:
    """List where a run's settings and data differ from the released protocol of that name.

    A protocol of the user's own has no settings to depart from.
    """
    expected: dict[str, object] = {key: own for key, (own, _) in data.substitutes.items()}
    found: dict[str, object] = {key: used for key, (_, used) in data.substitutes.items()}
    if released := released_protocols().get(protocol):
        expected.update(protocol_settings(released), **data.fitted)
        # How the files are read is recorded with the settings, but belongs to the data.
        found.update({k: value for k, value in settings.items() if not k.startswith("reading.")})
        for key, count in released.items():
            if match := re.fullmatch(r"expected_data\.(train|val)_(\w+)", key):
                role, counted = match.groups()
                expected[f"{role}_{counted}"] = count
                found[f"{role}_{counted}"] = getattr(data.annotations.get(role), counted, None)
    return list_departures(expected, found)


@cache
def released_protocols() -> dict[str, Settings]:
    return expand(read_json(RELEASED))


def expand(entries: Mapping[str, Any]) -> dict[str, Settings]:
    """All the settings of each protocol, from the file's entries."""
    protocols: dict[str, Settings] = {}
    for name, entry in entries.items():
        base = protocols[entry["base"]] if entry["base"] else {}
        kept = {key: value for key, value in base.items() if key not in entry["unset"]}
        protocols[name] = {**kept, **entry["set"]}
    return protocols


def add_protocols(protocols: Mapping[str, Settings], path: Path = RELEASED) -> None:
    """Append the protocols that the file lacks. One that it has must be unchanged."""
    entries = read_json(path)
    for name, settings in protocols.items():
        earlier = expand(entries)
        if name not in earlier:
            choices = [_entry(settings, base, values) for base, values in earlier.items()]
            entries[name] = min([*choices, _entry(settings, None, {})], key=_size)
        elif settings != earlier[name]:
            change = _entry(settings, name, earlier[name])
            raise UserError(
                f"{name} is released, so it cannot change: "
                f"{first_few([*change['set'], *change['unset']])}. Use a new name."
            )
    write_json(path, entries, indent=1)
    released_protocols.cache_clear()


def _entry(settings: Settings, base: str | None, of_base: Settings) -> dict[str, Any]:
    # By their text, since 1 equals 1.0 and True, but would hash differently.
    changed = {
        key: value
        for key, value in settings.items()
        if key not in of_base or repr(value) != repr(of_base[key])
    }
    return {"base": base, "set": changed, "unset": [key for key in of_base if key not in settings]}


def _size(entry: dict[str, Any]) -> int:
    return len(entry["set"]) + len(entry["unset"])


def is_empty(value: Any) -> bool:
    return value is None or value in ([], {})


def is_default(cfg: Config, key: str, value: Any) -> bool:
    """Whether the empty ``value`` of a dotted ``key`` is what mmdet would use without it.

    ``clip_grad=None`` is, and must not change a run's hash. ``default_hooks.param_scheduler=None``
    turns the learning-rate schedule off, and must be recorded.
    """
    if _SAME_AS_ABSENT.fullmatch(key):
        return True
    *path, name = key.split(".")
    owner: Any = cfg
    for part in path:
        try:
            owner = owner[int(part) if isinstance(owner, list | tuple) else part]
        except KeyError:  # a name with a dot in it, as in custom_keys
            return False
    if len(path) == 1 and path[0].endswith("_dataloader"):
        classes: list[type] = [DataLoader]
    else:
        classes = _classes_named(cfg, owner.get("type") if isinstance(owner, dict) else None)
    defaults = [_default_of(built, name) for built in classes]
    return bool(defaults) and all(default == value for default in defaults)


def _classes_named(cfg: Config, name: Any) -> list[type]:
    """The classes that any of mmdet's registries has under a name."""
    if inspect.isclass(name):
        return [name]
    if not isinstance(name, str):
        return []
    if imports := cfg.get("custom_imports"):
        import_modules_from_strings(**imports)
    registries = [item for item in vars(mmdet.registry).values() if isinstance(item, Registry)]
    return [found for registry in registries if inspect.isclass(found := registry.get(name))]


def _default_of(built: type, name: str) -> Any:
    """A constructor's default, in the nearest class that has the argument."""
    for base in inspect.getmro(built):
        parameter = inspect.signature(base.__init__).parameters.get(name)  # type: ignore[misc]
        if parameter:
            return list(parameter.default) if parameter.default == () else parameter.default
    return inspect.Parameter.empty
