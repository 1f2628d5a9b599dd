"""``loco table``: measured and published figures, for reading or unrounded for programs."""

import csv
import io
import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from locodet.common.errors import UserError, first_few, suggest
from locodet.common.files import StrPath
from locodet.results.records.pooling import load_runs
from locodet.results.records.runs import Condition, Seeds, Subject
from locodet.results.records.tasks import all_tasks, default_metrics
from locodet.results.statistics.baselines import (
    RECIPES_UNKNOWN,
    add_differences,
    find_baseline,
    find_method,
)
from locodet.results.statistics.summaries import Summary, summarise
from locodet.results.tables.formats import Table, latex, markdown
from locodet.results.tables.layout import arrange, measured_tables
from locodet.results.tables.names import Names

FORMATS = ("md", "latex", "csv", "json")


def make_table(
    runs: StrPath | Iterable[StrPath] = (),
    format: str = "md",
    *,
    baseline: str | None = None,
    paper: bool = False,
    metrics: Sequence[str] | None = None,
    decimals: int = 1,
) -> str:
    """The runs and other records in or below ``runs``, as "md", "latex", "csv" or "json".

    Runs that differ only in their seeds are averaged. ``baseline`` names the method to subtract,
    or one row, as in "simclr, resnet18". ``paper`` adds the published figures. ``metrics`` are keys
    of a record's ``metrics``. CSV and JSON have them all by default, and ignore ``decimals``.
    """
    if format not in FORMATS:
        raise UserError(f"There is no table format {format!r}. {suggest(format, FORMATS)}")
    if not 0 <= decimals <= 10:
        raise UserError(f"The number of decimals must be from 0 to 10, not {decimals}.")
    summaries, remarks = load_summaries(runs, baseline)
    if not summaries and not paper:
        raise UserError("Name the folders of some runs, or pass --paper.")
    require_metrics(metrics or (), summaries)
    quoted = published(summaries, baseline) if paper else []
    if baseline is not None and not summaries:
        subjects = {summary.subject for part in quoted for summary in part.summaries}
        if not find_baseline(baseline, subjects).is_method:
            raise UserError("The paper's tables take a method as their baseline, not one row.")

    if format in ("md", "latex"):
        tables = measured_tables(summaries, metrics or default_metrics(), decimals)
        write = markdown if format == "md" else latex
        return write([*tables, *(part.table() for part in quoted)], remarks)
    rows = export_rows(summaries, metrics, "measured")
    for part in quoted:
        rows += export_rows(part.summaries, None, part.source)
    return (as_csv if format == "csv" else as_json)(rows, remarks)


def require_metrics(metrics: Sequence[str], summaries: list[Summary]) -> None:
    known = {metric for summary in summaries for metric in summary.values}
    for metric in metrics:
        if metric not in known:
            raise UserError(f"No run has the metric {metric!r}. {suggest(metric, known)}")


def load_summaries(
    runs: StrPath | Iterable[StrPath], baseline: str | None
) -> tuple[list[Summary], list[str]]:
    """Read and pool the runs. Also returns a remark on each run that is left out."""
    finished, remarks = load_runs(runs)
    if remarks and not finished:
        raise UserError(f"No run has finished. {first_few(remarks)}")
    summaries = summarise(finished)
    if summaries and baseline is not None:
        add_differences(summaries, baseline)
    return summaries, remarks


def export_rows(
    summaries: list[Summary], metrics: Sequence[str] | None, source: str
) -> list[dict[str, Any]]:
    """Make a flat row of each summary. With ``metrics`` of None, it has all that the records do."""
    names, rows = Names(summaries), []
    for summary in summaries:
        subject, condition = summary.subject, summary.condition
        row: dict[str, Any] = {
            "source": source,
            "method": names.method(subject),
            "arch": subject.arch,
            "pretrain_epochs": subject.epochs,
            "benchmark": names.condition(condition) if summary.runs else condition.dataset,
            "protocol": condition.protocol,
            "dataset": condition.dataset,
            "training_images": condition.images or None,
            "n": len(summary.runs) or None,
            "seeds": ", ".join(run.seeds_name for run in summary.runs),
            "missing": len(summary.missing),
            "baseline": summary.baseline,
        }
        for metric in metrics or sorted(summary.values):
            if found := summary.estimate(metric):
                row.update({metric: found.mean, f"{metric}_sd": found.sd})
            if gap := summary.differences.get(metric):
                low, high = gap.interval or (None, None)
                row.update(
                    {
                        f"{metric}_diff": gap.value,
                        f"{metric}_diff_low": low,
                        f"{metric}_diff_high": high,
                    }
                )
                if gap.paired_means:
                    own, base = gap.paired_means
                    row.update({f"{metric}_paired": own, f"{metric}_paired_baseline": base})
                row["interval_covers"] = row.get("interval_covers") or summary.coverage(metric)
        row.update(parameters=summary.parameters, neck=summary.neck)
        row.update(
            unfinished=subject.unfinished, checkpoints=len(summary.pretraining_seeds) or None
        )
        used = [run.record.training.images_trained_on for run in summary.runs]
        row["images_trained_on"] = min(filter(None, used), default=None)
        notes = [names.describe(condition)] if summary.runs else []
        notes += summary.notes
        if summary.recipes_unknown:
            notes.append(RECIPES_UNKNOWN)
        row.update(note=" ".join(notes), runs=[str(run.path) for run in summary.runs])
        rows.append(row)
    return rows


def as_json(rows: list[dict[str, Any]], remarks: list[str]) -> str:
    return json.dumps({"rows": rows, "left_out": remarks}, indent=2) + "\n"


def as_csv(rows: list[dict[str, Any]], remarks: list[str]) -> str:
    def inert(value: Any) -> Any:  # a spreadsheet would run these as formulas
        return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]", value) else value

    rows = [*rows, *({"source": "left out", "note": remark} for remark in remarks)]
    columns = [
        key for key in {key: None for row in rows for key in row} if key not in ("note", "runs")
    ]
    text = io.StringIO()
    writer = csv.DictWriter(text, [*columns, "note"], extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: inert(value) for key, value in row.items()} for row in rows)
    return text.getvalue()


@dataclass(frozen=True)
class Published:
    source: str
    note: str
    summaries: list[Summary]

    def table(self) -> Table:
        shown = {summary.condition: summary.condition.dataset for summary in self.summaries}
        title = f"{self.source[0].upper()}{self.source[1:]}"
        notes = [f"These figures were not measured here. {self.note}"]
        return arrange(
            title, self.summaries, shown, Names(self.summaries), default_metrics(), 1, notes
        )


def published(measured: list[Summary], baseline: str | None) -> list[Published]:
    """The paper's tables for the tasks that were ``measured``, or all of them if none was."""
    tasks = {summary.condition.task for summary in measured} or all_tasks()
    tables = {table.number: (task, table) for task in tasks for table in task.paper}
    found = []
    for number, (task, table) in sorted(tables.items()):
        summaries = []
        for method, arch, epochs, *figures in table.rows:
            for name, protocol in table.protocols.items():
                condition = Condition(task, protocol, name)
                values = {metric: {Seeds(None, 0): figures.pop(0)} for metric in table.metrics}
                summaries.append(Summary(Subject(method, arch, epochs), condition, values))
        if method := find_method(baseline or "simclr", {row[0] for row in table.rows}):
            add_differences(summaries, method)
        source = f"published in Table {number} of Xiong et al. (2020)"
        found.append(Published(source, table.note, summaries))
    return found
