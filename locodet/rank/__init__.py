"""Which backbone is best on a data set: a sweep, a ranking and a report."""

from locodet.rank.adaptation import adapt_backbone
from locodet.rank.run import rank_backbones, rank_plan

__all__ = ["adapt_backbone", "rank_backbones", "rank_plan"]
