"""COCO AP from pycocotools, unrounded and in points."""

import contextlib
import io
from collections.abc import Collection
from typing import Any

import numpy as np
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

from locodet.data._annotations import Annotations, Record, encoded_mask
from pretrain import UserError

# The order of COCOeval.stats.
_NAMES = ("ap", "ap50", "ap75", "ap_small", "ap_medium", "ap_large", "ar1", "ar10", "ar100")


def require_objects(truth: Annotations, image_ids: Collection[Any]) -> None:
    ids = set(image_ids)
    if not any(item["image_id"] in ids and not item["iscrowd"] for item in truth.annotations):
        raise UserError("The validation images hold no annotated object, so AP is undefined.")


def score(
    truth: Annotations, predictions: list[Record], iou_type: str, image_ids: Collection[Any]
) -> tuple[dict[str, float | None], dict[str, float | None]]:
    """The summary figures and each class's AP on ``image_ids``. None means no such objects."""
    require_objects(truth, image_ids)
    # pycocotools needs ids of one type. Their order breaks ties in score, so it is kept.
    ordered = sorted(set(image_ids), key=lambda image: (isinstance(image, str), image))
    numbers = {image: number for number, image in enumerate(ordered)}
    images = {image["id"]: image for image in truth.images if image["id"] in numbers}

    def renumbered(record: Record) -> Record:
        record = {**record, "image_id": numbers[record["image_id"]]}
        if iou_type == "segm":
            image = images[ordered[record["image_id"]]]
            record["segmentation"] = encoded_mask(record["segmentation"], image)
            record.pop("bbox", None)  # else a mask's size range would be judged by its box
        return record

    with contextlib.redirect_stdout(io.StringIO()):  # pycocotools prints as it goes
        expected = COCO()
        expected.dataset = {
            "images": [{**image, "id": numbers[key]} for key, image in images.items()],
            "annotations": [renumbered(a) for a in truth.annotations if a["image_id"] in numbers],
            "categories": [{"id": key, "name": name} for name, key in truth.categories.items()],
        }
        expected.createIndex()
        found = expected.loadRes([renumbered(p) for p in predictions]) if predictions else COCO()
        evaluation = COCOeval(expected, found, iou_type)
        evaluation.evaluate()
        evaluation.accumulate()
        evaluation.summarize()

    summary = {name: _points(value) for name, value in zip(_NAMES, evaluation.stats, strict=False)}
    # (IoU, recall, class, size, detections): all sizes, at 100 detections. Classes are by id.
    by_class = np.mean(evaluation.eval["precision"][..., 0, -1], axis=(0, 1))
    return summary, dict(zip(truth.categories, map(_points, by_class), strict=True))


def _points(fraction: float) -> float | None:
    return None if fraction < 0 else 100 * float(fraction)
