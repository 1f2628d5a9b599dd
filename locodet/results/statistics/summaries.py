"""Averaging runs over their seeds."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from locodet.common.backbone_meta import Pretraining
from locodet.common.errors import counted, first_few
from locodet.results.records.runs import Condition, Run, Seeds, Subject, in_seed_order, name_seeds
from locodet.results.records.tasks import metric_named
from locodet.results.statistics.intervals import Difference, Estimate, estimate

REFERENCES = ("random", "supervised")  # baselines for any number of pretraining epochs

_LATE_SHARE, _LATE_POINTS = 0.02, 0.2  # a last gain above both shows a score that is still rising


class Timing(NamedTuple):
    seconds: float  # for an image
    hardware: str


@dataclass
class Summary:
    """The runs of one backbone under one condition, with their figures."""

    subject: Subject
    condition: Condition
    values: dict[str, dict[Seeds, float]]  # by metric
    runs: list[Run] = field(default_factory=list)  # a published figure has none
    missing: list[Seeds] = field(default_factory=list)  # that other backbones have
    baseline: str | None = None
    recipes_unknown: bool = False  # whether its pretraining could not be held against that one's
    differences: dict[str, Difference] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    name: str | None = None  # that its user gave in a ranking

    @property
    def parameters(self) -> int | None:
        return next(filter(None, (run.record.parameters for run in self.runs)), None)

    @property
    def multiply_adds(self) -> int | None:
        return next(filter(None, (run.record.multiply_adds for run in self.runs)), None)

    @property
    def timing(self) -> Timing | None:
        """That of its fastest run, which other jobs disturbed least."""
        timings = []
        for record in (run.record for run in self.runs):
            if seconds := record.training.seconds_per_image:
                threads = counted(int(record.hardware.get("threads") or 1), "thread")
                hardware = (
                    record.hardware.get("gpu") or f"{threads} of {record.hardware.get('cpu')}"
                )
                timings.append(Timing(seconds, str(hardware)))
        return min(timings, default=None)

    @property
    def neck(self) -> str | None:
        return self.runs[0].record.neck if self.runs else None

    @property
    def pretraining(self) -> Pretraining | None:
        """That of its first run. Any other differs in its seed alone."""
        return self.runs[0].pretraining if self.runs else None

    @property
    def pretraining_seeds(self) -> list[int]:
        return sorted({run.pretraining.seed for run in self.runs if run.pretraining})

    @property
    def without_network(self) -> dict[str, float]:
        """The scores of its task's baselines, by their labels. Every backbone's are the same."""
        keys = self.condition.task.baselines
        return {metric_named(key).label: own.mean for key in keys if (own := self.estimate(key))}

    def estimate(self, metric: str) -> Estimate | None:
        values = self.values.get(metric)
        return estimate(list(values.values())) if values else None

    def late_gain(self) -> float | None:
        """The ranked score's mean gain between its last two scorings, if it is still rising."""
        metric = metric_named(self.condition.task.ranked_by)
        curves = [run.record.curve or [] for run in self.runs]
        if not curves or min(map(len, curves)) < 2:
            return None
        before, last = (estimate([own[at][metric.key] or 0 for own in curves]) for at in (-2, -1))
        gain = metric.merit(last.mean - before.mean)
        return gain if gain > max(_LATE_POINTS, _LATE_SHARE * abs(last.mean)) else None

    def coverage(self, metric: str) -> str | None:
        """Say in words what the interval of a metric's difference covers, if it has one."""
        gap = self.differences.get(metric)
        return gap.noise.covered(self.condition.task) if gap and gap.noise else None


def summarise(runs: list[Run]) -> list[Summary]:
    """Pool the runs that differ only in their seeds, in the order of a table's rows."""
    grouped: dict[Condition, dict[Subject, dict[Seeds, Run]]] = defaultdict(dict)
    for run in runs:
        grouped[run.condition].setdefault(run.subject, {})[run.seeds] = run
    summaries = []
    for condition, rows in grouped.items():
        designs = {frozenset(by_seeds) for by_seeds in rows.values()}
        for subject, by_seeds in rows.items():
            members = [by_seeds[seeds] for seeds in in_seed_order(by_seeds)]
            missing = _missing({*by_seeds}, designs)
            summary = Summary(subject, condition, _values(members), members, missing)
            summary.notes = notes_on(summary, summary.values)
            summaries.append(summary)
    return sorted(summaries, key=lambda summary: row_order(summary.subject))


def _values(runs: list[Run]) -> dict[str, dict[Seeds, float]]:
    """The metrics that all the runs have. One that ignores a run's seed counts once."""
    values = {}
    for metric in runs[0].record.metrics:
        figures = {run.seeds: run.record.metrics.get(metric) for run in runs}
        known = {seeds: figure for seeds, figure in figures.items() if figure is not None}
        if len(known) < len(figures):
            continue
        repeats, seeded = defaultdict(list), metric_named(metric).seeded
        for seeds, figure in known.items():
            repeats[seeds if seeded else seeds._replace(run=0)].append(figure)
        values[metric] = {seeds: estimate(found).mean for seeds, found in repeats.items()}
    return values


def _missing(own: set[Seeds], designs: set[frozenset[Seeds]]) -> list[Seeds]:
    """The runs that other rows have. Their pretraining seeds count only if this row shares one."""
    pretraining_seeds = {seeds.pretraining for seeds in own}
    evaluations = {Seeds(seeds.split, seeds.run) for seeds in own}
    whole: set[Seeds] = set()
    in_part: set[Seeds] = set()
    for design in designs:
        if pretraining_seeds & {seeds.pretraining for seeds in design}:
            whole |= design - own
        else:
            in_part |= {Seeds(seeds.split, seeds.run) for seeds in design} - evaluations
    in_part -= {Seeds(seeds.split, seeds.run) for seeds in whole}
    return in_seed_order(whole | in_part)


def notes_on(summary: Summary, metrics: Iterable[str]) -> list[str]:
    """What a reader must know of a row that shows these metrics."""
    notes, task = [], summary.condition.task
    if summary.subject.unfinished:
        notes.append(f"Its pretraining is unfinished, at {summary.subject.unfinished}.")
    seeds = summary.pretraining_seeds
    if len(seeds) > 1 and (len(summary.runs) > len(seeds) or not task.names_pretraining_seed):
        notes.append(f"Pools the checkpoints of pretraining seeds {first_few(seeds, 10)}.")
    for metric in metrics:
        if len(summary.values[metric]) < len(summary.runs):
            notes.append(f"{metric} counts once for each checkpoint, as it has no seed of its own.")
    if summary.missing:
        names = [name_seeds(seeds, task) for seeds in summary.missing]
        notes.append(f"No result for {first_few(names, 10)}.")
    warnings = dict.fromkeys(text for run in summary.runs for text in run.warnings)
    return notes + [f"Warning: {text.rstrip('.')}." for text in warnings]


def row_order(subject: Subject) -> tuple[object, ...]:
    """A sort key, as in the paper: the references, then methods by length and architecture."""
    known = (*REFERENCES, "simclr", "gim", "loco")
    family = subject.method.partition(" (")[0]
    place = known.index(family) if family in known else len(known)
    if family in REFERENCES:
        length = -1.0
    else:
        length = math.inf if subject.epochs is None else subject.epochs
    by_length = (length, subject.unfinished or "")
    return (*by_length, subject.arch, place, subject.method, subject.epochs or 0, subject.identity)
