"""Whether a setting of None, [] or {} means the same as leaving it out.

``clip_grad=None`` does, and must not change a run's hash. ``default_hooks.param_scheduler=None``
turns the learning-rate schedule off, and must be recorded.
"""

import inspect
import re
from typing import Any

import mmdet.registry
from mmengine import Config, Registry
from mmengine.utils import import_modules_from_strings
from torch.utils.data import DataLoader

# How records write them, since None there stands for a setting that is absent.
EMPTY_TEXTS = ("None", "[]", "{}")

# Settings that no constructor's signature shows, and whose readers take empty for absent.
_SAME_AS_ABSENT = re.compile(
    r"""\w+ | reading\.\w+ | split\.size | model\.train_cfg\.rcnn\.mask_size
    | optim_wrapper\.paramwise_cfg | default_hooks\.timer | .*\.filter_cfg\.filter_crowd_only
    | \w+_dataloader\.dataset\.(ann_file|data_prefix\.img)""",
    re.VERBOSE,
)


def is_empty(value: Any) -> bool:
    return value is None or value in ([], {})


def is_default(cfg: Config, key: str, value: Any) -> bool:
    """Whether the empty ``value`` of a dotted ``key`` is what mmdet would use without it."""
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
