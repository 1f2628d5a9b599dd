"""An object's mask inside its own box, so that no work grows as objects times pixels."""

import numpy as np
from pycocotools import mask as coco_mask

from locodet.data.fields import Record, encoded_mask, run_lengths_of

Window = tuple[slice, slice]  # the rows and the columns of a box


def mask_in_box(encoded: Record) -> tuple[Window, np.ndarray]:
    """The box around a compressed mask, and the booleans inside it."""
    left, top, width, height = map(int, coco_mask.toBbox(encoded))
    window = slice(top, top + height), slice(left, left + width)
    return window, mask_at(encoded, np.arange(top, top + height), np.arange(left, left + width))


def mask_at(encoded: Record, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(rows, columns) booleans: whether a mask in run lengths holds each of these pixels."""
    ends = np.cumsum(run_lengths_of(encoded))  # down the columns, and first a run of zeros
    places = columns[:, None] * encoded["size"][0] + rows  # rising, which is quick to search
    return (ends.searchsorted(places, "right") % 2 == 1).T


def encode_in_box(part: np.ndarray, top: int, left: int, height: int, width: int) -> Record:
    """COCO's compressed run lengths of an image that is empty but for ``part``."""
    by_column = np.zeros((part.shape[1], part.shape[0] + 2), bool)
    by_column[:, 1:-1] = part.T
    x, y = np.divmod(np.flatnonzero(by_column[:, 1:] != by_column[:, :-1]), part.shape[0] + 1)
    changes = (left + x) * height + top + y
    if part.shape[0] == height:  # a run that goes on in the next column has two changes at a place
        changes, times = np.unique(changes, return_counts=True)
        changes = changes[times == 1]
    ends = np.concatenate([[0], changes[changes < height * width], [height * width]])
    runs = {"size": [height, width], "counts": (ends[1:] - ends[:-1]).tolist()}
    return encoded_mask(runs, {"width": width, "height": height})


def as_object(encoded: Record) -> Record:
    """The fields of a COCO object that follow from its compressed mask."""
    return {
        "bbox": coco_mask.toBbox(encoded).tolist(),
        "area": int(coco_mask.area(encoded)),
        "iscrowd": 0,
        "segmentation": {"size": list(encoded["size"]), "counts": encoded["counts"].decode()},
    }


def read_by_row(encoded: Record, image: Record) -> Record:
    """The mask that run lengths stand for if they go along rows; COCO's go down columns."""
    height, width = image["height"], image["width"]
    runs = {"size": [width, height], "counts": encoded["counts"]}
    (columns, rows), part = mask_in_box(encoded_mask(runs, {"height": width, "width": height}))
    turned = encode_in_box(part.T, rows.start, columns.start, height, width)
    return as_object(turned)["segmentation"]
