"""``result.json``. docs/file-formats.md describes it."""

from pathlib import Path
from typing import Any

from locodet.common.errors import UserError
from locodet.common.files import StrPath, check_format_version
from locodet.common.json_files import read_json, write_json
from locodet.results.records.tasks import BOXES, MASKS, SEMANTIC, task_of

RESULT = "result.json"
CONFIG = "resolved_config.py"  # a run writes this first, and RESULT last
SETTINGS = "resolved_settings.json"  # a segmentation probe writes this in its place
CHECKPOINT = "last.pth"
LOSSES = "losses.jsonl"  # of a segmentation probe
SWEEP_LOG = "sweep.log"  # a sweep starts this for every run that it plans
FAILURE = "failure.txt"  # and says here why one failed
RUN_TASKS = (MASKS, BOXES, SEMANTIC)  # that a run folder can hold

_VERSION = 1
_FIELDS: dict[str, Any] = {
    "method": str,
    "arch": str,
    "pretrain_epochs": int | None,
    "protocol": str,
    "dataset": str,
    "split": str,
    "seed": int,
    "metrics": dict,
    "departures": list,
    "backbone": dict,
    "annotations": dict,
    "settings_sha256": str,
    "fingerprint": str,
    "training": dict,
}
_FIGURE_TYPES = {int, float, type(None)}


def has_started(folder: Path) -> bool:
    return (folder / CONFIG).exists() or (folder / SETTINGS).exists()


def write_result(folder: Path, record: dict[str, Any]) -> None:
    leading = {key: record[key] for key in ("task", *_FIELDS)}
    write_json(folder / RESULT, {"format_version": _VERSION, **leading, **record}, indent=2)


def read_result(run: StrPath) -> dict[str, Any]:
    """The checked record of a run, given its folder or its ``result.json``."""
    path = Path(run, RESULT) if Path(run).is_dir() else Path(run)
    return check_result(read_json(path), path)


def check_result(record: Any, path: Path) -> dict[str, Any]:
    """Raise unless a parsed ``result.json`` is whole. Returns it, with its ``task`` filled in."""
    if not isinstance(record, dict):
        raise UserError(f"{path} is not a result record.")
    check_format_version(record, _VERSION, path)
    task = task_of(record, path, RUN_TASKS)
    for key, kind in _FIELDS.items():
        if key not in record or not isinstance(record[key], kind):
            raise UserError(f"{path} is damaged: {key} is missing or has the wrong type.")
    for key in task.headline_metrics:
        value = record["metrics"].get(key)
        if type(value) not in (int, float) or not 0 <= value <= 100:
            raise UserError(f"{path} is damaged: {key} is {value!r}, not a figure from 0 to 100.")
    hashed = [(record["backbone"], "sha256")]
    for role in ("train", "val"):
        hashed += [
            (record["annotations"].get(role), key) for key in ("sha256", "image_fingerprint")
        ]
    if not all(isinstance(part, dict) and isinstance(part.get(key), str) for part, key in hashed):
        raise UserError(f"{path} is damaged: it has no hash of the backbone or of the data.")
    per_class = record.get("per_class")
    for key in task.by_class:
        values = per_class.get(key) if isinstance(per_class, dict) else None
        if not isinstance(values, dict) or not {*map(type, values.values())} <= _FIGURE_TYPES:
            raise UserError(f"{path} is damaged: it has no {key} by class.")
    for departure in record["departures"]:
        if not isinstance(departure, dict) or not {"setting", "protocol", "run"} <= {*departure}:
            raise UserError(f"{path} is damaged: {departure!r} is not a departure.")
    return {**record, "task": task.name}
