"""``loco score``."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from locodet.common.errors import UserError
from locodet.common.files import StrPath
from locodet.common.progress import say
from locodet.data.annotations import read_annotations
from locodet.data.checks.dataset import MAX_DETECTIONS, check_file, check_scored_objects
from locodet.data.checks.findings import Findings
from locodet.data.predictions import read_predictions
from locodet.data.reading import Reading
from locodet.scoring.cityscapes import match_frame, official_scores, require_ground_truth
from locodet.scoring.coco import coco_scores, require_limit
from locodet.scoring.other_forms import better_form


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
    elif form := better_form(expected, found, iou_type):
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
