"""Data sets: importers, checks, limited-label splits and Cityscapes. None imports torch."""

from locodet.data.check import check_data
from locodet.data.cityscapes import prepare_cityscapes
from locodet.data.importing.importer import import_data
from locodet.data.splits import make_splits

__all__ = ["check_data", "import_data", "make_splits", "prepare_cityscapes"]
