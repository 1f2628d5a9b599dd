"""The ``loco`` command."""

from locodet.cli.parser import main

__all__ = ["main"]
