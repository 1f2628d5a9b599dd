"""Cells arranged as in the paper: a row for each backbone, and benchmarks side by side."""

import itertools
from collections import defaultdict
from collections.abc import Sequence

from locodet.common.errors import counted
from locodet.results.records.runs import PROBE, Condition, Subject
from locodet.results.statistics.intervals import Difference
from locodet.results.statistics.summaries import REFERENCES, Cell, coverage
from locodet.results.tables.formats import Table
from locodet.results.tables.names import Names, metric_name

DEFAULT_METRICS = ("bbox_ap", "mask_ap", "cityscapes_mask_ap", "linear_top1", "knn_top1")


def measured_tables(cells: list[Cell], metrics: Sequence[str], decimals: int) -> list[Table]:
    names, kinds = Names(cells), defaultdict(list)
    for condition in names.conditions:
        is_probe = condition.protocol == PROBE
        kinds[is_probe, condition.is_split, condition.protocol.endswith("finetune")].append(
            condition
        )
    tables = []
    for (is_probe, *_), conditions in sorted(kinds.items(), key=lambda item: item[0]):
        gaps = [
            g for cell in cells if cell.condition in conditions for g in cell.differences.values()
        ]
        across = 1 if any(gap.interval for gap in gaps) else 2  # more would not fit a page
        for start in range(0, len(conditions), across):
            shown = {c: names.condition(c) for c in conditions[start : start + across]}
            members = [cell for cell in cells if cell.condition in shown]
            what = "accuracy" if is_probe else "with Mask R-CNN"
            title = f"Measured {what}: {' and '.join(shown.values())}"
            notes = _notes(members, shown, names)
            tables.append(arrange(title, members, shown, names, metrics, decimals, notes))
    return tables


def arrange(
    title: str,
    cells: list[Cell],
    conditions: dict[Condition, str],
    names: Names,
    metrics: Sequence[str],
    decimals: int,
    notes: list[str],
) -> Table:
    """Rows follow the order of ``cells``. ``conditions`` has the heading of each."""
    rows = {cell.subject: [names.method(cell.subject), cell.subject.arch] for cell in cells}
    groups = []
    for condition, name in conditions.items():
        members = {cell.subject: cell for cell in cells if cell.condition == condition}
        columns = _columns(members, metrics, decimals)
        groups.append((name, [heading for heading, _ in columns]))
        for subject, row in rows.items():
            row += [figures.get(subject, "-") for _, figures in columns]
    blocks = []
    for section, subjects in itertools.groupby(rows, _section):
        for index, (_, same) in enumerate(itertools.groupby(subjects, lambda s: s.arch)):
            blocks.append(("" if index else section, [rows[subject] for subject in same]))
    return Table(title, ["Method", "Backbone"], groups, blocks, notes)


def show_difference(difference: Difference, decimals: int) -> str:
    """A bound that rounds to zero keeps its sign, so it still tells if zero is inside."""
    text = f"{round(difference.value, 9) + 0.0:+.{decimals}f}"
    if difference.interval:
        text += " [{:+.{d}f}, {:+.{d}f}]".format(*difference.interval, d=decimals)
    return text


def _section(subject: Subject) -> str:
    if subject.method in REFERENCES:
        return ""
    if subject.epochs is None:
        return "Pretraining length unknown"
    return f"Pretrained for {counted(subject.epochs, 'epoch')}"


def _columns(
    cells: dict[Subject, Cell], metrics: Sequence[str], decimals: int
) -> list[tuple[str, dict[Subject, str]]]:
    counts = {
        subject: f"{len(cell.runs)}"
        + f" of {len(cell.runs) + len(cell.missing)}" * bool(cell.missing)
        for subject, cell in cells.items()
        if cell.runs
    }
    columns = [("Runs", counts)]
    for metric in metrics:
        means, gaps, baseline = {}, {}, None
        for subject, cell in cells.items():
            if found := cell.estimate(metric):
                spread = "" if found.sd is None else f" ± {found.sd:.{decimals}f}"
                means[subject] = f"{found.mean:.{decimals}f}{spread}"
            if difference := cell.differences.get(metric):
                gaps[subject], baseline = show_difference(difference, decimals), cell.baseline
        columns += [(metric_name(metric), means), (f"vs {baseline}", gaps)]
    return [column for column in columns if column[1]]


def _notes(cells: list[Cell], conditions: dict[Condition, str], names: Names) -> list[str]:
    notes = []
    if any(len(cell.runs) > 1 for cell in cells):
        notes.append("Figures are the mean ± the standard deviation over runs.")
    for condition, name in conditions.items():
        members = [cell for cell in cells if cell.condition == condition]
        gaps = [gap for cell in members for gap in cell.differences.values()]
        text = f"{name}: {names.describe(condition)}"
        covered = {gap.over: coverage(gap, condition) for gap in gaps if gap.interval}
        if covered:  # the narrower kind of interval is named with its rows
            usual = "outer" if "outer" in covered else "run"
            text += f" Brackets hold paired 95% intervals, which cover {covered.pop(usual)}."
        if any(gap.interval is None for gap in gaps):
            text += " A difference has no interval if it is of one pair, or equal in all."
        if any("cityscapes_mask_ap" in cell.values for cell in members):
            text += " Box AP and mask AP are in COCO's style."
        notes.append(text)
        for cell in members:
            own = list(cell.notes)
            for over in covered.keys() & {gap.over for gap in cell.differences.values()}:
                own.append(f"Its intervals cover {covered[over]}.")
            if own:
                notes.append(f"{names.subject(cell.subject)} on {name}: {' '.join(own)}")
    return notes
