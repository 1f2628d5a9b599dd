"""Pairing the runs of two rows, and 95% intervals for their difference.

A ranking's hold for all pairs at once, since its best backbone is picked after the scores are seen.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from locodet.results.records.runs import Seeds
from locodet.results.records.tasks import Task

INDEPENDENT_SEEDS = "Each seed is taken to be an independent draw."


class Pair(NamedTuple):
    a: Seeds
    b: Seeds


Units = list[list[Pair]]  # pairs, grouped by one seed


def pair_runs(a: Collection[Seeds], b: Collection[Seeds]) -> list[Pair]:
    """Pair runs that have the same split and seed.

    Rows that share several pretraining seeds are paired on those too. Otherwise each checkpoint of
    one row meets each of the other.
    """
    same = [Pair(seeds, seeds) for seeds in a if seeds in b]
    if len({pair.a.pretraining for pair in same}) > 1:
        return same
    partners = defaultdict(list)
    for seeds in b:
        partners[seeds.split, seeds.run].append(seeds)
    return [Pair(seeds, other) for seeds in a for other in partners[seeds.split, seeds.run]]


def weights_of(pairs: list[Pair]) -> dict[Pair, float]:
    """Weights that sum to 1. Splits count equally, and so do the checkpoints within each."""
    weights = {}
    splits = _grouped(pairs, lambda pair: pair.a.split)
    for split in splits:
        checkpoints = _grouped(split, lambda pair: (pair.a.pretraining, pair.b.pretraining))
        for runs in checkpoints:
            weights.update(dict.fromkeys(runs, 1 / (len(splits) * len(checkpoints) * len(runs))))
    return weights


@dataclass(frozen=True)
class Noise:
    """The sources of noise that some pairs show."""

    sources: list[Units]  # for each, its independent units
    pooled_sides: int  # how many of the two have several checkpoints
    splits: int  # 0 for runs on all labels
    against_one_run: bool  # whether several checkpoints stand against a single run

    def covered(self, task: Task, with_images: bool = False) -> str:
        """Say in words what an interval over these sources covers, and what it does not."""
        pooled_side = "of the side that has several checkpoints"
        covered, left = [], []
        if self.against_one_run:
            covered = ["the pretraining seed", f"{task.run_noise} {pooled_side}"]
            left.append("the noise in the other side's single run")
        else:
            if self.pooled_sides == 2:
                covered.append("the pretraining seed")
            elif self.pooled_sides == 1:
                covered.append(f"the pretraining seed {pooled_side}")
                left.append("the other side's pretraining seed")
            else:
                left.append("the pretraining seed")
            if self.splits > 1:
                covered.append("the choice of split")
            covered.append(task.run_noise)
        if self.splits == 1:
            left.append("the choice of split")
        (covered if with_images else left).append("the choice of validation images")
        text = _listed(covered, "and")
        if left:
            text += f", but not {_listed(left, 'or')}"
        if len(self.sources) + with_images > 1:
            text += " (conservative: the coverage is above 95%)"
        return text


def noise_of(pairs: list[Pair]) -> Noise:
    """Find the seeds that vary among the pairs. Pairs that share one are not independent."""
    by_checkpoint = [
        _grouped(pairs, lambda pair: pair.a.pretraining),
        _grouped(pairs, lambda pair: pair.b.pretraining),
    ]
    pooled_sides = sum(len(units) > 1 for units in by_checkpoint)
    by_split = _grouped(pairs, lambda pair: pair.a.split)
    by_run = _grouped(pairs, lambda pair: pair.a.run)
    candidates = [*by_checkpoint, by_split]
    # The spread over splits, or over both sides' checkpoints, has that of the runs in it already.
    if len(by_split) == 1 and pooled_sides < 2:
        candidates.append(by_run)
    sources: list[Units] = []
    for units in sorted(candidates, key=len):
        if len(units) > 1 and not any(_lies_within(units, coarser) for coarser in sources):
            sources.append(units)
    against_one_run = pooled_sides == 1 and len(by_split) == len(by_run) == 1
    splits = 0 if pairs[0].a.split is None else len(by_split)
    return Noise(sources, pooled_sides, splits, against_one_run)


def _grouped(pairs: list[Pair], key: Callable[[Pair], object]) -> Units:
    groups = defaultdict(list)
    for pair in pairs:
        groups[key(pair)].append(pair)
    return list(groups.values())


def _lies_within(units: Units, coarser: Units) -> bool:
    place = {pair: index for index, unit in enumerate(coarser) for pair in unit}
    return all(len({place[pair] for pair in unit}) == 1 for unit in units)


def _listed(items: list[str], conjunction: str) -> str:
    *first, last = items
    return f"{', '.join(first)} {conjunction} {last}" if first else last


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
