"""Finding run folders, and records that are files of their own."""

import os
from collections.abc import Iterable
from pathlib import Path

from locodet.common.errors import UserError, first_few
from locodet.common.files import StrPath
from locodet.common.folders import walk_visible
from locodet.results.records.result import CONFIG, FAILURE, RESULT, SETTINGS, SWEEP_LOG, has_started
from locodet.results.records.tasks import all_tasks

_MOST_RECORD_BYTES = 100_000


def find_records(places: StrPath | Iterable[StrPath]) -> tuple[list[Path], list[str]]:
    """The records at or below ``places``, each once, and a remark wherever one is lacking."""
    finished: dict[Path, Path] = {}
    unfinished: dict[Path, Path] = {}
    empty = []
    for named in [places] if isinstance(places, str | os.PathLike) else places:
        place = Path(named).expanduser()
        if not place.exists():
            raise UserError(f"{place} does not exist.")
        records: list[Path] = []
        started: list[Path] = []
        if place.is_dir():
            records, started = _below(place)
        elif place.suffix.lower() == ".json":
            records = [place]
        if not records and not started:
            empty.append(place)
        finished.update({path.resolve(): path for path in records})
        unfinished.update({path.resolve(): path for path in started})
    remarks = [_why_unfinished(folder) for folder in unfinished.values()]
    if empty and not finished and not unfinished:
        raise UserError(f"There is no run in or below {first_few(empty)}.")
    return list(finished.values()), remarks + [f"There is no run in {place}." for place in empty]


def _why_unfinished(folder: Path) -> str:
    if (folder / FAILURE).is_file():
        return f"Failed: {folder}. {(folder / FAILURE).read_text('utf-8', 'replace').strip()}"
    return f"{'Unfinished or failed' if has_started(folder) else 'Not started'}: {folder}"


def _below(place: Path) -> tuple[list[Path], list[Path]]:
    """The records below a folder, and the folders of runs that have none yet."""
    records, started = [], []
    for parent, files in walk_visible(place, "runs"):  # a sweep hides its superseded runs
        if RESULT in files:
            records.append(Path(parent, RESULT))
        elif {CONFIG, SETTINGS, SWEEP_LOG} & {*files}:
            started.append(parent)
        else:
            paths = (Path(parent, name) for name in sorted(files) if name.endswith(".json"))
            records += filter(_is_record, paths)
    return records, started


def _is_record(path: Path) -> bool:
    """Whether a file is a record. It is not parsed, so a damaged one is found too."""
    if not path.is_file() or path.stat().st_size >= _MOST_RECORD_BYTES:
        return False
    text = path.read_bytes().replace(b"\0", b"")
    return any(f'"{task.file_format}"'.encode() in text for task in all_tasks() if task.file_format)
