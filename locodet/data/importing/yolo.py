"""YOLO: a text file for each image, with a box or a polygon on each line, from 0 to 1.

A data.yaml, or lists beside the labels, name the classes and the splits.
"""

import contextlib
import math
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from locodet.common.errors import UserError, agreeing, counted
from locodet.data.fields import Record
from locodet.data.images.files import IMAGE_SUFFIXES
from locodet.data.importing import objects
from locodet.data.importing.inventory import is_description
from locodet.data.importing.pairing import (
    FilePair,
    find_files,
    find_labels,
    find_pictures,
    leave_out,
    new_samples,
    pair_files,
    to_read,
)
from locodet.data.importing.recognise import format_of_file
from locodet.data.importing.records import Account, ImportRequest, Sample, SourceData
from locodet.data.importing.splitting import apply_members, members_of
from locodet.data.importing.yolo_settings import YoloSettings, read_settings
from locodet.data.reading import read_text

_OTHER_TEXT = re.compile(
    r"classes|train|val|valid|trainval|test|readme.*|licen[cs]e.*|requirements", re.IGNORECASE
)
_MARGIN = 0.5  # how far a coordinate may lie outside 0 to 1 before it is taken for pixels
_COMMAS = re.compile(r"\s*[0-9]+(\.0*)?\s*,(?!0*\s+[0-9]+,)")  # and not a decimal comma


class Line(NamedTuple):
    sample: Sample
    where: str
    class_index: int
    values: np.ndarray


def read_yolo(request: ImportRequest, account: Account) -> SourceData:
    settings = read_settings(request, account)
    request, images, texts = _find_files(request, settings, account)
    stems = {image.stem for image in images}
    labels = [
        file
        for file in texts
        if file.stem in stems or request.label_pattern or not _is_other_text(file, settings)
    ]
    pairs, unlabelled = pair_files(images, labels, request, account)
    backgrounds = _backgrounds(unlabelled, pairs, settings, request, account)
    leave_out(sorted({*unlabelled} - {*backgrounds}), account)
    samples = new_samples([*pairs, *(FilePair(image, None) for image in backgrounds)], request)
    lines = []
    for sample, label in to_read(samples):
        lines += _read_lines(label, sample, request.encoding, account)

    names = settings.names
    if names is None:
        names = {index: str(index) for index in sorted({line.class_index for line in lines})}
        names = {
            index: name for index, name in names.items() if index < (settings.count or math.inf)
        }
        account.note("Warning: no file names the classes, so they are numbered. See --classes.")
    if unnamed := [line for line in lines if line.class_index not in names]:
        indices = ", ".join(map(str, sorted({line.class_index for line in unnamed})))
        known = len(settings.names or range(settings.count or 0))
        raise UserError(
            f"{unnamed[0].where}: class {unnamed[0].class_index} has no name; there "
            f"{agreeing(known, 'are')} {counted(known, 'class')}, and YOLO counts from 0. "
            f"Give them all, in order, with --classes. Without a name: {indices}."
        )
    if settings.task in (None, "segment"):
        lines = _without_leading_boxes(lines, settings.task, account)
    task = settings.task or _infer_task(lines)
    if task == "pose":
        account.note("The lines have keypoints. Only their boxes are imported.")
    if task == "obb":
        account.note(
            "Warning: the lines are oriented boxes. Each is imported as the upright box around "
            "it, with no mask. `task: segment` in data.yaml keeps them as polygons."
        )
    for line in lines:
        if record := _object(line, task, account):
            line.sample.objects.append({**record, "category_id": line.class_index + 1})
    if settings.members:
        apply_members(samples, settings.members, request, account)
    return SourceData(samples, [{"id": index + 1, "name": name} for index, name in names.items()])


def _find_files(
    request: ImportRequest, settings: YoloSettings, account: Account
) -> tuple[ImportRequest, list[Path], list[Path]]:
    """The images and text files, and the request with the folder to which the description leads."""
    tops = [settings.base or request.root]
    for paths in settings.members.values():
        for folder in (
            path for path in paths if path.is_dir() and not path.is_relative_to(tops[0])
        ):
            account.note(f"The description leads to {folder}, which is read too.")
            # As Ultralytics does, the last "images" in a path is replaced.
            tops += [folder, Path("/labels/".join(f"{folder.as_posix()}/".rsplit("/images/", 1)))]
    if tops == [request.root] or request.names_folders:
        return request, find_pictures(request), find_labels(request, {".txt"})
    account.folders = [top for top in tops if top.is_dir()]
    for top in account.folders:
        request.require_apart(top)
    files = sorted({path for top in account.folders for path in find_files(top)})
    images = [path for path in files if path.suffix.lower() in IMAGE_SUFFIXES]
    texts = [path for path in files if path.suffix.lower() == ".txt"]
    shared = Path(os.path.commonpath(tops))
    return replace(request, root=shared, images=shared, labels=shared), images, texts


