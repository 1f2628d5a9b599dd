"""Imports on first use: of users' modules, and of public names, so that commands start at once."""

import importlib
import os
import sys
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

from locodet.common.errors import UserError
from locodet.common.processes.memory import large_imports


def lazy_names(package: str, modules: Mapping[str, str]) -> Callable[[str], Any]:
    """Make a package's ``__getattr__``. ``modules`` gives the module that defines each name."""

    def find(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        with nullcontext() if modules[name] in sys.modules else large_imports():
            return getattr(importlib.import_module(modules[name]), name)

    return find


def import_modules_in(variable: str) -> None:
    """Import the modules that an environment variable names.

    Unlike an import in the user's script, this reaches every process of a run or a sweep.
    """
    for module in os.environ.get(variable, "").replace(",", " ").split():
        try:
            importlib.import_module(module)
        except (ImportError, TypeError) as error:  # a relative path gives the latter
            raise UserError(
                f"Cannot import {module}, which {variable} names: {error}. Give a module's name, "
                "without .py, and put its folder on PYTHONPATH."
            ) from error
