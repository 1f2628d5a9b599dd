"""Cityscapes' official mask AP. It ignores small objects and void regions, unlike COCO's."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from pycocotools import mask as coco_mask

from locodet.common.errors import UserError, first_few
from locodet.data.annotations import Annotations
from locodet.data.cityscapes import CLASSES, instance_file, read_instance_ids
from locodet.data.fields import Record, encoded_mask
from locodet.scoring.coco import Scores


def require_ground_truth(truth: Annotations, folder: Path) -> None:
    """Raise unless ``folder``, such as gtFine/val, has each image's instanceIds file."""
    if truth.categories.keys() != CLASSES.keys():
        raise UserError(f"The official metric needs the classes {', '.join(CLASSES)}.")
    files = [instance_file(folder, image["file_name"]) for image in truth.images]
    if missing := [file for file in files if not file.is_file()]:
        raise UserError(f"The official metric lacks its ground truth: {first_few(missing)}.")


def match_frame(image: Record, folder: Path, found: Iterable[tuple[str, float, Any]]) -> Any:
    """One frame's overlaps, for detections of (class name, score, segmentation)."""
    from locodet.compat.cityscapes import match

    ids = read_instance_ids(path := instance_file(folder, image["file_name"]))
    if ids.shape != (image["height"], image["width"]):
        raise UserError(f"{path} does not have the annotated size of its photo.")
    return match(
        ids,
        (
            (CLASSES[name], score, coco_mask.decode(encoded_mask(mask, image)))
            for name, score, mask in found
        ),
    )


def official_scores(matches: list[Any]) -> tuple[Scores, Scores]:
    """The summary figures and each class's AP."""
    from locodet.compat.cityscapes import average_precisions

    by_class = {name: average_precisions(matches, name) for name in CLASSES}
    present = {name: 100 * ap for name, ap in by_class.items() if not np.isnan(ap).any()}
    if not present:
        raise UserError("The frames hold no object of 100 pixels, so the official AP is undefined.")
    table = np.stack(list(present.values()))  # (class, overlap from 0.5 to 0.95)
    summary: Scores = {"ap": float(table.mean()), "ap50": float(table[:, 0].mean())}
    return summary, {n: float(present[n].mean()) if n in present else None for n in CLASSES}
