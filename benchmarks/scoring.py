"""Scoring generated boxes and masks at the size of COCO's val2017, beside mmdet's CocoMetric.

Both start from the detections in memory, write the two predictions files, and score both kinds.
"""

import argparse
import contextlib
import io
import json
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pycocotools import mask as coco_mask

from benchmarks.measure import Contender, ratios, save_record, spread, take_turns

_HEIGHT, _WIDTH, _CLASSES, _OBJECTS, _DETECTIONS = 480, 640, 80, 7, 100


def _outlines(boxes: np.ndarray) -> list[list[float]]:
    """The ellipse in each box, as a polygon."""
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    circle = (1 + np.stack([np.cos(angles), np.sin(angles)], 1)) / 2
    return (boxes[:, None, :2] + circle * boxes[:, None, 2:]).reshape(len(boxes), -1).tolist()


def _generate(images: int) -> tuple[dict[str, Any], list[tuple[dict, dict]]]:
    """Half of the detections are near an object, and the rest anywhere, in a few classes."""
    rng = np.random.default_rng(0)
    annotations: list[dict[str, Any]] = []
    results: list[tuple[dict, dict]] = []
    for image in range(1, images + 1):
        sizes = np.exp(rng.uniform(np.log(12), np.log(300), (_DETECTIONS, 2)))
        anywhere = np.hstack([rng.uniform(0, [_WIDTH, _HEIGHT] - sizes), sizes])
        truth, labels = anywhere[:_OBJECTS], rng.integers(_CLASSES, size=2 * _OBJECTS)
        for box, outline, label in zip(
            truth.tolist(), _outlines(truth), labels.tolist(), strict=False
        ):
            place = {"bbox": box, "segmentation": [outline], "area": 0.77 * box[2] * box[3]}
            ids = {"id": len(annotations) + 1, "image_id": image, "category_id": label + 1}
            annotations.append({**ids, **place, "iscrowd": 0})
        which = rng.integers(2 * _OBJECTS, size=_DETECTIONS)
        near, error = truth[which % _OBJECTS], rng.normal(0, 0.1, (_DETECTIONS, 4))
        boxes = np.where(
            which[:, None] < _OBJECTS, near + error * np.tile(near[:, 2:], 2), anywhere
        )
        output = {
            "img_id": image,
            "bboxes": np.hstack([boxes[:, :2], boxes[:, :2] + boxes[:, 2:]]).astype(np.float32),
            "scores": np.exp(-8 * np.abs(error).sum(1) - (which >= _OBJECTS)).astype(np.float32),
            "labels": labels[which],
            "masks": coco_mask.frPyObjects(_outlines(boxes), _HEIGHT, _WIDTH),
        }
        results.append(({"img_id": image}, output))
    size = {"file_name": "generated.jpg", "height": _HEIGHT, "width": _WIDTH}
    return {
        "info": {},
        "images": [{"id": image, **size} for image in range(1, images + 1)],
        "annotations": annotations,
        "categories": [{"id": key + 1, "name": str(key)} for key in range(_CLASSES)],
    }, results


class Scoring:
    def __init__(self, ours: bool, images: int, folder: str) -> None:
        from locodet.detection.metric import CocoMetric, ExactCocoMetric

        truth, self._results = _generate(images)
        Path(folder, "truth.json").write_text(json.dumps(truth))
        kind = ExactCocoMetric if ours else partial(CocoMetric, metric=["bbox", "segm"])
        with contextlib.redirect_stdout(io.StringIO()):
            self._metric = kind(f"{folder}/truth.json", outfile_prefix=f"{folder}/predictions")
        self._metric.dataset_meta = {"classes": [item["name"] for item in truth["categories"]]}
        self._ours = ours
        self._aps: list[float] = []

    def score(self) -> None:
        from pycocotools.cocoeval import COCOeval

        summarize, self._aps = COCOeval.summarize, []

        def unrounded(evaluation: Any) -> None:  # CocoMetric returns three decimals
            summarize(evaluation)
            self._aps.append(100 * evaluation.stats[0])

        # CocoMetric decodes the masks in place.
        results = [(t, {**o, "masks": [dict(m) for m in o["masks"]]}) for t, o in self._results]
        COCOeval.summarize = unrounded
        with contextlib.redirect_stdout(io.StringIO()):
            scores = self._metric.compute_metrics(results)
        COCOeval.summarize = summarize
        if self._ours:
            self._aps = [scores["bbox_ap"], scores["mask_ap"]]

    def aps(self) -> list[float]:
        return self._aps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, default=5000)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        contenders = {
            name: Contender(partial(Scoring, name == "locodet", args.images, folder))
            for name in ("CocoMetric", "locodet")
        }
        times = take_turns(contenders, "score", args.rounds)
    rows = [
        [name, spread(times[name]), ratios(times["CocoMetric"], times[name])]
        + [f"{ap:.8f}" for ap in contender.call("aps")]
        for name, contender in contenders.items()
    ]
    save_record("scoring", ["", "Seconds", "Speed", "Box AP", "Mask AP"], rows, {"seconds": times})
    print("Target: 10 times the speed, with equal AP.")


if __name__ == "__main__":
    main()
