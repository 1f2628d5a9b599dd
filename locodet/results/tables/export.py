"""Summaries for programs, unrounded, as CSV or JSON."""

import csv
import io
import json
import re
from collections.abc import Sequence
from typing import Any

from locodet.results.statistics.baselines import RECIPES_UNKNOWN
from locodet.results.statistics.summaries import Summary
from locodet.results.tables.names import Names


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
