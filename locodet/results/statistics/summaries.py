"""Averaging runs over their seeds, and comparing them with a baseline's."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field

from locodet.common.errors import UserError, first_few, suggest
from locodet.results.records.runs import (
    Condition,
    Run,
    Seeds,
    Subject,
    in_seed_order,
    name_seeds,
)
from locodet.results.statistics.intervals import Difference, Estimate, estimate, paired_difference

REFERENCES = ("random", "supervised")  # baselines for any number of pretraining epochs


@dataclass
class Summary:
    """The runs of one backbone under one condition, with their figures."""

    subject: Subject
    condition: Condition
    values: dict[str, dict[Seeds, float]]  # by metric
    runs: list[Run] = field(default_factory=list)  # a published figure has none
    missing: list[Seeds] = field(default_factory=list)  # that other backbones have
    baseline: str | None = None
    differences: dict[str, Difference] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def parameters(self) -> int | None:
        return next((run.parameters for run in self.runs if run.parameters), None)

    @property
    def neck(self) -> str | None:
        return self.runs[0].neck if self.runs else None

    def estimate(self, metric: str) -> Estimate | None:
        values = self.values.get(metric)
        return estimate(list(values.values())) if values else None


def summarise(runs: list[Run]) -> list[Summary]:
    """Pool the runs that differ only in their seeds, in the order of a table's rows."""
    grouped: dict[tuple[Subject, Condition], dict[Seeds, Run]] = defaultdict(dict)
    expected: dict[Condition, set[Seeds]] = defaultdict(set)
    for run in runs:
        grouped[run.subject, run.condition][run.seeds] = run
        expected[run.condition].add(run.seeds)
    conditions = {condition: condition for condition in expected}  # with one folder's name each
    summaries = []
    for (subject, condition), by_seeds in grouped.items():
        members = [by_seeds[seeds] for seeds in in_seed_order(by_seeds)]
        values: dict[str, dict[Seeds, float]] = defaultdict(dict)
        for run in members:
            for metric, value in run.record["metrics"].items():
                if value is not None:
                    values[metric][run.seeds] = float(value)
        whole = {name: found for name, found in values.items() if len(found) == len(members)}
        for metric in whole.keys() & condition.task.unseeded_metrics:
            whole[metric] = {Seeds(seeds.outer, 0): value for seeds, value in whole[metric].items()}
        missing = in_seed_order(expected[condition] - {*by_seeds})
        summary = Summary(subject, conditions[condition], whole, members, missing)
        if missing:
            names = [name_seeds(seeds, condition) for seeds in missing]
            summary.notes.append(f"No result for {first_few(names, 10)}.")
        warnings = dict.fromkeys(text for run in members for text in run.warnings)
        summary.notes += [f"Warning: {text.rstrip('.')}." for text in warnings]
        summaries.append(summary)
    return sorted(summaries, key=lambda summary: row_order(summary.subject))


def row_order(subject: Subject) -> tuple[object, ...]:
    """A sort key, as in the paper: the references, then methods by length and architecture."""
    known = (*REFERENCES, "simclr", "gim", "loco")
    family = subject.method.partition(" (")[0]
    place = known.index(family) if family in known else len(known)
    if family in REFERENCES:
        length = -1.0
    else:
        length = math.inf if subject.epochs is None else subject.epochs
    return (length, subject.arch, place, subject.method, subject.epochs or 0, subject.identity)


def find_method(name: str, methods: Collection[str]) -> str | None:
    folded = [method for method in methods if method.casefold() == name.casefold()]
    return name if name in methods else folded[0] if len(folded) == 1 else None


def require_method(name: str, methods: Collection[str]) -> str:
    if (method := find_method(name, methods)) is None:
        raise UserError(f"The baseline {name!r} is none of the methods. {suggest(name, methods)}")
    return method


def add_differences(summaries: list[Summary], baseline: str) -> None:
    """Subtract the ``baseline`` method that has the same condition, architecture and length."""

    def place(summary: Summary) -> tuple[object, ...]:
        length = None if baseline in REFERENCES else summary.subject.epochs
        return summary.condition, summary.subject.arch, length

    bases = defaultdict(list)
    for summary in summaries:
        if summary.subject.method == baseline:
            bases[place(summary)].append(summary)
    for summary in summaries:
        summary.baseline, found = baseline, bases[place(summary)]
        if summary.subject.method == baseline:
            continue
        if len(found) != 1:
            if summary.runs and (found or summary.subject.method not in REFERENCES):
                cause = (
                    f"{len(found) or 'no'} {baseline} backbones have its architecture and length"
                )
                summary.notes.append(f"Not compared, since {cause}.")
            continue
        for metric in summary.values.keys() & found[0].values.keys():
            if difference := paired_difference(summary.values[metric], found[0].values[metric]):
                summary.differences[metric] = difference
        own, other = ({run.seeds for run in each.runs} for each in (summary, found[0]))
        if len({*Counter(seeds.outer for seeds in own & other).values()}) > 1:
            summary.notes.append(
                "Its splits have unequal numbers of runs. Means give each run the same weight, "
                "and differences each split."
            )
        if own and summary.subject.epochs is None and baseline not in REFERENCES:
            summary.notes.append(
                f"Whether it was pretrained for as long as {baseline} is not known."
            )
        if own != other:
            summary.notes.append(
                f"Paired with {baseline} on the {len(own & other)} runs that both have."
            )


def coverage(difference: Difference, condition: Condition) -> str:
    """Say in words which noise the interval accounts for."""
    if difference.over == "outer":
        return condition.task.covers_outer
    return condition.task.covers_run
