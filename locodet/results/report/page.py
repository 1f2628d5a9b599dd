"""``loco report``: one HTML page that needs no network."""

import base64
import contextlib
import io
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
from PIL import Image

from locodet import __version__
from locodet.common.errors import UserError
from locodet.common.files import StrPath, write_atomically
from locodet.common.ownership import require_replaceable
from locodet.common.plain_data import as_plain
from locodet.common.progress import say
from locodet.data.drawing import Colour
from locodet.results.comparison.ranking import Ranking
from locodet.results.comparison.ranking_text import pairs_table, ranking_table
from locodet.results.plots.charts import COSTS, Plots, plot_style
from locodet.results.plots.differences import load_compared, panels_of
from locodet.results.records.feature_pictures import read_pictures
from locodet.results.records.predictions import Gallery
from locodet.results.records.runs import Run
from locodet.results.records.tasks import default_metrics, metric_named
from locodet.results.report.opening import about_ranking, about_runs
from locodet.results.statistics.intervals import estimate
from locodet.results.statistics.summaries import Summary, row_order
from locodet.results.tables.formats import Table, one_line
from locodet.results.tables.layout import measured_tables, millions, show_estimate, show_time
from locodet.results.tables.names import Names, metric_name
from locodet.results.tables.table import published

REPORT_MARKER = "<title>locodet report</title>"


def make_report(
    runs: StrPath | Iterable[StrPath],
    out: StrPath,
    *,
    baseline: str | None = None,
    paper: bool = False,
    data_root: StrPath | None = None,
) -> Path:
    """Write tables, plots, predictions and provenance of ``runs`` to the page ``out``.

    ``baseline`` and ``paper`` are as in ``make_table``, but the baseline defaults to simclr, else
    to the first row. ``data_root`` names the data if they have moved since the runs.
    """
    out = Path(out).expanduser()
    if out.suffix.lower() not in (".html", ".htm") or out.is_dir():
        raise UserError(f"{out} must be a file whose name ends in .html.")
    require_replaceable(out, REPORT_MARKER)
    summaries, remarks = load_compared(runs, baseline)
    quoted = [part.table() for part in published(summaries, baseline)] if paper else []
    write_atomically(out, render_report(summaries, remarks, quoted=quoted, data_root=data_root))
    return out


def render_report(
    summaries: list[Summary],
    remarks: list[str],
    *,
    rankings: Sequence[tuple[Ranking, list[Summary]]] = (),
    quoted: Sequence[Table] = (),
    data_root: StrPath | None = None,
) -> str:
    """Make the page. It leaves out each section that has nothing to show.

    Each of the ``rankings`` comes with the summaries of its backbones.
    """
    names = Names(summaries)
    groups = names.by_condition(summaries)
    in_folders = {  # and not those of records that are single files
        name: own
        for name, own in groups.items()
        if all(run.record.fingerprint for summary in own for run in summary.runs)
    }
    plots = Plots(summaries, names)
    with plot_style():
        figures = {
            "differences": _differences(plots, groups),
            "against_cost": _against_cost(plots, groups),
            "against_labels": _against_labels(plots, in_folders),
            "curves": [
                (_about_curves(name, own, names), svg)
                for name, own in groups.items()
                if (svg := plots.curves(own, own[0].condition.task.ranked_by))
            ],
            "losses": [(n, svg) for n, own in in_folders.items() if (svg := plots.losses(own))],
        }
    per_class = [_per_class(name, own, names) for name, own in in_folders.items()]
    in_rows = sorted(summaries, key=lambda summary: row_order(summary.subject))
    drawn = _from_run_folders(in_folders, names, data_root)
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: one_line(value) if type(value) is str else value,
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return environment.from_string(Path(__file__).with_suffix(".html").read_text("utf-8")).render(
        **figures,
        version=__version__,
        tables=measured_tables(in_rows, default_metrics(), 1),
        openings=[about_ranking(*each) for each in rankings]
        or [about_runs(name, own, names) for name, own in groups.items()],
        rankings=[ranking_table(ranking, with_doubts=False) for ranking, _ in rankings],
        pairs=[pairs_table(ranking) for ranking, _ in rankings if len(ranking.pairs) > 1],
        costs=[table for name, own in groups.items() if (table := _costs(name, own, names))],
        by_size=[table for name, own in groups.items() if (table := _by_size(name, own, names))],
        published=quoted,
        remarks=[*remarks, *drawn.faults],
        per_class=[table for table in per_class if len(table.blocks[0][1]) > 1],
        drawn=drawn,
        in_points=all(metric_named(key).bounds == (0, 100) for s in summaries for key in s.values),
        runs=[
            (f"{names.subject(summary.subject)} on {name}, {run.seeds_name}", _provenance(run))
            for name, own in groups.items()
            for summary in own
            for run in summary.runs
        ],
    )


