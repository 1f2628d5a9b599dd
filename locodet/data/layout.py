"""Finding the training and validation splits in a data set's folder."""

import contextlib
import re
import shlex
from dataclasses import dataclass
from pathlib import Path

from locodet.common.errors import UserError
from locodet.common.json_files import read_json
from locodet.data.fields import Record
from locodet.data.importing.recognise import recognise_format

_WORDS = {"train": "train", "val": "val|valid|validation"}
CITYSCAPES_FILE = "instancesonly_filtered_gtFine_{}.json"  # the name that mmdet uses
CLASSES_FILE = "labels/classes.json"  # in an import of class masks
IMPORT_FILE, IMPORT_FORMAT = "import.json", "loco-import"
IMPORT_VERSION = 1  # of the formats of both files
_ROBOFLOW_FILE = "_annotations.coco.json"


@dataclass(frozen=True)
class Split:
    annotation_file: Path
    image_folder: Path


def list_splits(root: Path, role: str) -> list[Split]:
    """The splits of ``root`` for ``role``, which is "train" or "val"."""
    pattern = re.compile(rf"(?:instances_)?((?:{_WORDS[role]})\d*)", re.IGNORECASE)
    found = [
        Split(file, file.parent)
        for file in sorted(root.glob(f"*/{_ROBOFLOW_FILE}"))
        if pattern.fullmatch(file.parent.name)
    ]
    for file in sorted([*root.glob("annotations/*.json"), *root.glob("*.json")]):
        if match := pattern.fullmatch(file.stem):
            folders = [root / match[1], root / "images" / match[1], root / "images"]
            found.append(Split(file, next(filter(Path.is_dir, folders), folders[0])))
        elif file.name == CITYSCAPES_FILE.format(role):
            found.append(Split(file, root / "leftImg8bit" / role))
    return found


def find_split(root: Path, role: str) -> Split:
    """The one split of ``root`` for ``role``."""
    if not root.is_dir():
        raise UserError(f"The data folder {root} does not exist.")
    found = list_splits(root, role)
    if not found and (root / "gtFine").is_dir():
        raise UserError(f"{root} has no annotations yet. Run `loco prepare-cityscapes {root}`.")
    if not found:
        raise UserError(f"Found no {role} split in {root}. {_advice(root, role)}")
    if len(found) > 1:
        names = ", ".join(str(split.annotation_file.relative_to(root)) for split in found)
        raise UserError(
            f"{root} has more than one {role} split: {names}. Keep one, or name it to `loco train` "
            f"with --cfg-options {role}_dataloader.dataset.ann_file=FILE "
            f"{role}_dataloader.dataset.data_prefix.img=FOLDER."
        )
    return found[0]


def read_import_record(root: Path) -> Record:
    """What ``loco import-data`` noted in a folder. Empty if it did not write that folder."""
    with contextlib.suppress(UserError):
        content = read_json(root / IMPORT_FILE)
        if isinstance(content, dict) and content.get("format") == IMPORT_FORMAT:
            return content
    return {}


def _advice(root: Path, role: str) -> str:
    """What to do about a folder without this split."""
    if labels := recognise_format(root):
        command = f"loco import-data {shlex.quote(str(root))} --out DIR"
        return f"Its labels look like the format {labels}. Run `{command}`, and use DIR."
    roboflow = "valid" if role == "val" else role
    return (
        f"Expected annotations/instances_{role}2017.json beside {role}2017/ (COCO), or "
        f"{roboflow}/{_ROBOFLOW_FILE} (Roboflow). `loco import-data` reads other formats."
    )
