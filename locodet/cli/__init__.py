"""The ``loco`` command."""

from locodet.cli.entry import main

__all__ = ["main"]
