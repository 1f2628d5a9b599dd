"""YOLO: a text file for each image, with a box or a polygon on each line, from 0 to 1.

A data.yaml, or lists beside the labels, name the classes and the splits.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from locodet.common.errors import UserError, first_few
from locodet.common.settings import parse_yaml
from locodet.data.fields import Record
from locodet.data.importing import objects
from locodet.data.importing.pairing import (
    FilePair,
    find_files,
    find_pictures,
    leave_out,
    new_sample,
    pair_files,
    role_of,
)
from locodet.data.importing.records import Account, ImportRequest, Sample, SourceData
from locodet.data.importing.splitting import LIST_ROLES, apply_members, find_lists
from locodet.data.reading import read_text

_OTHER_TEXT = re.compile(
    r"classes|train|val|valid|trainval|test|readme.*|licen[cs]e.*|requirements", re.IGNORECASE
)
_MARGIN = 0.5  # how far a coordinate may lie outside 0 to 1 before it is taken for pixels
_NAME_FILES = {"classes.txt", "_darknet.labels"}  # and any *.names


class Line(NamedTuple):
    sample: Sample
    where: str
    class_index: int
    values: np.ndarray


@dataclass
class YoloSettings:
    names: dict[int, str] | None = None
    members: dict[str, list[Path]] = field(default_factory=dict)  # folders and lists, by role
    task: str | None = None  # "pose", "segment" or "obb"
    skips_unlabelled: bool = False  # whether an image with no label file is left out


def read_yolo(request: ImportRequest, account: Account) -> SourceData:
    settings = _read_settings(request, account)
    images = find_pictures(request.images, request)
    stems = {image.stem for image in images}
    labels = [
        file
        for file in find_files(request.labels, {".txt"})
        if file.stem in stems or not _OTHER_TEXT.fullmatch(file.stem)
    ]
    pairs, unlabelled = pair_files(images, labels, request, account)
    samples, lines = [], []
    for image, label in pairs:
        samples.append(new_sample(image, label, request))
        lines += _read_lines(label, samples[-1], request.encoding)
    if settings.skips_unlabelled:
        leave_out(unlabelled, account)
    else:
        backgrounds = _backgrounds(unlabelled, pairs, account)
        samples += [new_sample(image, None, request) for image in backgrounds]

    names = settings.names
    if names is None:
        names = {index: str(index) for index in sorted({line.class_index for line in lines})}
        account.note("Warning: no file names the classes, so they are numbered. See --classes.")
    task = settings.task or _infer_task(lines)
    if task == "pose":
        account.note("The lines have keypoints. Only their boxes are imported.")
    if task == "obb":
        account.note(
            "Warning: the lines are oriented boxes. Each is imported as the upright box around "
            "it, with no mask. `task: segment` in data.yaml keeps them as polygons."
        )
    for line in lines:
        if line.class_index not in names:
            raise UserError(
                f"{line.where}: class {line.class_index} has no name; there are {len(names)} "
                "names, and YOLO counts from 0. Give them all, in order, with --classes."
            )
        if record := _object(line, task, account):
            line.sample.objects.append({**record, "category_id": line.class_index + 1})
    if settings.members:
        apply_members(samples, settings.members, request, account)
    return SourceData(samples, [{"id": index + 1, "name": name} for index, name in names.items()])


def _backgrounds(unlabelled: list[Path], pairs: Sequence[FilePair], account: Account) -> list[Path]:
    """The images that show nothing. YOLO omits their files, but so does unfinished labelling."""
    folders = {pair.image.parent for pair in pairs}
    kept = [image for image in unlabelled if image.parent in folders]
    if len(kept) > len(pairs):
        account.note("Most images have no label file, so they are taken to be unlabelled.")
        leave_out(unlabelled, account)
        return []
    leave_out([image for image in unlabelled if image.parent not in folders], account)
    for image in kept:
        account.warn("images with no label file were kept as background, as YOLO does", image)
    return kept


def _read_lines(label: Path, sample: Sample, encoding: str | None) -> list[Line]:
    lines = []
    for number, text in enumerate(read_text(label, encoding).splitlines(), start=1):
        where, words = f"{label}, line {number}", text.partition("#")[0].split()
        if not words:
            continue
        if len(words) < 5:
            raise UserError(
                f"{where}: expected a class and at least four numbers, with spaces between them, "
                f"and found {text[:60]!r}. Correct the line, or check --format."
            )
        index, *values = (objects.number(word, where) for word in words)
        if index < 0 or not index.is_integer():
            raise UserError(f"{where}: the class is {words[0]}, not a whole number from 0.")
        lines.append(Line(sample, where, int(index), np.array(values)))
    return lines


def _infer_task(lines: Sequence[Line]) -> str | None:
    """Tell oriented boxes and keypoints from polygons. Only polygons vary in length."""
    lengths = {len(line.values) for line in lines}
    if len(lengths) != 1 or lengths <= {4, 5}:
        return None
    if lengths == {8} and np.mean([_is_parallelogram(line.values) for line in lines]) >= 0.8:
        return "obb"
    if np.mean([_has_keypoints(line.values) for line in lines]) >= 0.8:
        raise UserError(
            f"{lines[0].where}: this line and the others look like boxes with keypoints, not "
            "polygons. Give a data.yaml in place of the folder: with `kpt_shape` to import the "
            "boxes, or with `task: segment` if they are polygons."
        )
    return None


def _is_parallelogram(values: np.ndarray) -> bool:
    points = values.reshape(4, 2)
    gap = np.abs(points[0] + points[2] - points[1] - points[3]).max()
    return bool(gap <= 0.02 * np.ptp(points, axis=0).max())


def _has_keypoints(values: np.ndarray) -> bool:
    centre, size, rest = values[:2], values[2:4], values[4:]
    if len(rest) % 3 == 0 and np.isin(rest[2::3], (0, 1, 2)).all():  # visibility flags
        return True
    if len(rest) % 2 or (np.abs(centre - 0.5) + size / 2 > 0.52).any():
        return False
    points = rest.reshape(-1, 2)
    inside = (np.abs(points - centre) <= 0.6 * size).all(axis=1)
    return bool((inside | (points <= 0).all(axis=1)).all())  # unlabelled keypoints are at 0


def _object(line: Line, task: str | None, account: Account) -> Record | None:
    sample, where = line.sample, line.where
    values = line.values[:4] if task == "pose" else line.values
    if len(values) % 2:
        raise UserError(
            f"{where}: {len(values)} numbers follow the class, and a box has 4 and a polygon an "
            "even number. The last may be a confidence, an angle or a track id. Name a folder of "
            "plain ground truth with --labels."
        )
    if values.min() < -_MARGIN or values.max() > 1 + _MARGIN:
        raise UserError(
            f"{where}: YOLO's coordinates run from 0 to 1, and these from {values.min():g} to "
            f"{values.max():g}. They may be pixels, or keypoints with no `kpt_shape` in data.yaml."
        )
    points = values.reshape(-1, 2) * (sample.record["width"], sample.record["height"])
    if len(points) == 2:
        centre, size = points
        if (size < 0).any():
            raise UserError(f"{where}: the box has a negative width or height. Correct the line.")
        corners = [*(centre - size / 2), *(centre + size / 2)]
        return objects.from_corners(corners, sample, where, account)
    if task == "obb":
        return objects.from_corners(objects.corners_of(points), sample, where, account)
    return objects.from_polygons([points], sample, where, account)


def _read_settings(request: ImportRequest, account: Account) -> YoloSettings:
    """Read data.yaml, or else classes.txt or obj.names, and lists such as train.txt."""
    settings = YoloSettings(members=find_lists(request.root) or find_lists(request.root / "data"))
    file, content = _find_yaml(request)
    if file:
        if "kpt_shape" in content:
            settings.task = "pose"
        elif content.get("task") in ("pose", "segment", "obb"):
            settings.task = content["task"]
        skips = content.get("skip_if_label_file_missing")  # LightlyTrain's entry
        settings.skips_unlabelled = str(skips).lower() == "true"
        settings.members = _members(content, file, account) or settings.members
    if request.classes:
        settings.names = dict(enumerate(request.classes))
    elif file and "names" in content:
        settings.names = _yaml_names(content, file)
    else:
        settings.names = _listed_names(request, account)
    return settings


def _find_yaml(request: ImportRequest) -> tuple[Path | None, Record]:
    files = [request.file] if request.file else find_files(request.root, {".yaml", ".yml"})
    found = {}
    for file in files:
        if not request.file and len(file.relative_to(request.root).parts) > 2:
            continue
        text = read_text(file, request.encoding, "YAML")
        if not request.file and not re.search(r"\b(names|kpt_shape)\b", text):
            continue
        content = parse_yaml(text, file, as_text=True)
        if isinstance(content, dict) and content.keys() & {"names", "kpt_shape"}:
            found[file] = content
    if request.file and not found:
        raise UserError(f"{request.file} is not a YOLO data file: it has no entry `names`.")
    depth = min((len(file.parts) for file in found), default=0)
    nearest = [file for file in found if len(file.parts) == depth]
    if any(found[file] != found[nearest[0]] for file in nearest):
        raise UserError(
            f"Several files describe the data: {first_few(nearest)}. Give the right one in place "
            "of the folder."
        )
    return (nearest[0], found[nearest[0]]) if nearest else (None, {})


def _yaml_names(content: Record, file: Path) -> dict[int, str]:
    names = content["names"]
    if isinstance(names, list):
        names = {str(index): name for index, name in enumerate(names)}
    if not isinstance(names, dict) or not all(key.isdecimal() for key in names):
        raise UserError(f"{file}: `names` is not a list of classes. Give them with --classes.")
    if len({*map(int, names)}) < len(names):
        raise UserError(f"{file}: `names` has one number twice. Give the names with --classes.")
    count = str(content.get("nc", "")).strip()
    if count.isdecimal() and int(count) != len(names):
        raise UserError(
            f"{file}: `nc` is {count}, but there are {len(names)} names. Give them with --classes."
        )
    return dict(
        sorted(zip(map(int, names), objects.clean_names(names.values(), file), strict=True))
    )


def _listed_names(request: ImportRequest, account: Account) -> dict[int, str] | None:
    files = {
        file
        for folder in {request.root, request.labels}
        for file in find_files(folder, {".txt", ".names", ".labels"})
        if file.name.lower() in _NAME_FILES or file.suffix.lower() == ".names"
    }
    lists = {tuple(objects.read_names(file, request.encoding, account)) for file in files}
    if len(lists) > 1:
        raise UserError(
            f"These lists of classes differ: {first_few(sorted(files))}. If all labels number the "
            "classes alike, give the names in that order with --classes."
        )
    return dict(enumerate(lists.pop())) if lists else None


def _members(content: Record, file: Path, account: Account) -> dict[str, list[Path]]:
    members: dict[str, list[Path]] = {}
    for key, role in LIST_ROLES.items():
        entries = content.get(key) or []
        for entry in entries if isinstance(entries, list) else [entries]:
            if path := _locate_split(str(entry), str(content.get("path", "")), file.parent):
                members.setdefault(role, []).append(path)
            elif role != "test":
                account.warn(f"paths in {file} were not found, so folder names decide", entry)
    return members


def _locate_split(entry: str, base: str, folder: Path) -> Path | None:
    """Find a split by the longest ending of its path, which is often that of another machine."""
    whole = PurePosixPath(base.replace("\\", "/"), entry.replace("\\", "/"))
    parts = [part for part in whole.parts if part not in ("/", "..")]
    role = role_of(PurePosixPath(entry.replace("\\", "/")).parts[-2:])
    for start in range(len(parts)):
        path = folder.joinpath(*parts[start:])
        if path.exists() and role in (None, role_of(parts[start:])):
            return path
    return None
