"""The values inside COCO records, in the forms that tools write them. Faults raise ValueError."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pycocotools import mask as coco_mask

Record = dict[str, Any]
Id = int | str
_BATCH = 5000  # masks that are decoded at once


def number(value: Any, name: str) -> float:
    try:
        converted = float(value)
    except (TypeError, ValueError):
        converted = math.nan
    if not math.isfinite(converted):
        raise ValueError(f"{name} holds {value!r}, which is not a finite number")
    return converted


def whole(value: Any, name: str) -> int:
    if isinstance(value, int) or (isinstance(value, str) and value.isdecimal()):
        return int(value)  # not through float, which would round a long id
    converted = number(value, name)
    if not converted.is_integer():
        raise ValueError(f"{name} is {value!r}, not a whole number")
    return int(converted)


def identifier(value: Any, name: str) -> Id:
    """Normalise an id: ``7``, ``7.0`` and ``"7"`` are one, and other text stays text."""
    if type(value) is int:
        return value
    if isinstance(value, str) and not value.strip().removeprefix("-").isdecimal():
        return value
    return int(value) if isinstance(value, str) else whole(value, name)


def in_order(key: Id) -> tuple[bool, Id]:
    """A key for sorting ids of both types."""
    return isinstance(key, str), key


def numbered(images: Iterable[tuple[Record, list[Record]]]) -> Record:
    """A COCO file's ``images`` and ``annotations``, from each image and its objects."""
    listed: list[Record] = []
    annotations: list[Record] = []
    for image_id, (image, objects) in enumerate(images, start=1):
        listed.append({"id": image_id, **image})
        for item in objects:
            annotations.append({"id": len(annotations) + 1, "image_id": image_id, **item})
    return {"images": listed, "annotations": annotations}


def box(value: Any, form: str | None = None) -> list[float]:
    """Read a box as [x, y, width, height], from that form or from "corners" or "centres"."""
    if not isinstance(value, list) or len(value) != 4:
        raise ValueError(f"bbox is {value!r}, not [x, y, width, height]")
    sides = in_form([number(item, "bbox") for item in value], form)
    if sides[2] < 0 or sides[3] < 0:
        read_as = f", if --boxes {form} is right for this file" if form == "corners" else ""
        raise ValueError(f"bbox {sides} has a negative width or height{read_as}")
    return sides


def in_form(values: list[float], form: str | None) -> list[float]:
    """The [x, y, width, height] that four numbers stand for."""
    if form == "corners":
        left, top, right, bottom = values
        return [left, top, right - left, bottom - top]
    if form == "centres":
        x, y, width, height = values
        return [x - width / 2, y - height / 2, width, height]
    return values


def in_pixels(fractions: list[float], image: Record) -> list[float]:
    """Scale x and y values that take turns, from 0 to 1, by the image's sides."""
    sides = (image["width"], image["height"])
    return [value * sides[index % 2] for index, value in enumerate(fractions)]


def has_mask(value: Any) -> bool:
    return bool(value) and not (isinstance(value, list) and not any(value))


def mask(value: Any, image: Record) -> list[list[float]] | Record:
    if not has_mask(value):
        raise ValueError("it has no mask, and Mask R-CNN needs a mask for every object")
    if isinstance(value, dict):
        return _run_lengths(value, image)
    return _polygons(as_polygons(value))


def as_polygons(value: Any) -> Any:
    """Rewrite one flat list, or points as pairs, in COCO's form. Else return the value itself."""
    if not isinstance(value, list):
        return value
    first = value[0]
    if not isinstance(first, list):
        return [value]
    if len(first) == 2 and _are_points(value):
        return [[coordinate for point in value for coordinate in point]]
    if first and isinstance(first[0], list) and all(map(_are_points, value)):
        return [[coordinate for point in part for coordinate in point] for part in value]
    return value


def _are_points(items: Any) -> bool:
    if not isinstance(items, list) or len(items) < 3:
        return False
    return all(isinstance(p, list) and len(p) == 2 and not isinstance(p[0], list) for p in items)


def _polygons(polygons: Any) -> list[list[float]]:
    if not isinstance(polygons, list) or not all(isinstance(part, list) for part in polygons):
        raise ValueError("segmentation is neither a list of polygons nor run lengths")
    if any(len(part) % 2 for part in polygons):
        raise ValueError("a polygon has an odd number of coordinates")
    try:
        if all(math.isfinite(sum(part)) for part in polygons):  # the quick check, for clean files
            return polygons
    except TypeError:
        pass
    return [[number(value, "a polygon") for value in part] for part in polygons]


def _run_lengths(encoded: Record, image: Record) -> Record:
    size = [image["height"], image["width"]]
    if [whole(side, "the mask's size") for side in encoded["size"]] != size:
        raise ValueError(f"its mask has size {encoded['size']}, but its image has {size}")
    counts = encoded["counts"]
    if not isinstance(counts, str):
        counts = [whole(count, "a run length") for count in counts]
        if sum(counts) != size[0] * size[1] or min(counts) < 0:
            raise ValueError("its run lengths do not add up to the size of its image")
    elif not (counts.isascii() and min(counts, default=" ") >= "0" and max(counts) <= "o"):
        raise ValueError("its compressed run lengths are damaged")
    return {"size": size, "counts": counts}