def _differences(plots: Plots, groups: dict[str, list[Summary]]) -> list[tuple[str, bytes]]:
    return [
        (
            f"{name}: {metric_name(panel.metric)} minus that of {panel.summaries[0].baseline}. "
            f"{panel.explanation()}",
            plots.differences(panel.summaries, panel.metric),
        )
        for name, summaries in groups.items()
        for panel in panels_of(summaries)
    ]


def _against_cost(plots: Plots, groups: dict[str, list[Summary]]) -> list[tuple[str, bytes]]:
    """Plot each benchmark's score against multiply-adds or, if a record lacks those, parameters."""
    figures = []
    for name, summaries in groups.items():
        metric = summaries[0].condition.task.ranked_by
        scored = [summary for summary in summaries if metric in summary.values]
        for cost in COSTS:
            costs = {getattr(summary, cost) for summary in scored}
            if len(costs) > 1 and all(costs):
                caption = (
                    f"{name}. The cost is the backbone's alone, without neck or heads. Bars are "
                    "standard deviations."
                )
                figures.append((caption, plots.against_cost(scored, metric, cost)))
                break
    return figures


def _against_labels(plots: Plots, groups: dict[str, list[Summary]]) -> list[tuple[str, bytes]]:
    """Plot scores against labels, for benchmarks with one validation set and kind of training."""
    series = defaultdict(list)
    for name, summaries in groups.items():
        condition = summaries[0].condition
        series[condition.task, condition.tuned, dict(condition.hashes)["validation data"]].append(
            name
        )
    figures = []
    for (task, *_), members in series.items():
        if 1 < len(members) == len({groups[name][0].condition.images for name in members}):
            summaries = [summary for name in members for summary in groups[name]]
            caption = (
                f"{', '.join(members)}. Each size has its own protocol, named under the tables. "
                "Bars are standard deviations."
            )
            figures += [
                (caption, plots.against_labels(summaries, metric)) for metric in task.resampled
            ]
    return figures


def _about_curves(name: str, summaries: list[Summary], names: Names) -> str:
    gains = [(names.subject(own.subject), own.late_gain()) for own in summaries]
    rising = [f"{backbone} (+{gain:.1f})" for backbone, gain in gains if gain]
    remark = "Between its last two points, no score gained more than a little."
    if rising:
        remark = (
            f"Still rising between the last two points: {', '.join(rising)}. Longer training may "
            "change the gaps."
        )
    return f"{name}. The last point of each run is its result. {remark}"


def _costs(name: str, summaries: list[Summary], names: Names) -> Table | None:
    if not any(summary.timing for summary in summaries):
        return None
    rows = [
        [
            names.subject(own.subject),
            millions(own.parameters) if own.parameters else "-",
            f"{own.multiply_adds / 1e9:.2f} G" if own.multiply_adds else "-",
            *([show_time(own.timing.seconds), own.timing.hardware] if own.timing else ["-", "-"]),
        ]
        for own in summaries
    ]
    note = (
        "Parameters and multiply-adds are the backbone's, for a 224x224 image. The time is that of "
        "the whole model, from a validation image's file to its prediction, without stored "
        "features. It was measured on three images, one at a time, and is the fastest run's. A "
        "detector takes longer if it reports more objects."
    )
    columns = ["Parameters", "Multiply-adds", "Time for an image", "Measured on"]
    return Table(name, ["Backbone"], [("", columns)], [("", rows)], [note])


def _by_size(name: str, summaries: list[Summary], names: Names) -> Table | None:
    metrics = summaries[0].condition.task.by_size
    if not metrics:
        return None
    rows = [
        [names.subject(own.subject), *(show_estimate(own.estimate(key), 1) for key in metrics)]
        for own in summaries
    ]
    note = (
        "Small objects have an area below 32x32 pixels of the original image, and large ones above "
        "96x96. A dash marks a size without validation objects."
    )
    return Table(name, ["Backbone"], [("", [*map(metric_name, metrics)])], [("", rows)], [note])


