"""``loco score``, which also warns of detections that would score well in another form."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from locodet.common.errors import UserError
from locodet.common.files import StrPath
from locodet.common.progress import say
from locodet.data import fields
from locodet.data.annotations import Annotations, read_annotations
from locodet.data.checks.dataset import MAX_DETECTIONS, check_file, check_scored_objects
from locodet.data.checks.findings import Findings
from locodet.data.fields import Record
from locodet.data.masks import read_by_row
from locodet.data.predictions import read_predictions
from locodet.data.reading import Reading
from locodet.scoring.cityscapes import match_frame, official_scores, require_ground_truth
from locodet.scoring.coco import coco_scores, require_limit

_IMAGES = 30  # on which each form is tried


def score(
    truth: StrPath,
    predictions: StrPath,
    iou_type: str,
    *,
    scorer: str = "hotcoco",
    cityscapes: StrPath | None = None,
    reading: Mapping[str, Any] | None = None,
    max_detections: int = MAX_DETECTIONS,
) -> dict[str, Any]:
    """The AP of a predictions file on all the images of ``truth``, unrounded and in points.

    ``iou_type`` is "bbox" or "segm". The result has ``ap``, COCO's other figures and ``per_class``.
    Given the folder of instanceIds files as ``cityscapes``, it also has the official
    ``cityscapes_ap`` and ``cityscapes_ap50``. ``reading`` is for ``truth``, as in ``check_data``.
    A ``max_detections`` other than 100 is returned too.
    """
    if iou_type not in ("bbox", "segm"):
        raise UserError(f"The IoU type is bbox or segm, not {iou_type!r}.")
    if cityscapes is not None and iou_type != "segm":
        raise UserError("Cityscapes' official metric is for masks. Pass --iou-type segm.")
    require_limit(max_detections)
    options, findings = Reading.of(reading), Findings()
    expected = read_annotations(Path(truth), iou_type == "segm", options)
    check_file(expected, Path(truth), findings, options)
    check_scored_objects(expected, Path(truth), findings, max_detections)
    found = read_predictions(Path(predictions), expected, masks=iou_type == "segm")
    if not found:
        say(f"Warning: {predictions} holds no detections, so AP is 0.")
    elif form := _better_form(expected, found, iou_type):
        say(f"Warning: the detections in {predictions} would score far higher as {form}.")
    ids = [image["id"] for image in expected.images]
    summary, per_class = coco_scores(expected, found, iou_type, ids, scorer, max_detections)
    if max_detections != MAX_DETECTIONS:
        summary["max_detections"] = max_detections
    if cityscapes is not None:
        require_ground_truth(expected, Path(cityscapes))
        names = {key: name for name, key in expected.categories.items()}
        by_image = defaultdict(list)
        for item in found:
            detection = (names[item["category_id"]], item["score"], item["segmentation"])
            by_image[item["image_id"]].append(detection)
        matches = [
            match_frame(image, Path(cityscapes), by_image[image["id"]]) for image in expected.images
        ]
        official, _ = official_scores(matches)
        summary.update({f"cityscapes_{name}": value for name, value in official.items()})
    return {**summary, "per_class": per_class}


def _better_form(truth: Annotations, detections: list[Record], iou_type: str) -> str | None:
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
    return read_by_row(mask, image) if isinstance(mask, dict) else mask


_FORMS: dict[str, dict[str, Callable[[Any, Record], Any]]] = {
    "bbox": {
        "corners, x1, y1, x2, y2": _as_box("corners"),
        "boxes that start at their centre": _as_box("centres"),
        "fractions from 0 to 1": fields.in_pixels,
    },
    "segm": {"fractions from 0 to 1": _scaled, "run lengths along rows": _by_row},
}
