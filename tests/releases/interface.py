"""Lists what programs can rely on. After a release, run this with the name of a new JSON file."""

import argparse
import importlib
import inspect
import json
import pkgutil
import sys
from pathlib import Path
from unittest import mock

import locodet
import locodet.detection
import pretrain
from locodet.cli import main

ROOT = Path(pretrain.__file__).parents[1]


def public_names():
    """Each name in an ``__all__``, with its arguments if it has any."""
    packages = ["pretrain", "locodet"]
    packages += [f"locodet.{m.name}" for m in pkgutil.iter_modules(locodet.__path__) if m.ispkg]
    names = {}
    for package in map(importlib.import_module, packages):
        for name in getattr(package, "__all__", []):
            names[f"{package.__name__}.{name}"] = arguments(getattr(package, name))
    return names


def arguments(value):
    if not callable(value) or (isinstance(value, type) and issubclass(value, Exception)):
        return []
    return [
        f"{item.kind.name.lower()} {item.name}"
        + ("" if item.default is item.empty else f"={item.default!r}")
        for item in inspect.signature(value).parameters.values()
    ]


def commands():
    """Each command's flags and positional arguments."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.return_value.run.return_value = 0
        main([])
    parser = parse.call_args.args[0]
    [subparsers] = parser._subparsers._group_actions
    parsers = {"loco": parser, **subparsers.choices}
    return {
        name: dict(flag(action) for action in each._actions if action is not subparsers)
        for name, each in parsers.items()
    }


def flag(action):
    described = {"nargs": action.nargs, "required": action.required}
    described.update(default=repr(action.default), choices=list(action.choices or []))
    return (action.option_strings or [action.dest])[-1], described


def bundled_names():
    """Configs, recipes, plans and scripts, and the types that a config can name."""
    from mmdet import registry

    patterns = [
        "det_configs/**/*.py",
        "pretrain/recipes/*",
        "locodet/sweep/plans/*",
        "tools/[a-z]*",
    ]
    names = [str(file.relative_to(ROOT)) for pattern in patterns for file in ROOT.glob(pattern)]
    for kind in ("MODELS", "DATASETS", "DATA_SAMPLERS", "HOOKS", "METRICS"):
        for name, value in getattr(registry, kind).module_dict.items():
            if value.__module__.startswith("locodet."):
                names.append(f"{kind}.{name}")
    return sorted(names)


if __name__ == "__main__":
    content = {"names": public_names(), "commands": commands(), "bundled": bundled_names()}
    Path(sys.argv[1]).write_text(json.dumps(content, indent=1) + "\n")
