"""Making COCO's objects from boxes, polygons and masks, and its categories from class names."""

import contextlib
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pycocotools import mask as coco_mask

from locodet.common.errors import UserError, suggest
from locodet.data import fields
from locodet.data.fields import Record
from locodet.data.importing.records import Account, Sample
from locodet.data.masks import as_object, encode_in_box

EIGHT_NEIGHBOURS = np.ones((3, 3), bool)  # pixels that touch at a corner are of one region

_ROUNDING = 1.0  # pixels by which a box may cross the border without a warning


def number(value: Any, where: str) -> float:
    """A finite number. Text may have a decimal comma, as tools write in some locales."""
    text = str(value).strip()
    with contextlib.suppress(ValueError):
        has_comma = re.fullmatch(r"-?\d+,\d+", text)
        return fields.number(text.replace(",", ".") if has_comma else text, where)
    raise UserError(f"{where}: {text[:40]!r} is not a number. Correct it, or check --format.")


def from_corners(
    corners: Sequence[float], sample: Sample, where: str, account: Account
) -> Record | None:
    """An object with the box (left, top, right, bottom) cut to the image. None if it is empty."""
    left, top, right, bottom = corners
    width, height = sample.record["width"], sample.record["height"]
    if right <= left or bottom <= top:
        account.warn("objects with no area were left out", where)
        return None
    if left >= width or top >= height or right <= 0 or bottom <= 0:
        raise UserError(
            f"{where}: the object lies outside {sample.image}, which is {width}x{height}. The "
            "labels may be for other images. Name those with --images, or remove the object."
        )
    if max(-left, -top, right - width, bottom - height) > _ROUNDING:
        account.warn("boxes that cross the image's border were cut to it", where)
    left, top, right, bottom = max(left, 0), max(top, 0), min(right, width), min(bottom, height)
    box = [round(float(value), 3) for value in (left, top, right - left, bottom - top)]
    return {"bbox": box, "area": round(box[2] * box[3], 3), "iscrowd": 0}


def turned(corners: Sequence[float], degrees: float) -> list[float]:
    """The upright box around a box that is turned about its centre, as CVAT's ``rotation`` does."""
    left, top, right, bottom = corners
    cosine, sine = abs(math.cos(math.radians(degrees))), abs(math.sin(math.radians(degrees)))
    x, y, width, height = (left + right) / 2, (top + bottom) / 2, right - left, bottom - top
    across, down = (width * cosine + height * sine) / 2, (width * sine + height * cosine) / 2
    return [round(edge, 3) for edge in (x - across, y - down, x + across, y + down)]


def rotation_of(attributes: Mapping[str, Any], where: str, account: Account) -> float:
    """The degrees by which a box is turned. An angle of unknown unit is named, and not applied."""
    degrees = 0.0
    for key in ("rotation", "angle", "direction", "theta"):
        with contextlib.suppress(UserError):  # such as a direction of "north"
            if not (value := number(attributes.get(key) or 0, where)):
                continue
            if key == "rotation":
                degrees = value
                account.warn("boxes with a rotation became the upright box around them", where)
            else:
                account.warn(f"boxes have the attribute `{key}`, which was not applied", where)
    return degrees


def corners_of(points: np.ndarray) -> list[float]:
    """The box around points of shape (N, 2), as left, top, right and bottom."""
    return [*points.min(axis=0).tolist(), *points.max(axis=0).tolist()]


def from_polygons(
    polygons: Sequence[np.ndarray], sample: Sample, where: str, account: Account
) -> Record | None:
    """An object made of polygons of shape (N, 2). None if they cover no pixel."""
    record = from_corners(corners_of(np.concatenate(polygons)), sample, where, account)
    if record is None:
        return None
    area = int(coco_mask.area(encode_polygons(polygons, sample, where)))
    if area == 0:
        account.warn("objects with no area were left out", where)
        return None
    outlines = [polygon.round(3).ravel().tolist() for polygon in polygons]
    return {**record, "area": area, "segmentation": outlines}


def encode_polygons(polygons: Sequence[np.ndarray], sample: Sample, where: str) -> Record:
    width, height = sample.record["width"], sample.record["height"]
    # pycocotools allocates memory in proportion to an outline's length.
    if np.abs(np.concatenate(polygons)).max() > 10 * max(width, height):
        raise UserError(f"{where}: a point lies far outside the image. Correct or remove it.")
    outlines = [polygon.round(3).ravel().tolist() for polygon in polygons]
    return coco_mask.merge(coco_mask.frPyObjects(outlines, height, width))


def from_mask(mask: np.ndarray) -> Record:
    """An object from a mask of the image's size, kept exactly, as run lengths."""
    return as_object(encode_in_box(mask, 0, 0, *mask.shape))


def from_regions(
    regions: np.ndarray, category: int, origin: tuple[int, int], shape: tuple[int, ...]
) -> list[Record]:
    """One object of the category for each number from 1 in a map of regions.

    The map is the part of an image of this ``shape`` that starts at the row and column ``origin``.
    """
    from scipy import ndimage

    objects = []
    for region, window in enumerate(ndimage.find_objects(regions), start=1):
        if window is not None:
            top, left = origin[0] + window[0].start, origin[1] + window[1].start
            encoded = encode_in_box(regions[window] == region, top, left, *shape)
            objects.append({**as_object(encoded), "category_id": category})
    return objects


def clean_name(name: object, where: object) -> str:
    if isinstance(name, bool) or not isinstance(name, str | int) or not str(name).strip():
        raise UserError(f"{where}: a class has no name (found {name!r}). Give it one.")
    return unicodedata.normalize("NFC", str(name).strip())


def clean_names(names: Iterable[object], where: object) -> list[str]:
    cleaned = [clean_name(name, where) for name in names]
    if repeated := [name for name, count in Counter(cleaned).items() if count > 1]:
        raise UserError(
            f"{where}: two classes are named {', '.join(repeated)}. Give distinct names with "
            "--classes."
        )
    return cleaned


def as_categories(names: Sequence[str]) -> list[Record]:
    return [{"id": index, "name": name} for index, name in enumerate(names, start=1)]


def without_number(name: str) -> str:
    """``cow`` for cow-1, cow_2 and cow3."""
    return re.sub(r"[-_ #]*[0-9]+$", "", name)


def number_classes(
    samples: Sequence[Sample], classes: Sequence[str] | None, account: Account
) -> list[Record]:
    """Replace each object's ``name`` with a category id, and return the categories."""
    objects = [item for sample in samples for item in sample.objects]
    names = list(classes or sorted({item["name"] for item in objects}))
    ids = {name: index for index, name in enumerate(names, start=1)}
    unknown: dict[str, Path | None] = {}
    for sample in samples:
        for item in sample.objects:
            name = item.pop("name")
            item["category_id"] = ids.get(name) or ids.get(without_number(name))
            if item["category_id"] is None:
                unknown.setdefault(name, sample.label)
    if unknown:
        first, label = next(iter(unknown.items()))
        raise UserError(
            f"{label}: the class {first!r} is not in --classes. {suggest(first, names)} In all, "
            f"--classes lacks {', '.join(map(repr, sorted(unknown)))}."
        )
    spellings = Counter(name.casefold() for name in names)
    for name in names:
        if spellings[name.casefold()] > 1:
            account.warn("class names that differ only in case were kept apart", name)
    return as_categories(names)
