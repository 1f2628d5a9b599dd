"""Result records, tables, comparisons, plots and the report. Nothing here imports torch."""

from typing import TYPE_CHECKING

from locodet.common.lazy import lazy_names
from locodet.results.records.result import read_result
from locodet.results.tables.table import make_table

if TYPE_CHECKING:
    from locodet.results.comparison.gap import compare
    from locodet.results.plots.differences import plot_differences
    from locodet.results.report.page import make_report

__all__ = ["compare", "make_report", "make_table", "plot_differences", "read_result"]

__getattr__ = lazy_names(
    __name__,
    {
        "compare": "locodet.results.comparison.gap",
        "make_report": "locodet.results.report.page",
        "plot_differences": "locodet.results.plots.differences",
    },
)
