"""The seeds that tell apart the runs of one row."""

from collections.abc import Iterable
from typing import NamedTuple

from locodet.results.records.tasks import Task


class Seeds(NamedTuple):
    split: int | None  # None for a run on all labels
    run: int  # of the detector's or the probe's own training
    pretraining: int | None = None  # None if it is unknown, or goes without saying


def in_seed_order(seeds: Iterable[Seeds]) -> list[Seeds]:
    return sorted(seeds, key=lambda each: (each.pretraining or 0, each.split or 0, each.run))


def name_seeds(seeds: Seeds, task: Task) -> str:
    """Name a run by its seeds, as in "split 3 seed 0"."""
    parts = []
    if seeds.pretraining is not None:
        parts.append(f"pretraining seed {seeds.pretraining}")
    if seeds.split is not None:
        parts.append(f"split {seeds.split}")
    if not parts:
        return f"seed {seeds.run}"
    if seeds.run != task.usual_run_seed:
        parts.append(f"{task.run_seed} {seeds.run}")
    return " ".join(parts)
