"""The files of a run's folder, and reading and writing its ``result.json``."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from locodet.common.errors import UserError
from locodet.common.files import StrPath, check_format_version
from locodet.common.json_files import read_json, write_json
from locodet.common.ownership import format_marker, has_marker, refuse_foreign
from locodet.common.plain_data import as_plain, from_plain
from locodet.results.records.record import RunRecord
from locodet.results.records.runs import Run
from locodet.results.records.tasks import Task, all_tasks, metric_named, task_named

RESULT = "result.json"
RANKING_FIGURES = "ranking.json"  # in a ranking's folder
CONFIG = "resolved_config.py"  # a run writes this or SETTINGS first, and RESULT last
SETTINGS = "resolved_settings.json"
CHECKPOINT = "last.pth"
CONVERTED_BACKBONE = "converted_backbone.pth"
DETECTOR_FORMAT = "loco-detector-checkpoint"
LOSSES = "losses.jsonl"
PREDICTIONS = "predictions"  # a folder, or the start of files' names
PROGRESS = ".progress"  # of an unfinished run
SWEEP_LOG = "sweep.log"  # a sweep starts this for every run that it plans
FAILURE = "failure.txt"  # and says here why one failed

CONFIG_MARKER = r"experiment_name = 'run_[0-9a-f]{8}'|\A\Z"  # empty, if a kill cut it short
_SETTINGS_MARKER = r'\A\{\s*"protocol": .*\s*"data_root": .*\s*"settings": '
# What a run writes once it has begun, and before that, with the marker of each.
_LATER_FILES: tuple[str, ...] = (
    CONFIG,
    SETTINGS,
    LOSSES,
    "curve.json",
    "evaluated.json",
    "areas.json",
)
_LATER_FILES += ("image_scores.json", "predictions.*.json", "predictions/*", "features/[0-9].*")
_LATER_FILES += ("examples/[0-9].*",)
_FIRST_FILES = {
    CONVERTED_BACKBONE: "loco-backbone",
    "random_backbone.pth": "loco-backbone",
    "n[0-9]*_seed[0-9]*.json": format_marker("loco-split"),
}

_VERSION = 1
_LEADING = ("task", "method", "arch", "pretrain_epochs", "protocol", "dataset", "seed", "metrics")


def has_started(folder: Path) -> bool:
    return (folder / CONFIG).exists() or (folder / SETTINGS).exists()


def require_no_foreign_files(folder: Path) -> None:
    """For a folder without a checkpoint: raise if a run would replace files that no run wrote."""
    foreign = [
        path
        for pattern, marker in _FIRST_FILES.items()
        for path in folder.glob(pattern)
        if not has_marker(path, marker)
    ]
    markers = {CONFIG: CONFIG_MARKER, SETTINGS: _SETTINGS_MARKER}
    if not any(has_marker(folder / name, marker) for name, marker in markers.items()):
        foreign += [path for pattern in _LATER_FILES for path in folder.glob(pattern)]
    refuse_foreign(folder, [path.relative_to(folder) for path in foreign], "--work-dir")


class Progress(NamedTuple):
    share: float  # of the run's training, from 0 to 1
    storing_seconds: float  # spent on features that the backbone's other runs will find stored


def write_progress(folder: Path, progress: Progress) -> None:
    with suppress(OSError):  # an estimate is not worth a run
        (folder / PROGRESS).write_text(f"{progress.share} {progress.storing_seconds:.1f}\n")


def read_progress(folder: Path) -> Progress | None:
    """None if the run has not started, has finished, or is writing the file just now."""
    try:
        share, storing_seconds = (folder / PROGRESS).read_text().split()
        return Progress(float(share), float(storing_seconds))
    except (OSError, ValueError):
        return None


def write_result(folder: Path, record: RunRecord, added_meta: Mapping[str, object]) -> None:
    """Mark a run as finished. ``added_meta`` is the user's own keys of the backbone file."""
    content = as_plain(record)
    own = {key: value for key, value in added_meta.items() if key not in vars(record.backbone)}
    content["backbone"].update(own)
    leading = {key: content[key] for key in _LEADING}
    write_json(folder / RESULT, {"format_version": _VERSION, **leading, **content}, indent=2)


def read_result(run: StrPath) -> dict[str, Any]:
    """The checked record of a run, given its folder or its ``result.json``."""
    path = Path(run, RESULT) if Path(run).is_dir() else Path(run)
    content = read_json(path)
    with _as_damage(path):
        task, _ = _parse_result(content, path)
    return {**content, "task": task.name}


def read_run(path: Path) -> Run:
    """Read a ``result.json``, or a record that is a file of its own."""
    content = read_json(path)
    stated = content.get("format") if isinstance(content, dict) else None
    with _as_damage(path):
        for task in all_tasks():
            if stated and stated == task.file_format:
                record = task.read_file(content, path)
                break
        else:
            task, record = _parse_result(content, path)
        check_bounds(record)
        run = task.place(path, record)
        if run.pretraining and {type(run.pretraining.seed), type(run.pretraining.images)} != {int}:
            raise ValueError("a seed or a count is not a whole number")
    return run


def _parse_result(content: object, path: Path) -> tuple[Task, RunRecord]:
    if not isinstance(content, dict):
        raise UserError(f"{path} is not a result record.")
    check_format_version(content, _VERSION, path)
    task = task_named(content.get("task"), path)
    if isinstance(content.get("backbone"), dict):
        content = {**content, "backbone": readable_backbone(content["backbone"])}
    record = task.complete(from_plain(RunRecord, content))
    check_record(record, task)
    return task, record


def readable_backbone(stated: Mapping[str, object]) -> dict[str, object]:
    """Complete a record's ``backbone``, of which a table needs only the hashes.

    Up to 1573f36, a user's own key of ``meta`` could also stand in the place of one of ours.
    """
    bare: dict[str, object] = {"arch": {}, "mean": [], "std": [], "assumed": []}
    bare.update(channel_order="", method="", epochs=None)
    ours = {"image_size": int, "features": dict, "origin": dict, "file": str}
    return {**bare, **{k: v for k, v in stated.items() if isinstance(v, ours.get(k, object))}}


def check_record(record: RunRecord, task: Task) -> None:
    """Raise ``ValueError`` unless the record has all that its task requires."""
    if not {"train", "val"} <= {*record.annotations}:
        raise ValueError("it has no hash of the data")
    for key in (task.ranked_by, *task.resampled, *task.required, *task.baselines):
        if record.metrics.get(key) is None:
            raise ValueError(f"it has no {key}")
    for key in task.resampled:
        if record.classes and key not in record.per_class:
            raise ValueError(f"it has no {key} by class")
    check_bounds(record)


def check_bounds(record: RunRecord) -> None:
    for key, value in record.metrics.items():
        low, high = metric_named(key).bounds
        if value is not None and not low <= value <= high:
            raise ValueError(f"{key} is {value:g}, not a figure from {low:g} to {high:g}")


@contextmanager
def _as_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise UserError(f"{path} is damaged: {cause}.") from error
