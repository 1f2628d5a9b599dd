"""Means, and 95% intervals for one paired difference or for all pairs of a ranking at once.

The best backbone is picked after the scores are seen, so any pair could be the one that is shown.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

from locodet.results.records.runs import Seeds
from locodet.results.statistics.pairing import Noise, Pair, noise_of, pair_runs, weights_of

ROUNDING = 1e-9  # in points; a spread below this is the arithmetic's, not the runs'


@dataclass(frozen=True)
class Estimate:
    mean: float
    sd: float | None = None  # of the sample; one value has none


@dataclass(frozen=True)
class Difference:
    value: float
    interval: tuple[float, float] | None = None
    noise: Noise | None = None  # that the interval is over
    # The two means that were subtracted, if they are not those of all the runs.
    paired_means: tuple[float, float] | None = None


def estimate(values: Sequence[float]) -> Estimate:
    mean = math.fsum(values) / len(values)
    if len(values) == 1:
        return Estimate(mean)
    return Estimate(mean, math.sqrt(math.fsum((v - mean) ** 2 for v in values) / (len(values) - 1)))


def paired_difference(a: Mapping[Seeds, float], b: Mapping[Seeds, float]) -> Difference | None:
    """``a`` minus ``b`` on the runs that can be paired, or None if there are none."""
    pairs = pair_runs(a, b)
    return difference_over(pairs, a, b) if pairs else None


def difference_over(
    pairs: list[Pair], a: Mapping[Seeds, float], b: Mapping[Seeds, float]
) -> Difference:
    """The mean difference, with Student's interval if one source of noise varies.

    With several, their half-widths add in quadrature. That covers at least 95% for any mix of
    their variances (Banerjee, 1961), which a pooled number of degrees of freedom does not.
    """

    def mean(values: Mapping[Pair, float], some: list[Pair]) -> float:
        return math.fsum(weight * values[pair] for pair, weight in weights_of(some).items())

    gaps = {pair: a[pair.a] - b[pair.b] for pair in pairs}
    value = mean(gaps, pairs)
    means = (
        mean({pair: a[pair.a] for pair in pairs}, pairs),
        mean({pair: b[pair.b] for pair in pairs}, pairs),
    )
    of_all_runs = [estimate(list(side.values())).mean for side in (a, b)]
    paired_means = means if math.dist(means, of_all_runs) > ROUNDING else None
    noise = noise_of(pairs)
    half = math.hypot(*(_half_width([mean(gaps, u) for u in units]) for units in noise.sources))
    if half < 100 * ROUNDING:  # an interval of no width would pass for certainty
        return Difference(value, paired_means=paired_means)
    return Difference(value, (value - half, value + half), noise, paired_means)


def _half_width(values: list[float]) -> float:
    from scipy.special import stdtrit  # not at the top: it is slow to import

    sd = estimate(values).sd or 0
    return float(stdtrit(len(values) - 1, 0.975)) * sd / math.sqrt(len(values))


def combined(value: float, first: Sequence[float], second: Sequence[float]) -> list[float]:
    """The interval over two independent sources of noise, from each one's own about ``value``."""
    below = math.hypot(max(0, value - first[0]), max(0, value - second[0]))
    above = math.hypot(max(0, first[1] - value), max(0, second[1] - value))
    return [value - below, value + above]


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
