"""Finding each row's baseline, subtracting it, and naming what else differs between the two."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from locodet.common.errors import UserError, counted, first_few, suggest
from locodet.results.records.runs import Subject
from locodet.results.statistics.intervals import pair_runs, paired_difference
from locodet.results.statistics.summaries import REFERENCES, Summary

RECIPES_UNKNOWN = (
    "Where records lack the recipe, whether two backbones had the same pretraining data and "
    "settings is not known."
)


@dataclass(frozen=True)
class Baseline:
    name: str
    rows: frozenset[Subject]
    is_method: bool  # and not one row that the user singled out


def find_method(name: str, methods: Collection[str]) -> str | None:
    folded = [method for method in methods if method.casefold() == name.casefold()]
    return name if name in methods else folded[0] if len(folded) == 1 else None


def find_baseline(name: str, subjects: Collection[Subject]) -> Baseline:
    """The rows of a method, or the one that a name such as "simclr, resnet18" stands for."""
    methods = {subject.method for subject in subjects}
    if method := find_method(name, methods):
        return Baseline(method, frozenset(s for s in subjects if s.method == method), True)
    rows = frozenset(s for s in subjects if _plain(name) in map(_plain, _names_of_row(s)))
    if not rows:
        raise UserError(
            f"The baseline {name!r} is none of the methods. {suggest(name, methods)} One row can "
            f"be named as in {_names_of_row(min(subjects, key=repr))[0]!r}."
        )
    if len({(row.method, row.arch, row.length) for row in rows}) > 1:
        choices = sorted({repr(_names_of_row(row)[0]) for row in rows})
        raise UserError(f"The baseline {name!r} fits several rows: {first_few(choices, 6)}.")
    return Baseline(name.strip(), rows, False)


def _names_of_row(subject: Subject) -> list[str]:
    """A method and its hash as tables show them, with the architecture, the length or both."""
    names = []
    for method in (subject.method, f"{subject.method} #{subject.identity[:8]}"):
        if subject.length and subject.method not in REFERENCES:
            names += [f"{method}, {subject.arch}, {subject.length}", f"{method}, {subject.length}"]
        names += [f"{method}, {subject.arch}", method]
    plain = [name.replace(f", {subject.arch}", f", {subject.network}") for name in names]
    return [*plain, *names, subject.arch]


def _plain(name: str) -> str:
    return "".join(name.casefold().split())


def add_differences(summaries: list[Summary], name: str) -> None:
    """Subtract from each summary the baseline that ``name`` stands for, under its condition."""
    baseline = find_baseline(name, {summary.subject for summary in summaries})
    bases = [summary for summary in summaries if summary.subject in baseline.rows]
    others = [summary for summary in summaries if summary.subject not in baseline.rows]
    any_arch = _serves_every_architecture(baseline, others)
    for summary in summaries:
        summary.baseline = baseline.name
    for summary in others:
        found = [base for base in bases if base.condition == summary.condition]
        if baseline.is_method:
            found = [base for base in found if _suits(base.subject, summary.subject, any_arch)]
        if len(found) == 1:
            _subtract(summary, found[0])
        elif summary.runs and (found or summary.subject.method not in REFERENCES):
            summary.notes.append(_why_not_compared(baseline, len(found)))


def _serves_every_architecture(baseline: Baseline, others: list[Summary]) -> bool:
    """Whether a method has one architecture, so that naming it can only mean that one.

    ``random`` is a control for the rows of its own architecture, if there are any.
    """
    archs = {row.arch for row in baseline.rows}
    if len(archs) > 1 or not all(summary.runs for summary in others):
        return False
    return baseline.name != "random" or all(other.subject.arch not in archs for other in others)


def _suits(base: Subject, subject: Subject, any_arch: bool) -> bool:
    if base.arch != subject.arch and not any_arch:
        return False
    if base.method in REFERENCES or base.length == subject.length:
        return True
    unknown = base.length is None or subject.length is None
    return any_arch and unknown


def _why_not_compared(baseline: Baseline, count: int) -> str:
    if not baseline.is_method:
        return f"Not compared, since {count or 'no'} rows here are {baseline.name}."
    example = _names_of_row(min(baseline.rows, key=repr))[0]
    return (
        f"Not compared, since {count or 'no'} {baseline.name} backbones have its architecture and "
        f'length. To subtract one row from all, name it, as in "{example}".'
    )


def _subtract(summary: Summary, base: Summary) -> None:
    for metric in summary.values.keys() & base.values.keys():
        if difference := paired_difference(summary.values[metric], base.values[metric]):
            summary.differences[metric] = difference
    if not summary.runs:
        return
    name = str(summary.baseline)
    summary.notes += contrasts(summary, base, name)
    summary.recipes_unknown = recipes_unknown(summary, base)
    own, other = ([run.seeds for run in each.runs] for each in (summary, base))
    pairs = pair_runs(own, other)
    cells = Counter((pair.a.split, pair.a.pretraining, pair.b.pretraining) for pair in pairs)
    if len({*cells.values()}) > 1 or len({*Counter(split for split, *_ in cells).values()}) > 1:
        summary.notes.append(
            "Its splits or checkpoints have unequal numbers of runs. Means give each run the same "
            "weight, and differences each split and checkpoint."
        )
    paired = {pair.a for pair in pairs}
    if len(paired) < len(own) or len({pair.b for pair in pairs}) < len(other):
        runs = counted(len(paired), "run")
        summary.notes.append(f"Paired with {name} on the {runs} that both have.")


def recipes_unknown(a: Summary, b: Summary) -> bool:
    """Whether both were pretrained without labels, and the records do not tell how for both."""
    if a.subject.method in REFERENCES or b.subject.method in REFERENCES:
        return False
    return a.pretraining is None or b.pretraining is None


def contrasts(a: Summary, b: Summary, name: str) -> list[str]:
    """Notes on what, besides its method, sets ``a`` apart from ``b``, which is called ``name``."""
    found, notes = [], []
    if a.subject.arch != b.subject.arch:
        own, other = a.subject.network, b.subject.network
        if own == other:
            own, other = a.subject.arch, b.subject.arch
        found.append(f"architecture {own} against {other}")
    if a.subject.method not in REFERENCES and b.subject.method not in REFERENCES:
        if a.subject.length is None or b.subject.length is None:
            notes.append(f"Whether it was pretrained for as long as {name} is not known.")
        elif a.subject.length != b.subject.length:
            found.append(f"{a.subject.length} against {b.subject.length}")
    if a.pretraining and b.pretraining:
        found += a.pretraining.differences(b.pretraining)
        if a.pretraining_seeds != b.pretraining_seeds:
            own, other = (first_few(each.pretraining_seeds, 10) for each in (a, b))
            found.append(f"pretraining seed {own} against {other}")
    if found:
        notes.insert(0, f"It differs from {name} in more than its method: {'; '.join(found)}.")
    return notes
