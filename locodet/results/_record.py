"""``result.json``. docs/file-formats.md describes it."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from locodet._json_files import read_json, write_json
from pretrain import UserError
from pretrain._files import StrPath, check_format_version

RESULT = "result.json"
CONFIG = "resolved_config.py"  # a run writes this first, and RESULT last
HEADLINE_METRICS = ("bbox_ap", "bbox_ap50", "mask_ap", "mask_ap50")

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
}


def write_result(folder: Path, record: dict[str, Any]) -> None:
    leading = {key: record[key] for key in _FIELDS}
    write_json(folder / RESULT, {"format_version": _VERSION, **leading, **record}, indent=2)


def read_result(run: StrPath) -> dict[str, Any]:
    """The checked record of a run, given its folder or its ``result.json``."""
    path = Path(run, RESULT) if Path(run).is_dir() else Path(run)
    record = read_json(path)
    if not isinstance(record, dict):
        raise UserError(f"{path} is not a result record.")
    check_format_version(record, _VERSION, path)
    for key, kind in _FIELDS.items():
        if key not in record or not isinstance(record[key], kind):
            raise UserError(f"{path} is damaged: {key} is missing or has the wrong type.")
    for key in HEADLINE_METRICS:
        value = record["metrics"].get(key)
        if type(value) not in (int, float) or not 0 <= value <= 100:
            raise UserError(f"{path} is damaged: {key} is {value!r}, not an AP from 0 to 100.")
    hashed = [(record["backbone"], "sha256")]
    for role in ("train", "val"):
        hashed += [
            (record["annotations"].get(role), key) for key in ("sha256", "image_fingerprint")
        ]
    if not all(isinstance(part, dict) and isinstance(part.get(key), str) for part, key in hashed):
        raise UserError(f"{path} is damaged: it has no hash of the backbone or of the data.")
    for departure in record["departures"]:
        if not isinstance(departure, dict) or not {"setting", "protocol", "run"} <= {*departure}:
            raise UserError(f"{path} is damaged: {departure!r} is not a departure.")
    return record


def find_runs(places: Iterable[StrPath]) -> tuple[list[Path], list[Path]]:
    """The records at or below ``places``, each once, and the unfinished runs' folders."""
    finished: dict[Path, Path] = {}
    unfinished: dict[Path, Path] = {}
    for place in map(Path, places):
        if not place.exists():
            raise UserError(f"{place} does not exist.")
        records = [place] if place.is_file() else []
        started = []
        for parent, folders, files in os.walk(place, followlinks=True):
            folders.sort()
            if RESULT in files:
                records.append(Path(parent, RESULT))
            elif CONFIG in files:
                started.append(Path(parent))
        if not records and not started:
            raise UserError(f"There is no run in or below {place}.")
        finished.update({path.resolve(): path for path in records})
        unfinished.update({path.resolve(): path for path in started})
    return list(finished.values()), list(unfinished.values())