def _is_other_text(file: Path, settings: YoloSettings) -> bool:
    """Whether a file with no image's name is not meant as labels, which start with a number."""
    if _OTHER_TEXT.fullmatch(file.stem) or any(file in own for own in settings.members.values()):
        return True
    with file.open("rb") as opened:
        start = opened.read(64).strip(b"\0\xef\xbb\xbf\xfe\xff \t\r\n")
    is_row = not start or start[:1].isdigit()
    return not is_row or (bool(start) and is_description(file) and format_of_file(file) != "yolo")


def _backgrounds(
    unlabelled: list[Path],
    pairs: Sequence[FilePair],
    settings: YoloSettings,
    request: ImportRequest,
    account: Account,
) -> list[Path]:
    """The images that show nothing. YOLO omits their files, but so does unfinished labelling.

    They lie among labelled ones, or in a folder that the description puts into a labelled split.
    """
    if settings.skips_unlabelled or not unlabelled:
        return []
    labelled = {pair.image for pair in pairs}
    folders = {image.parent for image in labelled}
    kept = {image for image in unlabelled if image.parent in folders}
    if len(kept) > len(pairs):
        account.note("Most images have no label file, so they are taken to be unlabelled.")
        kept = set()
    with contextlib.suppress(UserError):  # a list is ambiguous only among the unlabelled images
        chosen = members_of([*labelled, *unlabelled], settings.members, request, Account())
        for members in (members for members in chosen.values() if members & labelled):
            kept |= {image for image in members if image.parent not in folders}
    for image in sorted(kept):
        account.warn("images with no label file were kept as background, as YOLO does", image)
    return sorted(kept)


def _read_lines(label: Path, sample: Sample, encoding: str | None, account: Account) -> list[Line]:
    lines, seen = [], set()
    for number, text in enumerate(read_text(label, encoding).splitlines(), start=1):
        where, words = f"{label}, line {number}", text.partition("#")[0].split()
        if not words:
            continue
        if _COMMAS.match(text):
            account.note("Rows have commas between their numbers, which are read as spaces.")
            words = " ".join(words).replace(",", " ").split()
        if len(words) < 5:
            raise UserError(
                f"{where}: expected a class and at least four numbers, with spaces between them, "
                f"and found {text[:60]!r}. Correct the line, or check --format."
            )
        index, *values = (objects.number(word, where) for word in words)
        if index < 0 or not index.is_integer():
            raise UserError(f"{where}: the class is {words[0]}, not a whole number from 0.")
        if (row := (index, *values)) in seen:
            account.warn("repeated rows were read once, as Ultralytics does", where)
        else:
            seen.add(row)
            lines.append(Line(sample, where, int(index), np.array(values)))
    return lines


def _without_leading_boxes(lines: list[Line], task: str | None, account: Account) -> list[Line]:
    """Keep the polygons of rows that start with the polygon's own box, as some converters write.

    Rows of one length may be boxes with keypoints, so there ``task`` must say it.
    """
    long = [line for line in lines if len(line.values) > 5]
    fits = [_starts_with_its_box(line.values) for line in long]
    if not long or np.mean(fits) < 0.8:
        return lines
    if task is None and len({len(line.values) for line in long}) == 1:
        raise UserError(
            f"{long[0].where}: this line and the others start with a box, which keypoints or a "
            "polygon follow. In a data.yaml, `kpt_shape` imports the boxes, and `task: segment` "
            "the polygons."
        )
    account.note("Each row starts with the box of the polygon that follows. The polygon is read.")
    return [
        line._replace(values=line.values[4:]) if len(line.values) >= 10 else line for line in lines
    ]


def _starts_with_its_box(values: np.ndarray) -> bool:
    if len(values) < 10 or len(values) % 2:
        return False
    points = values[4:].reshape(-1, 2)
    low, high = points.min(0), points.max(0)
    by_centre, by_corner = [*(low + high) / 2, *(high - low)], [*low, *(high - low)]
    tolerance = 0.002 + 0.05 * (high - low).min()
    boxes = by_centre, by_corner, [*low, *high]
    return any(abs(values[:4] - box).max() <= tolerance for box in boxes)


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
