"""``areas.json``: a segmentation probe's pixel counts by image, from which mIoU is resampled."""

from pathlib import Path

import numpy as np

from locodet.common.errors import UserError
from locodet.common.files import check_format_version
from locodet.common.json_files import read_json, write_json
from locodet.scoring.semantic import Areas

AREAS = "areas.json"

_VERSION = 1


def write_areas(folder: Path, by_image: Areas) -> None:
    """For each image, a row of the class and its three counts, unless those are all zero."""
    images = [
        [[at, *row] for at, row in enumerate(counts.tolist()) if any(row)]
        for counts in np.stack(by_image, axis=2)
    ]
    write_json(folder / AREAS, {"format_version": _VERSION, "images": images})


def read_areas(folder: Path, classes: int) -> Areas:
    path = folder / AREAS
    content = read_json(path)
    try:
        check_format_version(content, _VERSION, path)
        counts = np.zeros((3, len(content["images"]), classes))
        for image, rows in enumerate(content["images"]):
            for position, *row in rows:
                counts[:, image, position] = row
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise UserError(f"{path} is damaged: it has no counts by image and class.") from error
    return Areas(*counts)
