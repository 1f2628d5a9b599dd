"""Making COCO's records of objects from boxes, polygons and masks, in pixels."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from pycocotools import mask as coco_mask

from locodet.common.errors import UserError
from locodet.data.importing.records import Account, Record, Sample

_ROUNDING = 1.0  # pixels by which a box may cross the border without a warning


def number(value: Any, where: str) -> float:
    """A finite number. Text may have a decimal comma, as tools write in some locales."""
    text = str(value).strip()
    try:
        result = float(text.replace(",", ".") if re.fullmatch(r"-?\d+,\d+", text) else text)
    except ValueError:
        result = math.nan
    if not math.isfinite(result):
        raise UserError(f"{where}: {text[:40]!r} is not a number. Correct it, or check --format.")
    return result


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
    area = int(coco_mask.area(_encode_polygons(polygons, sample, where)))
    if area == 0:
        account.warn("objects with no area were left out", where)
        return None
    outlines = [polygon.round(3).ravel().tolist() for polygon in polygons]
    return {**record, "area": area, "segmentation": outlines}


def fill_polygons(polygons: Sequence[np.ndarray], sample: Sample, where: str) -> np.ndarray:
    return coco_mask.decode(_encode_polygons(polygons, sample, where)).astype(bool)


def _encode_polygons(polygons: Sequence[np.ndarray], sample: Sample, where: str) -> Record:
    width, height = sample.record["width"], sample.record["height"]
    # pycocotools allocates memory in proportion to an outline's length.
    if np.abs(np.concatenate(polygons)).max() > 10 * max(width, height):
        raise UserError(f"{where}: a point lies far outside the image. Correct or remove it.")
    outlines = [polygon.round(3).ravel().tolist() for polygon in polygons]
    return coco_mask.merge(coco_mask.frPyObjects(outlines, height, width))


def from_mask(mask: np.ndarray) -> Record:
    """An object from a mask of the image's size, kept exactly, as run lengths."""
    encoded = coco_mask.encode(np.asfortranarray(mask, dtype=np.uint8))
    return {
        "bbox": coco_mask.toBbox(encoded).tolist(),
        "area": int(coco_mask.area(encoded)),
        "iscrowd": 0,
        "segmentation": {"size": list(mask.shape), "counts": encoded["counts"].decode()},
    }


def from_regions(regions: np.ndarray) -> list[Record]:
    """One object for each number from 1 in a map of regions."""
    from scipy import ndimage

    objects = []
    canvas = np.zeros(regions.shape, np.uint8, order="F")
    for region, window in enumerate(ndimage.find_objects(regions), start=1):
        if window is not None:
            canvas[window] = regions[window] == region
            objects.append(from_mask(canvas))
            canvas[window] = 0
    return objects
