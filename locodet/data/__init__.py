"""Data sets: importers, checks, limited-label splits and Cityscapes. None imports torch."""

from typing import TYPE_CHECKING

from locodet.common.lazy import lazy_names

if TYPE_CHECKING:
    from locodet.data.checks.check_data import check_data
    from locodet.data.cityscapes import prepare_cityscapes
    from locodet.data.importing.importer import import_data
    from locodet.data.splits import make_splits

__all__ = ["check_data", "import_data", "make_splits", "prepare_cityscapes"]
__getattr__ = lazy_names(
    __name__,
    {
        "check_data": "locodet.data.checks.check_data",
        "import_data": "locodet.data.importing.importer",
        "make_splits": "locodet.data.splits",
        "prepare_cityscapes": "locodet.data.cityscapes",
    },
)
