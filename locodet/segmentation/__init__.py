"""A linear probe for semantic segmentation, on a frozen backbone."""

from locodet.common.processes.memory import large_imports

with large_imports():
    from locodet.segmentation.run import segment

__all__ = ["segment"]
