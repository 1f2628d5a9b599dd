"""COCO-format data: checks, limited-label splits and Cityscapes. Nothing here imports torch."""

from locodet.data.check import check_data
from locodet.data.cityscapes import prepare_cityscapes
from locodet.data.splits import make_splits

__all__ = ["check_data", "make_splits", "prepare_cityscapes"]
