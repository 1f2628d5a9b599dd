"""Mask R-CNN on a backbone under test. Importing this registers what the configs name."""

from locodet.common.processes.memory import large_imports

with large_imports():
    from locodet.compat.extras import without_extras  # locodet.compat must precede mmdet

with large_imports(), without_extras():
    from locodet.backbones import in_mmdet  # noqa: F401
    from locodet.detection import dataset, tiles, tuning  # noqa: F401
    from locodet.detection.run import train
    from locodet.detection.testing import evaluate

__all__ = ["evaluate", "train"]
