"""A table with one row for each run."""

import json
import os
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from locodet.results._formats import FORMATS, Table
from locodet.results._record import HEADLINE_METRICS, find_runs, read_result
from pretrain import UserError
from pretrain._errors import first_few, suggest
from pretrain._files import StrPath

_LABELS = {
    "method": "Method",
    "arch": "Backbone",
    "pretrain_epochs": "Epochs",
    "protocol": "Protocol",
    "dataset": "Data",
    "split": "Split",
    "seed": "Seed",
}
_METRICS = dict(zip(HEADLINE_METRICS, ("Box AP", "Box AP50", "Mask AP", "Mask AP50"), strict=True))


def make_table(runs: StrPath | Iterable[StrPath], format: str = "md") -> str:
    """The results in or below the folders ``runs``, as "md", "latex", "csv" or "json".

    Nothing is averaged. A run that departs from its protocol carries a note that says how, and an
    unfinished run has a row without figures.
    """
    if format not in FORMATS:
        raise UserError(f"There is no table format {format!r}. {suggest(format, FORMATS)}")
    finished, unfinished = find_runs([runs] if isinstance(runs, str | os.PathLike) else runs)
    if not finished:
        raise UserError(f"No run has finished. Started: {first_few(unfinished) or 'none'}.")
    records = [read_result(path) for path in finished]
    metrics = dict(_METRICS)
    if any("cityscapes_mask_ap" in record["metrics"] for record in records):
        metrics["cityscapes_mask_ap"] = "Official mask AP"
    rows = [
        {
            **{key: record[key] for key in _LABELS},
            **{key: _float(record["metrics"].get(key)) for key in metrics},
            "note": note,
        }
        for record, note in zip(records, _notes(records), strict=True)
    ]
    rows.sort(key=lambda row: [row[key] for key in ("protocol", "dataset", "arch", "method")])
    empty = dict.fromkeys([*_LABELS, *metrics])
    rows += [{**empty, "note": f"Unfinished or failed: {folder}"} for folder in unfinished]
    return FORMATS[format](Table({**_LABELS, **metrics}, rows))


def _notes(records: list[dict[str, Any]]) -> list[str]:
    """Whatever makes a row less comparable with its neighbours than its labels suggest."""
    variants = defaultdict(set)
    for record in records:
        for kind, group, value in _identities(record):
            variants[kind, group].add(value)
    notes = []
    for record in records:
        parts = [
            f"{item['setting']} = {_show(item['run'])} (protocol: {_show(item['protocol'])})"
            for item in record["departures"]
        ]
        parts += [f"Warning: {text}" for text in record["backbone"].get("warnings", [])]
        parts += [
            f"{kind} {value[:8]}"
            for kind, group, value in _identities(record)
            if len(variants[kind, group]) > 1
        ]
        notes.append("; ".join(parts))
    return notes


def _identities(record: dict[str, Any]) -> list[tuple[str, Any, str]]:
    """Hashes that equal labels imply to be equal: (what, the labels, the hash)."""
    train, val = (record["annotations"][role] for role in ("train", "val"))
    split = (record["dataset"], record["split"])
    # Each seed has a random backbone of its own.
    seed = record["seed"] if record["method"] == "random" else None
    backbone = (record["method"], record["arch"], record["pretrain_epochs"], seed)
    protocol = (record["protocol"], json.dumps(record["departures"]))
    return [
        ("backbone", backbone, record["backbone"]["sha256"]),
        ("validation annotations", record["dataset"], val["sha256"]),
        ("validation images", val["sha256"], val["image_fingerprint"]),
        ("training annotations", split, train["sha256"]),
        ("training images", train["sha256"], train["image_fingerprint"]),
        ("settings", protocol, record["settings_sha256"]),
    ]


def _float(value: Any) -> float | None:
    return None if value is None else float(value)


def _show(value: Any) -> str:
    return "not set" if value is None else str(value)
