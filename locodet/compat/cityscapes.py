"""cityscapesscripts' instance evaluation, in memory and on current NumPy.

Version 2.3.0 calls ``np.in1d``, which NumPy 2.4 lacks. Its entry point caches ground truth inside
the package and writes into the working folder, so its two steps are called directly.
"""

import copy
import io
from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any, TypedDict

import numpy as np
from cityscapesscripts.evaluation import evalInstanceLevelSemanticLabeling as official
from cityscapesscripts.evaluation.instance import Instance
from cityscapesscripts.helpers.labels import id2label
from PIL import Image

official.np = SimpleNamespace(**{**vars(np), "in1d": np.isin})  # for that module alone


def _settings() -> Any:
    settings = copy.copy(official.args)
    official.setInstanceLabels(settings)
    return settings


class FrameMatches(TypedDict):
    """By class name, the official evaluator's own entries."""

    groundTruth: dict[str, list[Any]]
    prediction: dict[str, list[Any]]


def match(ids: np.ndarray, detections: Iterable[tuple[int, float, np.ndarray]]) -> FrameMatches:
    """Overlaps between a frame's instance ids and detections of (label id, score, mask)."""
    settings = _settings()
    objects: dict[str, list[Any]] = {name: [] for name in settings.instLabels}
    for key in np.unique(ids):
        instance = Instance(ids, key)
        objects.get(id2label[instance.labelID].name, []).append(instance.toDict())
    files = {}
    for label, score, mask in detections:
        Image.fromarray(mask.astype(bool)).save(file := io.BytesIO(), "PPM")
        files[file] = {"labelID": label, "conf": score}
    expected, found = official.assignGt2Preds(objects, ids, files, settings)
    copies = (item["matchedPred"] for items in expected.values() for item in items)
    for items in (*found.values(), *copies):
        for item in items:
            del item["imgName"]  # the whole mask
    return {"groundTruth": expected, "prediction": found}


def average_precisions(matches: list[FrameMatches], name: str) -> np.ndarray:
    """One class's AP at each overlap from 0.5 to 0.95; NaN if it has no object."""
    settings, values = _settings(), []
    settings.instLabels = [name]
    for overlap in official.args.overlaps:
        settings.overlaps = [overlap]
        try:
            values.append(official.evaluateMatches(dict(enumerate(matches)), settings).item())
        except IndexError:  # how it fails when every detection of the class is ignored
            values.append(0.0)
    return np.array(values)