def is_degenerate(polygon: list[float]) -> bool:
    """Whether it has fewer than three points, or all of them on one line."""
    if len(polygon) < 6:
        return True
    x, y, dx, dy = polygon[0], polygon[1], 0.0, 0.0
    for index in range(2, len(polygon), 2):
        if not dx and not dy:
            dx, dy = polygon[index] - x, polygon[index + 1] - y
        elif dx * (polygon[index + 1] - y) != dy * (polygon[index] - x):
            return False
    return True


def encoded_mask(segmentation: list[list[float]] | Record, image: Record) -> Record:
    """Any form of a checked segmentation as compressed run lengths."""
    height, width = image["height"], image["width"]
    if isinstance(segmentation, list):
        # Fewer than three points enclose nothing, and pycocotools takes two for a box.
        if polygons := [part for part in segmentation if len(part) >= 6]:
            return coco_mask.merge(coco_mask.frPyObjects(polygons, height, width))
        segmentation = {"size": [height, width], "counts": [height * width]}
    if isinstance(segmentation["counts"], list):
        return coco_mask.frPyObjects(segmentation, height, width)
    return segmentation


def run_lengths_of(encoded: Record) -> list[int]:
    """The runs of a checked mask, whether they are a list or COCO's compressed text."""
    if isinstance(encoded["counts"], list):
        return encoded["counts"]
    text = encoded["counts"]
    return _decoded([{"counts": text if isinstance(text, str) else text.decode()}])[0].tolist()


def mask_box(segmentation: list[list[float]] | Record, image: Record) -> list[float]:
    """The [x, y, width, height] around a checked segmentation; zeros if it is empty."""
    if isinstance(segmentation, dict):
        return coco_mask.toBbox(encoded_mask(segmentation, image)).tolist()
    points = (
        segmentation[0] if len(segmentation) == 1 else [v for part in segmentation for v in part]
    )
    xs, ys = points[0::2], points[1::2]
    left, top = min(xs), min(ys)
    return [left, top, max(xs) - left, max(ys) - top]


def misfits(masks: Sequence[object]) -> list[int]:
    """The positions of the compressed masks whose runs are negative or do not fill their size.

    The scorers do not check this, and wrong runs can hang them.
    """
    compressed = [
        (position, mask)
        for position, mask in enumerate(masks)
        if isinstance(mask, dict) and isinstance(mask["counts"], str)
    ]
    found = []
    for start in range(0, len(compressed), _BATCH):
        positions, batch = zip(*compressed[start : start + _BATCH], strict=True)
        found += [positions[index] for index in np.flatnonzero(~_fit(batch))]
    return found


def _fit(masks: Sequence[Record]) -> np.ndarray:
    runs, firsts, is_sane = _decoded(masks)
    pixels = [mask["size"][0] * mask["size"][1] for mask in masks]
    return is_sane & (np.add.reduceat(runs, firsts) == pixels)


def _decoded(masks: Sequence[Record]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All the masks' runs, and for each mask the place of its first and whether it is well formed.

    The strings are decoded together, since a loop over their characters would take minutes.

    A number is written in groups of five bits, lowest first. Each is a character from "0" on, in
    which 32 means that more follow, and 16 in the last means a negative number. From the fourth
    run on, the number is the difference from the run two before.
    """
    codes = np.frombuffer("".join(mask["counts"] for mask in masks).encode(), np.uint8) - 48
    last_characters = np.cumsum([len(mask["counts"]) for mask in masks]) - 1
    is_end = codes < 32
    is_whole = is_end[last_characters]
    is_end[last_characters] = True
    ends = np.flatnonzero(is_end)
    starts = np.concatenate([[0], ends[:-1] + 1])
    lengths = ends - starts + 1
    places = np.arange(len(codes)) - np.repeat(starts, lengths)
    groups = (codes & 31).astype(np.int64) << 5 * np.minimum(places, 7)
    numbers = np.add.reduceat(groups, starts)
    numbers -= np.where(codes[ends] & 16, 1 << 5 * np.minimum(lengths, 8), 0)

    owner = np.searchsorted(last_characters, ends)  # the mask of each number
    firsts = np.searchsorted(owner, np.arange(len(masks)))
    order = np.arange(len(numbers)) - firsts[owner]
    runs = numbers.copy()
    for chain in (order % 2 == 1, (order % 2 == 0) & (order > 0)):
        steps = np.where(chain, numbers, 0)
        totals = np.cumsum(steps)
        runs[chain] = (totals - (totals - steps)[firsts][owner])[chain]
    is_sane = np.logical_and.reduceat((runs >= 0) & (lengths <= 7), firsts)
    return runs, firsts, is_whole & is_sane
