"""labelme: a JSON file for each image, with a list of shapes."""

import base64
import io
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from pycocotools import mask as coco_mask

from locodet.common.errors import UserError
from locodet.common.json_files import read_json
from locodet.common.limits import require_pixels
from locodet.data.fields import Record
from locodet.data.importing import objects
from locodet.data.importing.inventory import is_description
from locodet.data.importing.pairing import (
    find_labels,
    find_pictures,
    leave_out,
    new_samples,
    pair_files,
    require_size,
    to_read,
)
from locodet.data.importing.recognise import format_of_file
from locodet.data.importing.records import Account, ImportRequest, Sample, SourceData
from locodet.data.importing.splitting import apply_image_sets
from locodet.data.masks import as_object, encode_in_box
from locodet.data.reading import decode_legacy

_NO_AREA = ("point", "points", "line", "linestrip")
_OUTLINES = ("polygon", "oriented_rectangle", "rotation")
_NOT_CLASSES = ("__ignore__", "_background_")
_CIRCLE_POINTS = 64


def read_labelme(request: ImportRequest, account: Account) -> SourceData:
    images, labels = find_pictures(request), find_labels(request, {".json"})
    stems = {image.stem for image in images}
    labels = [label for label in labels if label.stem in stems or not _is_other_file(label)]
    pairs, unlabelled = pair_files(images, labels, request, account)
    leave_out(unlabelled, account)
    samples = new_samples(pairs, request)
    for sample, label in to_read(samples):
        content = read_json(label, partial(decode_legacy, path=label, encoding=request.encoding))
        if not isinstance(content, dict) or not isinstance(content.get("shapes"), list):
            raise UserError(f"{label} is not a labelme file: it has no shapes. Check --format.")
        stated = [content.get("imageWidth"), content.get("imageHeight")]
        if all(stated):
            width, height = (objects.number(side, f"{label}, image size") for side in stated)
            require_size(sample, width, height, label)
        for name, shapes in _groups(content["shapes"], label, account):
            if record := _object(shapes, sample, account):
                sample.objects.append({**record, "name": name})
    apply_image_sets(samples, "Main", request, account)
    return SourceData(samples, objects.number_classes(samples, request.classes, account))


def _is_other_file(path: Path) -> bool:
    return is_description(path) and format_of_file(path) != "labelme"


def _groups(shapes: list[Any], label: Path, account: Account) -> list[tuple[str, Record]]:
    """Each object's class and its shapes, by place. Shapes join by label and ``group_id``."""
    groups: dict[tuple[str, str], Record] = defaultdict(dict)
    for number, shape in enumerate(shapes, start=1):
        where = f"{label}, shape {number}"
        if not isinstance(shape, dict):
            raise UserError(f"{where} is not a shape. Save the file again in labelme.")
        name, group = objects.clean_name(shape.get("label"), where), shape.get("group_id")
        if shape.get("shape_type") in _NO_AREA:
            account.warn("points and lines have no area and were left out", where)
        elif name in _NOT_CLASSES:
            account.warn(f"shapes labelled {name} were left out", where)
        else:
            groups[name, where if group in (None, "") else str(group)][where] = shape
    return [(name, members) for (name, _), members in groups.items()]


def _object(shapes: Record, sample: Sample, account: Account) -> Record | None:
    """Join a group's shapes into one object. None if they have no area."""
    rectangles, polygons, masks = _read_shapes(shapes, sample, account)
    where = next(iter(shapes))
    if rectangles and (polygons or masks):
        account.warn("rectangles in a group with a mask gave way to that mask's box", where)
    if masks:
        if polygons:
            masks.append(objects.encode_polygons(polygons, sample, where))
        if (whole := as_object(coco_mask.merge(masks)))["area"]:
            return whole
        account.warn("objects with no area were left out", where)
    elif polygons:
        return objects.from_polygons(polygons, sample, where, account)
    elif rectangles:
        corners = objects.corners_of(np.concatenate(rectangles))
        return objects.from_corners(corners, sample, where, account)
    return None


def _read_shapes(
    shapes: Record, sample: Sample, account: Account
) -> tuple[list[np.ndarray], list[np.ndarray], list[Record]]:
    """Sort shapes into rectangles, polygons and masks. A circle becomes a polygon."""
    rectangles, polygons, masks = [], [], []
    for where, shape in shapes.items():
        kind, points = shape.get("shape_type") or "polygon", _points(shape, where)
        if kind in _OUTLINES and len(points) < 3:
            account.warn("polygons of fewer than three points were left out", where)
        elif kind in _OUTLINES:
            polygons.append(points)
        elif kind == "rectangle" and len(points) in (2, 4):
            nested = shape.get("attributes")
            attributes = {**shape, **(nested if isinstance(nested, dict) else {})}
            if len(points) == 2 and (degrees := objects.rotation_of(attributes, where, account)):
                points = np.reshape(objects.turned(objects.corners_of(points), degrees), (2, 2))
            rectangles.append(points)
        elif kind == "circle" and len(points) == 2:
            angles = np.linspace(0, 2 * np.pi, _CIRCLE_POINTS, endpoint=False)
            radius = np.linalg.norm(points[1] - points[0])
            polygons.append(points[0] + radius * np.stack([np.cos(angles), np.sin(angles)], axis=1))
        elif kind == "mask" and len(points) == 2:
            masks.append(_mask(shape, points[0], sample, where))
        else:
            raise UserError(
                f"{where}: a {kind!r} of {len(points)} points cannot be read. Redraw it as a "
                "polygon, a rectangle or a circle."
            )
    return rectangles, polygons, masks


def _points(shape: Record, where: str) -> np.ndarray:
    points = shape.get("points")
    if not isinstance(points, list) or not all(
        isinstance(point, list) and len(point) == 2 for point in points
    ):
        raise UserError(f"{where}: its points are not pairs of x and y. Redraw it in labelme.")
    return np.array([[objects.number(value, where) for value in point] for point in points])


def _mask(shape: Record, corner: np.ndarray, sample: Sample, where: str) -> Record:
    """Place a shape's embedded picture, which starts at ``corner``, in a mask of the image."""
    try:
        with Image.open(io.BytesIO(base64.b64decode(shape["mask"]))) as picture:
            require_pixels(*picture.size, f"{where}: its mask")
            part = np.asarray(picture.convert("L")) > 0
    except (KeyError, TypeError, ValueError, OSError, Image.DecompressionBombError) as error:
        raise UserError(f"{where}: its mask cannot be decoded. Redraw it in labelme.") from error
    width, height = sample.record["width"], sample.record["height"]
    left, top = int(corner[0]), int(corner[1])
    part = part[max(0, -top) : max(0, height - top), max(0, -left) : max(0, width - left)]
    return encode_in_box(part, max(0, top), max(0, left), height, width)
