"""Result records and tables. Nothing here imports torch."""

from locodet.results._record import read_result
from locodet.results._table import make_table

__all__ = ["make_table", "read_result"]
