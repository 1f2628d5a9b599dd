"""Result records, tables, comparisons, plots and the report. Nothing here imports torch."""

import importlib
from typing import TYPE_CHECKING, Any

from locodet.results.records.result import read_result
from locodet.results.tables.table import make_table

if TYPE_CHECKING:
    from locodet.results.comparison.gap import compare
    from locodet.results.plots.differences import plot_differences
    from locodet.results.report.page import make_report

__all__ = ["compare", "make_report", "make_table", "plot_differences", "read_result"]

_SLOW_TO_IMPORT = {
    "compare": "comparison.gap",
    "make_report": "report.page",
    "plot_differences": "plots.differences",
}


def __getattr__(name: str) -> Any:
    if name not in _SLOW_TO_IMPORT:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_SLOW_TO_IMPORT[name]}"), name)
