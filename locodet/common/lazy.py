"""Public names that are imported on first use, so that commands without torch start at once."""

import importlib
import sys
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

from locodet.common.processes.collector import large_imports


def lazy_names(package: str, modules: Mapping[str, str]) -> Callable[[str], Any]:
    """Make a package's ``__getattr__``. ``modules`` gives the module that defines each name."""

    def find(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        with nullcontext() if modules[name] in sys.modules else large_imports():
            return getattr(importlib.import_module(modules[name]), name)

    return find
