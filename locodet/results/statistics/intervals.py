"""Means, and 95% intervals for paired differences."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from locodet.results.records.runs import Seeds


@dataclass(frozen=True)
class Estimate:
    mean: float
    sd: float | None = None  # of the sample; one value has none


@dataclass(frozen=True)
class Difference:
    value: float
    interval: tuple[float, float] | None = None
    # What it is over: the "outer" seed (of the split or of pretraining) or the "run" seed.
    over: str | None = None


def estimate(values: Sequence[float]) -> Estimate:
    mean = math.fsum(values) / len(values)
    if len(values) == 1:
        return Estimate(mean)
    return Estimate(mean, math.sqrt(math.fsum((v - mean) ** 2 for v in values) / (len(values) - 1)))


def independent_units(seeds: Sequence[Seeds]) -> tuple[str, list[list[Seeds]]]:
    """Group runs into independent units, and say whether each is an "outer" seed or a "run".

    Runs on one split share its noise, so they count as one unit if there are several splits.
    """
    by_outer = defaultdict(list)
    for pair in seeds:
        by_outer[pair.outer].append(pair)
    if len(by_outer) > 1:
        return "outer", list(by_outer.values())
    return "run", [[pair] for pair in seeds]


def paired_difference(a: Mapping[Seeds, float], b: Mapping[Seeds, float]) -> Difference | None:
    """``a`` minus ``b`` on the seeds that both have, with Student's interval."""
    shared = [seeds for seeds in a if seeds in b]
    if not shared:
        return None
    over, units = independent_units(shared)
    gap = estimate([estimate([a[seeds] - b[seeds] for seeds in unit]).mean for unit in units])
    if not gap.sd:  # an interval of no width would pass for certainty
        return Difference(gap.mean)
    from scipy.special import stdtrit  # not at the top: it is slow to import

    half = float(stdtrit(len(units) - 1, 0.975)) * gap.sd / math.sqrt(len(units))
    return Difference(gap.mean, (gap.mean - half, gap.mean + half), over)
