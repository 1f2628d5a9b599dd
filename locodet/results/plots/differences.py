"""``loco plot-differences``, and the same panels for the report."""

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from locodet.common.errors import UserError
from locodet.common.figures import figure_path, save_figure
from locodet.common.files import StrPath
from locodet.common.progress import say
from locodet.results.plots.charts import WIDTH, Plots, plot_style
from locodet.results.records.tasks import default_metrics
from locodet.results.statistics.baselines import add_differences
from locodet.results.statistics.intervals import INDEPENDENT_SEEDS
from locodet.results.statistics.summaries import Summary
from locodet.results.tables.formats import one_line
from locodet.results.tables.names import Names
from locodet.results.tables.table import load_summaries, require_metrics


@dataclass(frozen=True)
class DifferencePanel:
    """The summaries of one benchmark that have a difference in one metric."""

    metric: str
    summaries: list[Summary]

    def explanation(self) -> str:
        gaps = [summary.differences[self.metric] for summary in self.summaries]
        covered = dict.fromkeys(filter(None, (s.coverage(self.metric) for s in self.summaries)))
        sentences = []
        if covered:
            sentences.append(f"Bars are paired 95% intervals, which cover {'; or '.join(covered)}.")
            sentences.append(INDEPENDENT_SEEDS)
        if not all(gap.interval for gap in gaps):
            sentences.append("A hollow dot has no interval: it is of one pair, or equal in all.")
        return " ".join(sentences)


def panels_of(
    summaries: list[Summary], metrics: Sequence[str] | None = None
) -> list[DifferencePanel]:
    panels = [
        DifferencePanel(metric, [summary for summary in summaries if metric in summary.differences])
        for metric in metrics or default_metrics()
    ]
    return [panel for panel in panels if panel.summaries]


def load_compared(
    runs: StrPath | Iterable[StrPath], baseline: str | None
) -> tuple[list[Summary], list[str]]:
    """``load_summaries``, with a baseline that defaults to simclr, else to the first row."""
    summaries, remarks = load_summaries(runs, baseline)
    if not summaries:
        raise UserError("Name the folders of some runs.")
    if baseline is None:
        methods = [summary.subject.method for summary in summaries]
        add_differences(summaries, "simclr" if "simclr" in methods else methods[0])
    return summaries, remarks


def plot_differences(
    runs: StrPath | Iterable[StrPath],
    out: StrPath,
    *,
    baseline: str | None = None,
    metrics: Sequence[str] | None = None,
) -> Path:
    """Draw each backbone's difference from the baseline, with its interval, as PNG, PDF or SVG.

    There is a row of panels for each benchmark. The arguments are as in ``make_table``, but the
    baseline defaults to simclr, else to the first row.
    """
    path = figure_path(out)
    summaries, remarks = load_compared(runs, baseline)
    require_metrics(metrics or (), summaries)
    names = Names(summaries)
    rows = {
        name: panels
        for name, own in names.by_condition(summaries).items()
        if (panels := panels_of(own, metrics))
    }
    if not rows:
        raise UserError(
            f"No backbone can be compared with {summaries[0].baseline}. That needs another one "
            "with its pretraining length, benchmark and seeds."
        )
    for summary in summaries:
        place = f"{names.subject(summary.subject)} on {names.condition(summary.condition)}"
        remarks += [f"{place}: {note}" for note in summary.notes]
    remarks += [f"{names.condition(c)}: {names.describe(c)}" for c in names.conditions]
    for remark in remarks:  # a figure has no room for what a table says below it
        say(one_line(remark))
    with plot_style(svg=path.suffix.lower() == ".svg"):
        save_figure(_draw(rows, Plots(summaries, names)), path)
    return path


def _draw(rows: dict[str, list[DifferencePanel]], plots: Plots) -> Figure:
    columns = max(map(len, rows.values()))
    heights = [
        0.6 + max(plots.height_of_differences(panel.summaries) for panel in panels)
        for panels in rows.values()
    ]
    figure = Figure(figsize=(WIDTH * columns, sum(heights)), dpi=120, layout="constrained")
    strips = figure.subfigures(len(rows), squeeze=False, height_ratios=heights)[:, 0]
    for strip, (name, panels) in zip(strips, rows.items(), strict=True):
        title = one_line(f"{name}, minus {panels[0].summaries[0].baseline}")
        strip.suptitle(textwrap.fill(title, 50 * columns))
        note = " ".join(dict.fromkeys(panel.explanation() for panel in panels))
        strip.supxlabel(textwrap.fill(note, 80 * columns), fontsize=8, color="0.3")
        for axes, panel in zip(
            strip.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
        ):
            plots.draw_differences(axes, panel.summaries, panel.metric)
    return figure
