"""``evaluated.json``: what a run was scored on, so that its predictions can be used again."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from locodet.common.errors import UserError
from locodet.common.files import StrPath, check_format_version, sha256_of
from locodet.common.json_files import read_json, write_json
from locodet.data.annotations import Annotations, read_annotations
from locodet.data.checks.dataset import MAX_DETECTIONS
from locodet.data.checks.images import with_found_images
from locodet.data.fields import Id
from locodet.data.reading import Reading
from locodet.results.records.result import RUN_TASKS
from locodet.results.records.tasks import Task, task_of

PREDICTIONS = "predictions"  # followed by .bbox.json and .segm.json

_FILE = "evaluated.json"
_VERSION = 1


@dataclass(frozen=True)
class Evaluated:
    truth: Annotations
    image_folder: Path
    image_ids: list[Id]
    task: Task
    reading: Reading
    max_detections: int


def write_evaluated(folder: Path, data_root: str, image_ids: list[Id]) -> None:
    content = {"format_version": _VERSION, "data_root": data_root, "image_ids": image_ids}
    write_json(folder / _FILE, content)


def read_evaluated(folder: Path, record: dict[str, Any], data_root: StrPath | None) -> Evaluated:
    """The validation data of the run in ``folder``. Give ``data_root`` if they have moved."""
    content = read_json(folder / _FILE)
    if not isinstance(content, dict) or not isinstance(content.get("image_ids"), list):
        raise UserError(f"{folder / _FILE} is damaged: it lists no images.")
    check_format_version(content, _VERSION, folder / _FILE)
    root = Path(data_root or str(content.get("data_root"))).expanduser()
    val = record["annotations"]["val"]
    file = root / val["file"]
    if not file.is_file():
        raise UserError(f"{folder} was scored on {file}, which is not there. Pass --data-root.")
    if sha256_of(file) != val["sha256"]:
        raise UserError(f"{file} is not the file that {folder} was scored on: its hash differs.")
    settings, image_folder = record.get("settings", {}), root / val["image_folder"]
    reading = Reading.of_settings(settings)
    return Evaluated(
        with_found_images(read_annotations(file, masks=False, reading=reading), image_folder),
        image_folder,
        content["image_ids"],
        task_of(record, folder, RUN_TASKS),
        reading,
        settings.get("val_evaluator.max_detections", MAX_DETECTIONS),
    )
