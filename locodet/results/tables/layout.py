"""Summaries arranged as in the paper: a row for each backbone, and benchmarks side by side."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence

from locodet.results.records.runs import Condition, Subject
from locodet.results.records.tasks import all_tasks, metric_named
from locodet.results.statistics.baselines import RECIPES_UNKNOWN
from locodet.results.statistics.intervals import INDEPENDENT_SEEDS, Difference, Estimate
from locodet.results.statistics.summaries import REFERENCES, Summary
from locodet.results.tables.formats import Table
from locodet.results.tables.names import Names, metric_name

_OTHERS = "Other backbones"  # whose length of pretraining is not known


def measured_tables(summaries: list[Summary], metrics: Sequence[str], decimals: int) -> list[Table]:
    """Lay out the tables. Conditions share one if their task, splitting and tuning agree.

    On all labels, a protocol that tunes stands beside the same one frozen.
    """
    names, kinds = Names(summaries), defaultdict(list)
    for condition in names.conditions:
        place = all_tasks().index(condition.task)
        is_apart = condition.tuned and (condition.is_split or not _has_frozen(condition, names))
        kinds[place, condition.is_split, is_apart].append(condition)
    tables = []
    for _, conditions in sorted(kinds.items(), key=lambda item: item[0]):
        endings = {False: "", True: ""}
        if len({condition.tuned for condition in conditions}) > 1:
            endings = {False: ", frozen", True: ", tuned"}
            conditions.sort(key=lambda condition: (condition.dataset, condition.tuned))
        gaps = [
            g
            for summary in summaries
            if summary.condition in conditions
            for g in summary.differences.values()
        ]
        across = 1 if any(gap.interval for gap in gaps) else 2  # more would not fit a page
        for start in range(0, len(conditions), across):
            own = conditions[start : start + across]
            shown = {c: names.condition(c) + endings[c.tuned] for c in own}
            members = [summary for summary in summaries if summary.condition in shown]
            title = f"Measured {conditions[0].task.title}: {' and '.join(shown.values())}"
            notes = _notes(members, shown, names, metrics)
            tables.append(arrange(title, members, shown, names, metrics, decimals, notes))
    return tables


def _has_frozen(tuned: Condition, names: Names) -> bool:
    return any(f"{other.protocol}_finetune" == tuned.protocol for other in names.conditions)


def arrange(
    title: str,
    summaries: list[Summary],
    conditions: dict[Condition, str],
    names: Names,
    metrics: Sequence[str],
    decimals: int,
    notes: list[str],
) -> Table:
    """Lay out one table: rows in the order of ``summaries``, under the ``conditions``."""
    rows = {
        summary.subject: [names.method(summary.subject), names.arch(summary.subject)]
        for summary in summaries
    }
    labels = ["Method", "Backbone"]
    for heading, texts in _about_backbones(summaries):
        labels.append(heading)
        for subject, row in rows.items():
            row.append(texts.get(subject, "-"))
    groups = []
    for condition, name in conditions.items():
        members = {
            summary.subject: summary for summary in summaries if summary.condition == condition
        }
        columns = _columns(members, metrics, decimals)
        groups.append((name, [heading for heading, _ in columns]))
        for subject, row in rows.items():
            row += [figures.get(subject, "-") for _, figures in columns]
    blocks = []
    sections = {subject: _section(subject) for subject in rows}
    if {*sections.values()} <= {"", _OTHERS}:  # as in a table of published backbones
        sections = dict.fromkeys(rows, "")
    for section, subjects in itertools.groupby(rows, sections.__getitem__):
        for index, (_, same) in enumerate(itertools.groupby(subjects, lambda s: s.arch)):
            blocks.append(("" if index else section, [rows[subject] for subject in same]))
    return Table(title, labels, groups, blocks, notes)


def _about_backbones(summaries: list[Summary]) -> list[tuple[str, dict[Subject, str]]]:
    """Columns of parameter counts and necks. There are none if no record has a count."""
    counts = {s.subject: millions(s.parameters) for s in summaries if s.parameters}
    necks: dict[Subject, list[str]] = defaultdict(list)
    for summary in summaries:
        if counts and summary.neck:
            plain_names = summary.condition.task.plain_names
            necks[summary.subject].append(plain_names.get(summary.neck, summary.neck))
    named = {subject: ", ".join(dict.fromkeys(own)) for subject, own in necks.items()}
    return [column for column in [("Parameters", counts), ("Neck", named)] if column[1]]


def millions(count: int) -> str:
    return f"{count / 1e6:.{1 if count >= 1e6 else 3}f} M"


def show_time(seconds: float) -> str:
    return f"{1000 * seconds:.0f} ms" if seconds < 1 else f"{seconds:.1f} s"


def show_estimate(found: Estimate | None, decimals: int) -> str:
    if found is None:
        return "-"
    spread = "" if found.sd is None else f" ± {found.sd:.{decimals}f}"
    return f"{found.mean:.{decimals}f}{spread}"


def show_difference(difference: Difference, decimals: int) -> str:
    """Write a difference and its interval. A bound that rounds to zero keeps its sign.

    An interval gets more decimals if its ends would look equal.
    """
    places = decimals
    if difference.interval:
        low, high = difference.interval
        while places < 10 and f"{low:+.{places}f}" == f"{high:+.{places}f}":
            places += 1
    text = f"{round(difference.value, 9) + 0.0:+.{places}f}"
    if difference.interval:
        text += f" [{low:+.{places}f}, {high:+.{places}f}]"
    if difference.paired_means:
        own, base = difference.paired_means
        text += f" ({own:.{decimals}f} vs {base:.{decimals}f})"
    return text


def _section(subject: Subject) -> str:
    if subject.method in REFERENCES:
        return ""
    if subject.unfinished:
        return f"Unfinished: pretrained for {subject.unfinished}"
    if subject.epochs is None:
        return _OTHERS
    return f"Pretrained for {subject.length}"


def _columns(
    summaries: dict[Subject, Summary], metrics: Sequence[str], decimals: int
) -> list[tuple[str, dict[Subject, str]]]:
    counts = {}
    for subject, summary in summaries.items():
        if summary.runs and summary.missing:
            counts[subject] = f"{len(summary.runs)} of {len(summary.runs) + len(summary.missing)}"
        elif summary.runs:
            counts[subject] = str(len(summary.runs))
    columns = [("Runs", counts)]
    for metric in metrics:
        means, gaps, baseline = {}, {}, None
        for subject, summary in summaries.items():
            if found := summary.estimate(metric):
                means[subject] = show_estimate(found, decimals)
            if difference := summary.differences.get(metric):
                gaps[subject], baseline = show_difference(difference, decimals), summary.baseline
        columns += [(metric_name(metric), means), (f"vs {baseline}", gaps)]
    return [column for column in columns if column[1]]


def _notes(
    summaries: list[Summary], conditions: dict[Condition, str], names: Names, metrics: Sequence[str]
) -> list[str]:
    notes = []
    if any(len(summary.runs) > 1 for summary in summaries):
        notes.append("Figures are the mean ± the standard deviation over runs.")
    for condition, name in conditions.items():
        members = [summary for summary in summaries if summary.condition == condition]
        coverages = [_coverages(summary, metrics) for summary in members]
        counts = Counter(text for own in coverages for text in own)
        usual = max(counts, key=counts.__getitem__, default=None)  # rows name any other
        sentences = [f"{name}: {names.describe(condition)}"]
        if usual:
            sentences.append(f"Brackets hold paired 95% intervals, which cover {usual}.")
            sentences.append(INDEPENDENT_SEEDS)
        notes.append(" ".join([*sentences, *_reading_aids(members, metrics)]))
        for summary, covered in zip(members, coverages, strict=True):
            own = summary.notes + [f"Its intervals cover {c}." for c in covered if c != usual]
            if own:
                notes.append(f"{names.subject(summary.subject)} on {name}: {' '.join(own)}")
    return notes


def _coverages(summary: Summary, metrics: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(filter(None, map(summary.coverage, metrics))))


def _reading_aids(summaries: list[Summary], metrics: Sequence[str]) -> list[str]:
    gaps = [s.differences[m] for s in summaries for m in metrics if m in s.differences]
    sentences = []
    if any(gap.interval is None for gap in gaps):
        sentences.append("A difference has no interval if it is of one pair, or equal in all.")
    if any(gap.paired_means for gap in gaps):
        sentences.append(
            "Parentheses hold the two means that were subtracted, which are over the paired runs."
        )
    if baselines := summaries[0].without_network:
        scores = " and ".join(f"{name.lower()} scores {own:.1f}" for name, own in baselines.items())
        sentences.append(f"Without any network, {scores}.")
    if any(summary.recipes_unknown for summary in summaries):
        sentences.append(RECIPES_UNKNOWN)
    for key in dict.fromkeys(key for summary in summaries for key in summary.values):
        metric = metric_named(key)
        if metric.note:
            sentences.append(metric.note)
        if key in metrics and not metric.higher_is_better:
            sentences.append(f"{metric.label}: lower is better.")
    return sentences