def _per_class(name: str, summaries: list[Summary], names: Names) -> Table:
    def mean(summary: Summary, metric: str, label: str) -> str:
        found = [run.record.per_class[metric].get(label) for run in summary.runs]
        values = [value for value in found if value is not None]
        return f"{estimate(values).mean:.1f}" if values == found else "-"

    metrics = list(summaries[0].condition.task.resampled)
    rows = [
        [label, *(mean(summary, metric, label) for summary in summaries for metric in metrics)]
        for label in summaries[0].runs[0].record.per_class.get(metrics[0], ())
    ]
    groups = [
        (names.subject(summary.subject), [*map(metric_name, metrics)]) for summary in summaries
    ]
    note = "Means over runs. A dash marks a class that a run had nothing to score in."
    return Table(name, ["Class"], groups, [("", rows)], [note])


@dataclass(frozen=True)
class Panel:
    title: str
    kind: str  # "jpeg", or "png" for a picture whose few pixels are shown as blocks
    content: bytes


@dataclass(frozen=True)
class Sheet:
    name: str  # of the benchmark
    rows: list[list[Panel]]  # for each image
    legend: list[tuple[str, Colour]] = field(default_factory=list)


@dataclass
class _Drawn:
    """The sections that need more of a run than its record."""

    errors: list[Table] = field(default_factory=list)
    predictions: list[Sheet] = field(default_factory=list)
    features: list[Sheet] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    @contextlib.contextmanager
    def or_without(self, part: str) -> Iterator[None]:
        """Records travel without their folders and data, so a lack is only reported."""
        try:
            yield
        except UserError as error:
            self.faults.append(f"No {part}: {error}")
            say(f"Warning: the report has no {part}: {error}")


def _from_run_folders(
    groups: dict[str, list[Summary]], names: Names, root: StrPath | None
) -> _Drawn:
    """Draw each row's first run."""
    drawn = _Drawn()
    for name, summaries in groups.items():
        shown = [summary.runs[0] for summary in summaries]
        runs = [
            (f"{names.subject(summary.subject)}, {run.seeds_name}", run)
            for summary, run in zip(summaries, shown, strict=True)
        ]
        predictions = None
        with drawn.or_without(f"predictions for {name}"):
            predictions = shown[0].condition.task.predictions(shown[0], root)
            drawn.predictions += [_prediction_sheet(name, g) for g in predictions.galleries(runs)]
        with drawn.or_without(f"errors by kind for {name}"):
            if predictions and (table := predictions.error_table(name, runs)):
                drawn.errors.append(table)
        with drawn.or_without(f"features for {name}"):
            if sheet := _feature_sheet(name, runs):
                drawn.features.append(sheet)
    return drawn


def _provenance(run: Run) -> list[tuple[str, str]]:
    """Where a run's figures came from."""
    record = as_plain(run.record)
    lines = [
        ("record", str(run.path)),
        ("protocol", run.condition.protocol),
        ("departures", "; ".join(run.condition.departures) or "none"),
    ]
    parts = ["metrics", "backbone", "annotations", "choices", "training", "versions", "hardware"]
    parts += ["fingerprint", "parameters", "multiply_adds"]
    return lines + [(key, _text(record[key])) for key in parts if record.get(key)]


def _text(value: Any, nested: bool = False) -> str:
    if isinstance(value, dict):
        text = ", ".join(f"{key}: {_text(item, nested=True)}" for key, item in value.items())
        return f"({text})" if nested else text
    return f"{value:.6g}" if isinstance(value, float) else "none" if value is None else str(value)


def _prediction_sheet(name: str, gallery: Gallery) -> Sheet:
    rows = []
    for images, captions in zip(gallery.rows, gallery.captions, strict=True):
        panels = zip(gallery.titles, captions, images, strict=True)
        rows.append([_panel(f"{title}: {text}", "jpeg", image) for title, text, image in panels])
    return Sheet(f"{name}: {gallery.heading.lower()}", rows, gallery.legend)


def _feature_sheet(name: str, runs: list[tuple[str, Run]]) -> Sheet | None:
    """Show each photo beside its features, for those of the titled ``runs`` that drew them."""
    rows: list[list[Panel]] = []
    for title, run in runs:
        for number, (photo, features) in enumerate(read_pictures(run.folder)):
            if number == len(rows):
                rows.append([_panel("Photo", "jpeg", photo)])
            rows[number].append(_panel(title, "png", features))
    return Sheet(name, rows) if rows else None


def _panel(title: str, kind: str, image: Image.Image) -> Panel:
    image.save(file := io.BytesIO(), kind, quality=85)
    return Panel(title, kind, file.getvalue())
