"""From a checkpoint to a backbone file that mmdet loads."""

from locodet.common.processes.memory import large_imports

with large_imports():
    from locodet.compat.extras import without_extras  # locodet.compat must precede mmdet

with large_imports(), without_extras():
    from locodet.convert.conversion import convert, describe

__all__ = ["convert", "describe"]
