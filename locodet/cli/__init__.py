"""The ``loco`` command."""

from locodet.cli._main import main

__all__ = ["main"]
