"""Whether detections that score low would score well if they were read in another form."""

from collections.abc import Callable
from typing import Any

from locodet.data import fields
from locodet.data.annotations import Annotations
from locodet.data.fields import Record
from locodet.scoring.coco import coco_scores

_IMAGES = 30  # on which each form is tried


def better_form(truth: Annotations, detections: list[Record], iou_type: str) -> str | None:
    """A description of the form that gives a far higher AP on a few images, if one does."""
    annotated = dict.fromkeys(item["image_id"] for item in truth.annotations if not item["iscrowd"])
    ids = list(annotated)[:_IMAGES]
    images = {image["id"]: image for image in truth.images if image["id"] in ids}
    sample = [item for item in detections if item["image_id"] in images]
    key = "bbox" if iou_type == "bbox" else "segmentation"

    def ap(read: Callable[[Any, Record], Any]) -> float:
        changed = [{**item, key: read(item[key], images[item["image_id"]])} for item in sample]
        return coco_scores(truth, changed, iou_type, ids)[0]["ap"] or 0

    as_given = ap(lambda value, _: value)
    for description, read in _FORMS[iou_type].items():
        if as_given < 45 and ap(read) > 2 * as_given + 10:
            return description
    return None


def _as_box(form: str) -> Callable[[list[float], Record], list[float]]:
    def read(box: list[float], image: Record) -> list[float]:
        x, y, width, height = fields.in_form(box, form)
        return [x, y, max(width, 0), max(height, 0)]

    return read


def _scaled(mask: Any, image: Record) -> Any:
    if isinstance(mask, dict) or any(max(part, default=0) > 2 for part in mask):
        return mask
    return [fields.in_pixels(part, image) for part in mask]


def _by_row(mask: Any, image: Record) -> Any:
    return fields.read_by_row(mask, image) if isinstance(mask, dict) else mask


_FORMS: dict[str, dict[str, Callable[[Any, Record], Any]]] = {
    "bbox": {
        "corners, x1, y1, x2, y2": _as_box("corners"),
        "boxes that start at their centre": _as_box("centres"),
        "fractions from 0 to 1": fields.in_pixels,
    },
    "segm": {"fractions from 0 to 1": _scaled, "run lengths along rows": _by_row},
}
