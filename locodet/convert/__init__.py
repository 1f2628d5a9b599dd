"""From a checkpoint to a backbone file that mmdet loads."""

import locodet.compat  # noqa: F401  (must precede mmdet)
from locodet.convert._convert import convert
from locodet.convert._describe import describe

__all__ = ["convert", "describe"]
