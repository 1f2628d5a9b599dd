"""Result records, tables, comparisons, plots and the report. Nothing here imports torch."""

import importlib
from typing import TYPE_CHECKING, Any

from locodet.results._record import read_result
from locodet.results._table import make_table

if TYPE_CHECKING:
    from locodet.results._compare import compare
    from locodet.results._differences import plot_differences
    from locodet.results._report import make_report

__all__ = ["compare", "make_report", "make_table", "plot_differences", "read_result"]

_SLOW_TO_IMPORT = {
    "compare": "_compare",
    "make_report": "_report",
    "plot_differences": "_differences",
}


def __getattr__(name: str) -> Any:
    if name not in _SLOW_TO_IMPORT:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_SLOW_TO_IMPORT[name]}"), name)
