"""Intervals that hold for every pair of several backbones at once.

The best backbone is picked after the scores are seen, so any pair could be the one that is shown.
"""

import math
from collections.abc import Sequence
from functools import cache

from locodet.results.statistics.intervals import estimate


def half_width_over_seeds(a: Sequence[float], b: Sequence[float], backbones: int) -> float:
    """Half the 95% interval of the gap between two means, by Dunnett's C procedure (1980).

    It does not assume that backbones vary equally. Each side needs two values or more.
    """
    variances = [(estimate(side).sd or 0) ** 2 / len(side) for side in (a, b)]
    if not any(variances):
        return 0.0
    factors = [_critical_value(backbones, len(side) - 1) for side in (a, b)]
    weighted = sum(factor * part for factor, part in zip(factors, variances, strict=True))
    return weighted / math.sqrt(sum(variances))


def widened_for_all_pairs(value: float, interval: Sequence[float], backbones: int) -> list[float]:
    """Widen one pair's 95% interval about ``value``, as Tukey's is against the normal one."""
    factor = _critical_value(backbones, math.inf) / _critical_value(2, math.inf)
    return [value + factor * (end - value) for end in interval]


@cache
def _critical_value(backbones: int, degrees_of_freedom: float) -> float:
    """In standard errors of a difference. For two backbones, this is Student's t."""
    from scipy.stats import studentized_range  # not at the top: it is slow to import

    return float(studentized_range.ppf(0.95, backbones, degrees_of_freedom)) / math.sqrt(2)
