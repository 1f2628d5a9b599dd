"""Plots of summaries."""

import contextlib
import io
import itertools
import json
import math
import textwrap
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from locodet.common.figures import PLAIN_TEXT, thinned
from locodet.results.records.runs import Run, Subject
from locodet.results.statistics.summaries import Summary
from locodet.results.tables.formats import one_line
from locodet.results.tables.names import Names, metric_name

_STYLE: Any = {
    **PLAIN_TEXT,
    "svg.fonttype": "none",  # the browser's fonts know more scripts
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.hashsalt": "locodet",  # the same runs give the same page
    "axes.grid": True,
    "grid.alpha": 0.25,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
WIDTH = 4.8  # inches, so that it can be read on a phone
# A summary's measures of cost, the better one first, each with its axis's label and unit.
COSTS = {
    "multiply_adds": ("Billions of multiply-adds for a 224x224 image", 1e9),
    "parameters": ("Millions of parameters", 1e6),
}


@contextlib.contextmanager
def plot_style(svg: bool = True) -> Iterator[None]:
    """Set the style of all charts. Only in SVG does a missing glyph deserve no warning."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        if svg:
            warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


class Plots:
    """Draws charts in which each backbone keeps its colour. Use it inside ``plot_style``."""

    def __init__(self, summaries: list[Summary], names: Names) -> None:
        self._names = names
        subjects = dict.fromkeys(summary.subject for summary in summaries)
        self._styles: dict[Subject, dict[str, Any]] = {
            subject: {"color": f"C{index % 10}", "linestyle": ("-", "--", ":")[index // 10 % 3]}
            for index, subject in enumerate(subjects)
        }

    def differences(self, summaries: list[Summary], metric: str) -> bytes:
        axes = _axes(self.height_of_differences(summaries))
        self.draw_differences(axes, summaries, metric)
        return _svg(axes)

    def height_of_differences(self, summaries: list[Summary]) -> float:
        lines = 1 + max(self._label(summary.subject, 28).count("\n") for summary in summaries)
        return 1.1 + (0.12 + 0.18 * lines) * len(summaries)

    def draw_differences(self, axes: Axes, summaries: list[Summary], metric: str) -> None:
        """Draw the differences in ``metric`` of summaries that share a condition."""
        for row, summary in enumerate(summaries):
            gap, colour = summary.differences[metric], self._styles[summary.subject]["color"]
            if gap.interval:
                axes.plot(gap.interval, [row, row], "|-", color=colour)
            axes.plot(gap.value, row, "o", color=colour, mfc=colour if gap.interval else "white")
        axes.axvline(0, color="0.4", linewidth=1)
        axes.set_yticks(
            range(len(summaries)), [self._label(summary.subject, 28) for summary in summaries]
        )
        axes.set(ylim=(len(summaries) - 0.5, -0.5), xlabel=f"Difference in {metric_name(metric)}")

    def against_labels(self, summaries: list[Summary], metric: str) -> bytes:
        curves = defaultdict(list)
        for summary in summaries:
            if found := summary.estimate(metric):
                spread = math.nan if found.sd is None else found.sd
                curves[summary.subject].append((summary.condition.images, found.mean, spread))
        axes, marks = _axes(3 + 0.22 * len(curves)), {}
        for subject, points in curves.items():
            x, y, spread = np.array(sorted(points)).T
            style = self._styles[subject]
            marks[subject] = axes.errorbar(x, y, spread, marker="o", capsize=3, **style)[0]
        sizes = sorted({summary.condition.images for summary in summaries})
        axes.set(xscale="log", xlabel="Labelled images", ylabel=metric_name(metric))
        axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
        axes.minorticks_off()
        return self._with_legend(axes, marks)

    def against_cost(self, summaries: list[Summary], metric: str, cost: str) -> bytes:
        """A point for each backbone. ``cost`` is one of ``COSTS``."""
        axes, marks = _axes(3 + 0.22 * len(summaries)), {}
        label, unit = COSTS[cost]
        for summary, marker in zip(summaries, itertools.cycle("osD^vPX")):  # costs may be equal
            if found := summary.estimate(metric):
                x, colour = getattr(summary, cost) / unit, self._styles[summary.subject]["color"]
                marks[summary.subject] = axes.errorbar(
                    x, found.mean, found.sd, fmt=marker, capsize=3, color=colour
                )[0]
        axes.set(xlabel=label, ylabel=metric_name(metric))
        axes.set_xlim(0, 1.08 * max(getattr(summary, cost) for summary in summaries) / unit)
        return self._with_legend(axes, marks)

    def losses(self, summaries: list[Summary]) -> bytes | None:
        """A curve for each run whose log is there."""
        axes, marks = _axes(3 + 0.22 * len(summaries)), {}
        for summary in summaries:
            for run in summary.runs:
                if points := _logged_losses(run):
                    x, y = thinned(points)
                    style = {**self._styles[summary.subject], "marker": "." if len(x) < 20 else ""}
                    marks[summary.subject] = axes.plot(x, y, linewidth=1, **style)[0]
        axes.set(xlabel="Step", ylabel="Training loss")
        return self._with_legend(axes, marks) if marks else None

    def curves(self, summaries: list[Summary], metric: str) -> bytes | None:
        """A curve for each run that was scored along the way."""
        axes, marks = _axes(3 + 0.22 * len(summaries)), {}
        for summary in summaries:
            for run in summary.runs:
                if points := [(point["step"], point[metric]) for point in run.record.curve or ()]:
                    style = self._styles[summary.subject]
                    marks[summary.subject] = axes.plot(*np.array(points).T, marker=".", **style)[0]
        axes.set(xlabel="Step", ylabel=metric_name(metric))
        return self._with_legend(axes, marks) if marks else None

    def _label(self, subject: Subject, width: int = 56) -> str:
        return textwrap.fill(one_line(self._names.subject(subject)), width)

    def _with_legend(self, axes: Axes, marks: dict[Subject, Any]) -> bytes:
        # With a leading underscore, a label would be hidden.
        labels = [f" {self._label(subject)}" for subject in marks]
        axes.figure.legend(list(marks.values()), labels, loc="outside lower left", frameon=False)
        return _svg(axes)


def _axes(height: float) -> Axes:
    return Figure(figsize=(WIDTH, height), layout="constrained").subplots()


def _svg(axes: Axes) -> bytes:
    figure: Any = axes.figure
    figure.savefig(file := io.BytesIO(), format="svg", metadata={"Date": None})
    return file.getvalue()


def _logged_losses(run: Run) -> list[tuple[float, float]]:
    """Read the loss by step from a run's logs. A later start replaces the steps it repeats."""
    losses = {}
    for file in sorted(run.folder.glob(run.condition.task.loss_logs)):
        for line in file.read_text("utf-8", "replace").splitlines():
            with contextlib.suppress(ValueError, KeyError, TypeError):  # scores, or a cut line
                entry = json.loads(line)
                losses[float(entry["step"])] = float(entry["loss"])
    return sorted(losses.items())
