"""Pairing the runs of two rows, and grouping the pairs by the noise that they share."""

from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple

from locodet.results.records.runs import Seeds
from locodet.results.records.tasks import Task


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
