"""Mask R-CNN on a backbone under test. Importing this registers what the configs name."""

import locodet.compat._dataset  # noqa: F401  (must precede mmdet)
from locodet.detection import _networks  # noqa: F401
from locodet.detection._evaluate import evaluate
from locodet.detection._train import train

__all__ = ["evaluate", "train"]
