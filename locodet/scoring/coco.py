"""COCO AP, unrounded and in points."""

import contextlib
import io
from collections.abc import Collection
from typing import Any

import hotcoco
import numpy as np
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

from locodet.common.errors import UserError, suggest
from locodet.common.processes.memory import no_collection
from locodet.data.annotations import Annotations
from locodet.data.checks.dataset import MAX_DETECTIONS
from locodet.data.fields import Id, Record, encoded_mask, in_order

Scores = dict[str, float | None]  # None where there are no such objects

_SCORERS: dict[str, tuple[Any, Any]] = {
    "hotcoco": (hotcoco.COCO, hotcoco.COCOeval),
    "pycocotools": (COCO, COCOeval),
}
# The order of COCOeval.stats.
_NAMES = ("ap", "ap50", "ap75", "ap_small", "ap_medium", "ap_large", "ar1", "ar10", "ar100")
_ERROR_KINDS = {  # with TIDE's names
    "Class": "Cls",
    "Place": "Loc",
    "Both": "Both",
    "Duplicate": "Dupe",
    "Missed": "Miss",
    "Background": "Bkg",
}


def require_scorer(scorer: str) -> None:
    if scorer not in _SCORERS:
        raise UserError(f"There is no scorer {scorer!r}. {suggest(str(scorer), _SCORERS)}")


def require_limit(max_detections: object) -> None:
    if type(max_detections) is not int or max_detections < MAX_DETECTIONS:
        raise UserError(
            f"The limit of detections must be a whole number from {MAX_DETECTIONS}, not "
            f"{max_detections!r}."
        )


def require_objects(truth: Annotations, image_ids: Collection[Id]) -> None:
    ids = set(image_ids)
    if not any(item["image_id"] in ids and not item["iscrowd"] for item in truth.annotations):
        raise UserError("The validation images hold no annotated object, so AP is undefined.")


@no_collection()
def coco_scores(
    truth: Annotations,
    predictions: list[Record],
    iou_type: str,
    image_ids: Collection[Id],
    scorer: str = "hotcoco",
    max_detections: int = MAX_DETECTIONS,
) -> tuple[Scores, Scores]:
    """The summary figures and each class's AP on ``image_ids``."""
    evaluation = _evaluation(truth, predictions, iou_type, image_ids, scorer, max_detections)
    with contextlib.redirect_stdout(io.StringIO()):  # the scorers print as they go
        evaluation.evaluate()
        evaluation.accumulate()
        if max_detections == MAX_DETECTIONS:
            evaluation.summarize()
            figures = evaluation.stats
        else:
            figures = _at_the_highest_limit(evaluation.eval)
    summary = {name: _points(value) for name, value in zip(_NAMES, figures, strict=False)}
    # (IoU, recall, class, size, detections): all sizes, at the highest limit of detections.
    by_class = np.mean(np.asarray(evaluation.eval["precision"])[..., 0, -1], axis=(0, 1))
    return summary, dict(zip(truth.categories, map(_points, by_class), strict=True))


@no_collection()
def coco_matches(
    truth: Annotations,
    predictions: list[Record],
    iou_type: str,
    image_ids: Collection[Id],
    max_detections: int = MAX_DETECTIONS,
) -> list[Record]:
    """``COCOeval.evalImgs`` for objects of all sizes. Images and classes are numbered from 1."""
    evaluation = _evaluation(truth, predictions, iou_type, image_ids, "hotcoco", max_detections)
    params = evaluation.params
    params.areaRng, params.areaRngLbl = params.areaRng[:1], params.areaRngLbl[:1]
    evaluation.params = params
    evaluation.evaluate()
    return [item for item in evaluation.evalImgs if item]


@no_collection()
def error_gains(
    truth: Annotations,
    predictions: list[Record],
    image_ids: Collection[Id],
    max_detections: int = MAX_DETECTIONS,
) -> tuple[float, dict[str, float]]:
    """The box AP50, and its gain without each kind of error, as in TIDE (Bolya et al. 2020)."""
    evaluation = _evaluation(truth, predictions, "bbox", image_ids, "hotcoco", max_detections)
    evaluation.evaluate()
    found = evaluation.tide_errors(pos_thr=0.5, bg_thr=0.1)
    gains = {kind: 100 * found["delta_ap"][key] for kind, key in _ERROR_KINDS.items()}
    return 100 * found["ap_base"], gains


def _evaluation(
    truth: Annotations,
    predictions: list[Record],
    iou_type: str,
    image_ids: Collection[Id],
    scorer: str,
    max_detections: int,
) -> Any:
    """The scorer's own ``COCOeval``, ready to run."""
    require_scorer(scorer)
    require_limit(max_detections)
    require_objects(truth, image_ids)
    # The scorers need numbers as ids. The order of images breaks ties in score, so it is kept.
    numbers = {key: number for number, key in enumerate(sorted({*image_ids}, key=in_order), 1)}
    classes = {key: number for number, key in enumerate(truth.categories.values(), 1)}
    images = {image["id"]: image for image in truth.images if image["id"] in numbers}

    def renumbered(record: Record, own: Record) -> Record:
        own["image_id"] = numbers[record["image_id"]]
        own["category_id"] = classes[record["category_id"]]
        if iou_type == "segm":
            own["segmentation"] = encoded_mask(record["segmentation"], images[record["image_id"]])
        else:  # not beside a detected mask, whose size range would be judged by it
            own["bbox"] = record["bbox"]
        return own

    index_type, evaluation_type = _SCORERS[scorer]
    with contextlib.redirect_stdout(io.StringIO()):
        expected = index_type()
        expected.dataset = {
            "images": [{**image, "id": numbers[key]} for key, image in images.items()],
            "annotations": [
                renumbered(item, {key: item[key] for key in ("id", "bbox", "area", "iscrowd")})
                for item in truth.annotations
                if item["image_id"] in numbers
            ],
            "categories": [
                {"id": classes[k], "name": name} for name, k in truth.categories.items()
            ],
        }
        expected.createIndex()
        detections = [renumbered(item, {"score": item["score"]}) for item in predictions]
        found = expected.loadRes(detections) if detections else index_type()
        evaluation = evaluation_type(expected, found, iou_type)
    if max_detections != MAX_DETECTIONS:
        params = evaluation.params
        params.maxDets = [*params.maxDets, max_detections]
        evaluation.params = params
    return evaluation


def _at_the_highest_limit(results: dict[str, np.ndarray]) -> list[float]:
    """The figures of ``_NAMES``. The scorers' own summary is for a limit of 100 alone."""

    def mean(values: np.ndarray) -> float:
        defined = values[values > -1]
        return float(defined.mean()) if defined.size else -1

    precision = np.asarray(results["precision"])[..., -1]  # (IoU, recall, class, size)
    recall = np.asarray(results["recall"])[:, :, 0]  # (IoU, class, detections)
    all_sizes = precision[..., 0]
    return [
        *map(mean, (all_sizes, all_sizes[0], all_sizes[5])),  # IoU 0.5 and 0.75
        *(mean(precision[..., size]) for size in (1, 2, 3)),
        *(mean(recall[..., limit]) for limit in (0, 1, 2)),
    ]


def _points(fraction: float) -> float | None:
    return None if fraction < 0 else 100 * float(fraction)
