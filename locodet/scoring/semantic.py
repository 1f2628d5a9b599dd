"""Mean intersection over union, by the rule of Cityscapes' and ADE20K's evaluators."""

from typing import NamedTuple

import numpy as np

from locodet.data.label_maps import IGNORED
from locodet.scoring.coco import Scores


class Areas(NamedTuple):
    """Pixels by class, with any leading dimensions, such as the image. None is an ignored one."""

    true: np.ndarray
    predicted: np.ndarray
    both: np.ndarray


def areas_of(labels: np.ndarray, predicted: np.ndarray, classes: int) -> Areas:
    scored = labels != IGNORED
    labels, predicted = labels[scored], predicted[scored]
    parts = (labels, predicted, labels[labels == predicted])
    return Areas(*(np.bincount(part, minlength=classes) for part in parts))


def iou_by_class(areas: Areas) -> np.ndarray:
    """In points. NaN for a class that is neither labelled nor predicted."""
    union = areas.true + areas.predicted - areas.both
    return np.where(union > 0, 100 * areas.both / np.maximum(union, 1), np.nan)


def semantic_scores(by_image: Areas, classes: list[str]) -> tuple[Scores, Scores]:
    """The summary figures and each class's IoU."""
    total = Areas(*(part.sum(0) for part in by_image))
    iou = iou_by_class(total)
    metrics: Scores = {
        "miou": float(np.nanmean(iou)),
        "miou_present": float(iou[total.true > 0].mean()),
        "pixel_accuracy": float(100 * total.both.sum() / total.true.sum()),
    }
    figures = [None if np.isnan(value) else float(value) for value in iou]
    return metrics, dict(zip(classes, figures, strict=True))
