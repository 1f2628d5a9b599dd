"""A run's scores on resampled validation images, from the predictions that it stored."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from locodet.common.errors import UserError
from locodet.common.files import StrPath
from locodet.data.predictions import read_predictions
from locodet.data.reading import Reading
from locodet.results.records.areas import AREAS, read_areas
from locodet.results.records.evaluated import PREDICTIONS, read_evaluated
from locodet.results.records.runs import Run
from locodet.results.statistics.bootstrap import by_class, weighted_ap
from locodet.scoring.coco import coco_matches
from locodet.scoring.semantic import Areas, iou_by_class


@dataclass(frozen=True)
class Resampled:
    """The first row of scores is for the set itself. They are NaN where nothing is drawn."""

    mean: np.ndarray  # (1 + resamples,)
    by_class: np.ndarray  # (1 + resamples, classes)
    labelled: np.ndarray  # (images, classes): the number of objects, or of pixels


class Detections:
    """Scores runs by their detections, against the validation annotations."""

    def __init__(self, run: Run, data_root: StrPath | None) -> None:
        self._data = read_evaluated(run.path.parent, run.record, data_root)
        self.images = len(self._data.image_ids)
        self.classes = list(self._data.truth.categories)

    def resample(self, run: Run, metric: str, weights: np.ndarray) -> Resampled:
        data, kind = self._data, run.condition.task.iou_types[metric]
        path = Path(run.path.parent, f"{PREDICTIONS}.{kind}.json")
        predictions = read_predictions(path, data.truth, masks=kind == "segm")
        if not {item["image_id"] for item in predictions} <= {*data.image_ids}:
            raise UserError(
                f"{path} has detections on images that the other runs were not scored on."
            )
        matches = coco_matches(data.truth, predictions, kind, data.image_ids, data.max_detections)
        scores = np.full((len(weights), len(self.classes)), np.nan)
        labelled = np.zeros((self.images, len(self.classes)))
        for position, found in by_class(matches, self.images).items():
            scores[:, position] = weighted_ap(found, weights)
            labelled[:, position] = found.objects
        return _checked(scores, labelled, run, metric, path)


class PixelCounts:
    """Scores segmentation probes by their counts for each image, which need no data set."""

    def __init__(self, run: Run) -> None:
        self.classes = list(run.record["per_class"]["miou"])
        self._true = read_areas(run.path.parent, len(self.classes)).true
        self.images = len(self._true)

    def resample(self, run: Run, metric: str, weights: np.ndarray) -> Resampled:
        path = run.path.with_name(AREAS)
        if list(run.record["per_class"][metric]) != self.classes:
            raise UserError(f"{run.path} has other classes than the other runs.")
        areas = read_areas(path.parent, len(self.classes))
        if not np.array_equal(areas.true, self._true):
            raise UserError(f"{path} is of other labels than the other runs were scored on.")
        drawn = Areas(*(weights @ part for part in areas))
        scores = iou_by_class(drawn)
        # A resample that misses a rare class says nothing of it, and must not score it as 0. And
        # a class without labels counts in every resample as it does in the set.
        scores[drawn.true == 0] = np.nan
        absent = drawn.true[0] == 0
        scores[:, absent] = iou_by_class(drawn)[0, absent]
        return _checked(scores, areas.true, run, metric, path)


def scorer_for(runs: list[Run], data_root: StrPath | None) -> Detections | PixelCounts:
    """Raise unless the runs were scored on the same images and by the same rules."""

    def identity(run: Run) -> tuple[str, int]:
        count = run.record["training"].get("images_evaluated")
        return dict(run.condition.hashes)["validation data"], count

    def rules(run: Run) -> tuple[Reading, int | None]:
        settings = run.record.get("settings", {})
        reading = replace(Reading.of_settings(settings), pixel_range=None)
        return reading, settings.get("val_evaluator.max_detections")

    for run in runs:
        if identity(run) != identity(runs[0]):
            raise UserError(f"{runs[0].path} and {run.path} were scored on different images.")
        if rules(run) != rules(runs[0]):
            raise UserError(
                f"{runs[0].path} and {run.path} read their annotations differently, or had "
                "different limits of detections."
            )
    if runs[0].condition.task.iou_types:
        return Detections(runs[0], data_root)
    return PixelCounts(runs[0])


def _checked(
    scores: np.ndarray, labelled: np.ndarray, run: Run, metric: str, source: Path
) -> Resampled:
    """Average over the classes, and raise unless the set itself has the recorded score."""
    counted = np.count_nonzero(~np.isnan(scores), axis=1)
    mean = np.where(counted > 0, np.nansum(scores, axis=1) / np.maximum(counted, 1), np.nan)
    recorded = run.record["metrics"][metric]
    if not abs(recorded - mean[0]) <= 1e-6:
        raise UserError(f"{source} scores {mean[0]:.4f}, but {run.path} says {recorded:.4f}.")
    return Resampled(mean, scores, labelled)
