"""Averaging runs over their seeds, and comparing them with a baseline's."""

from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field

from locodet.common.errors import UserError, first_few, suggest
from locodet.results.records.runs import (
    PROBE,
    Condition,
    Run,
    Seeds,
    Subject,
    in_seed_order,
    name_seeds,
)
from locodet.results.statistics.intervals import Difference, Estimate, estimate, paired_difference

REFERENCES = ("random", "supervised")  # these have no length of self-supervised pretraining


@dataclass
class Cell:
    """One backbone under one condition."""

    subject: Subject
    condition: Condition
    values: dict[str, dict[Seeds, float]]  # by metric
    runs: list[Run] = field(default_factory=list)  # a published figure has none
    missing: list[Seeds] = field(default_factory=list)  # that other backbones have
    baseline: str | None = None
    differences: dict[str, Difference] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def estimate(self, metric: str) -> Estimate | None:
        values = self.values.get(metric)
        return estimate(list(values.values())) if values else None


def summarise(runs: list[Run]) -> list[Cell]:
    """In the order of a table's rows."""
    grouped: dict[tuple[Subject, Condition], dict[Seeds, Run]] = defaultdict(dict)
    expected: dict[Condition, set[Seeds]] = defaultdict(set)
    for run in runs:
        grouped[run.subject, run.condition][run.seeds] = run
        expected[run.condition].add(run.seeds)
    conditions = {condition: condition for condition in expected}  # with one folder's name each
    cells = []
    for (subject, condition), by_seeds in grouped.items():
        members = [by_seeds[seeds] for seeds in in_seed_order(by_seeds)]
        values: dict[str, dict[Seeds, float]] = defaultdict(dict)
        for run in members:
            for metric, value in run.record["metrics"].items():
                if value is not None:
                    values[metric][run.seeds] = float(value)
        whole = {name: found for name, found in values.items() if len(found) == len(members)}
        if "knn_top1" in whole:  # it does not depend on the probe's own seed
            whole["knn_top1"] = {(seeds[0], 0): value for seeds, value in whole["knn_top1"].items()}
        missing = in_seed_order(expected[condition] - {*by_seeds})
        cell = Cell(subject, conditions[condition], whole, members, missing)
        if missing:
            names = [name_seeds(seeds, condition) for seeds in missing]
            cell.notes.append(f"No result for {first_few(names, 10)}.")
        warnings = dict.fromkeys(text for run in members for text in run.warnings)
        cell.notes += [f"Warning: {text.rstrip('.')}." for text in warnings]
        cells.append(cell)
    return sorted(cells, key=lambda cell: row_order(cell.subject))


def row_order(subject: Subject) -> tuple[object, ...]:
    """As in the paper: the references, then each length and architecture with its methods."""
    known = (*REFERENCES, "simclr", "gim", "loco")
    family = subject.method.partition(" (")[0]
    place = known.index(family) if family in known else len(known)
    length = (0, 0) if family in REFERENCES else (1 + (subject.epochs is None), subject.epochs or 0)
    return (*length, subject.arch, place, subject.method, subject.epochs or 0, subject.identity)


def find_method(name: str, methods: Collection[str]) -> str | None:
    folded = [method for method in methods if method.casefold() == name.casefold()]
    return name if name in methods else folded[0] if len(folded) == 1 else None


def require_method(name: str, methods: Collection[str]) -> str:
    if (method := find_method(name, methods)) is None:
        raise UserError(f"The baseline {name!r} is none of the methods. {suggest(name, methods)}")
    return method


def add_differences(cells: list[Cell], baseline: str) -> None:
    """From the cell of method ``baseline`` with the same condition, architecture and length."""

    def place(cell: Cell) -> tuple[object, ...]:
        length = None if baseline in REFERENCES else cell.subject.epochs
        return cell.condition, cell.subject.arch, length

    bases = defaultdict(list)
    for cell in cells:
        if cell.subject.method == baseline:
            bases[place(cell)].append(cell)
    for cell in cells:
        cell.baseline, found = baseline, bases[place(cell)]
        if cell.subject.method == baseline:
            continue
        if len(found) != 1:
            if cell.runs and (found or cell.subject.method not in REFERENCES):
                cause = (
                    f"{len(found) or 'no'} {baseline} backbones have its architecture and length"
                )
                cell.notes.append(f"Not compared, since {cause}.")
            continue
        for metric in cell.values.keys() & found[0].values.keys():
            if difference := paired_difference(cell.values[metric], found[0].values[metric]):
                cell.differences[metric] = difference
        own, other = ({run.seeds for run in each.runs} for each in (cell, found[0]))
        if len({*Counter(seeds[0] for seeds in own & other).values()}) > 1:
            cell.notes.append(
                "Its splits have unequal numbers of runs. Means give each run the same weight, "
                "and differences each split."
            )
        if own and cell.subject.epochs is None and baseline not in REFERENCES:
            cell.notes.append(f"Whether it was pretrained for as long as {baseline} is not known.")
        if own != other:
            cell.notes.append(
                f"Paired with {baseline} on the {len(own & other)} runs that both have."
            )


def coverage(difference: Difference, condition: Condition) -> str:
    """Which noise the interval accounts for."""
    if condition.protocol == PROBE:
        varies = "pretraining seed" if difference.over == "outer" else "probe's seed alone"
        return f"the {varies}, not the choice of images"
    if difference.over == "outer":
        return (
            "the choice of split and the detector's training, but not the luck of the backbones "
            "or the choice of validation images"
        )
    return "the detector's training seed, not pretraining or the choice of images"
