"""What runs stored of each validation image, from which their scores can be resampled."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from locodet.common.errors import UserError
from locodet.common.files import StrPath, check_format_version
from locodet.common.json_files import read_json, write_json
from locodet.data.drawing import Colour
from locodet.results.records.result import SETTINGS
from locodet.results.records.runs import Run
from locodet.results.records.tasks import Metric
from locodet.results.tables.formats import Table

PANEL_WIDTH = 384  # of a picture in a gallery

_SHOWN = 3  # images in a gallery
_LOPSIDED = 0.9  # the share of one class, from which the others are hard to learn


@dataclass(frozen=True)
class Resampled:
    """A score for each row of weights, whose first is the set itself. NaN if nothing is drawn."""

    mean: np.ndarray  # (1 + resamples,)
    by_class: np.ndarray  # (1 + resamples, classes)
    labelled: np.ndarray  # (images, classes): how much of each class an image has
    shares: np.ndarray  # (images,): the weight of each image in the mean

    @classmethod
    def over_classes(cls, by_class: np.ndarray, labelled: np.ndarray) -> "Resampled":
        """For a score that is a mean over the classes."""
        counted = np.count_nonzero(~np.isnan(by_class), axis=1)
        mean = np.where(counted > 0, np.nansum(by_class, axis=1) / np.maximum(counted, 1), np.nan)
        return cls(mean, by_class, labelled, (labelled / np.maximum(labelled.sum(0), 1)).sum(1))


@dataclass(frozen=True)
class TrivialGuess:
    """A guess that ignores the image. A model that does not beat it has learned nothing."""

    name: str  # such as "always guessing the commonest class"
    scores: np.ndarray  # (1 + resamples,)
    weakness: str | None = None  # a sentence, if the labels make models fall back on this guess

    def is_beaten_by(self, scores: np.ndarray, metric: Metric) -> bool:
        """Whether scores on the same resamples lead by the metric's margin, and not by chance."""
        leads = metric.merit(1) * (scores - self.scores)
        return bool(leads[0] > metric.margin and np.nanpercentile(leads[1:], 2.5) > 0)


def commonest_class_guess(scores: np.ndarray, share: float, unit: str) -> TrivialGuess:
    """``share`` is that class's, of the validation set's pixels or images."""
    weakness = f"One class has {share:.1%} of the {unit}." if share > _LOPSIDED else None
    return TrivialGuess("always guessing the commonest class", scores, weakness)


@dataclass(frozen=True)
class Gallery:
    heading: str
    titles: list[str]
    rows: list[list[Image.Image]]  # for each image, a panel for each title
    captions: list[list[str]]  # of each panel
    legend: list[tuple[str, Colour]]


def choose_images(quality: np.ndarray) -> dict[str, list[int]]:
    """The positions of the images worth a look, by heading. None comes twice.

    ``quality`` is (models, images), and NaN for an image without labels.
    """
    left = np.flatnonzero(~np.isnan(quality).any(0)).tolist()
    mean, spread = quality.mean(0), np.ptp(quality, axis=0)
    keys = {"Where the models do worst": mean}
    if len(quality) > 1:
        keys["Where they differ most"] = -spread
    keys["Typical images"] = abs(mean - np.median(mean[left]))
    chosen = {}
    for heading, key in keys.items():
        left.sort(key=key.__getitem__)
        if left:
            chosen[heading], left = left[:_SHOWN], left[_SHOWN:]
    return chosen


class Predictions(ABC):
    """The validation set of one run, on which the predictions of several can be scored."""

    images: int
    classes: list[str]

    def __init__(self, run: Run, data_root: StrPath | None) -> None:
        """``data_root`` names the data, if they have moved since the run."""
        self._first, self._data_root = run, data_root

    def data_folder(self) -> Path:
        """Where the run's data are. By default, its ``resolved_settings.json`` tells."""
        if self._data_root:
            return Path(self._data_root).expanduser()
        settings = read_json(self._first.folder / SETTINGS)
        if not isinstance(settings, dict) or not isinstance(settings.get("data_root"), str):
            raise UserError(f"{self._first.folder / SETTINGS} names no data. Pass --data-root.")
        return Path(settings["data_root"])

    def scored_among(self, listed: list[Path]) -> list[int]:
        """The positions of the scored images among the validation set's, in the weights' order."""
        if len(listed) != self.images:
            raise UserError(f"The data have {len(listed)} validation images, not {self.images}.")
        return list(range(self.images))

    @abstractmethod
    def file_of(self, run: Run, metric: str) -> Path:
        """Where a run keeps the predictions that a metric is computed from."""

    @abstractmethod
    def score(self, run: Run, metric: str, weights: np.ndarray) -> Resampled:
        """Score a run once for each row of ``weights``, which says how often each image counts."""

    def trivial_guess(self, metric: str, weights: np.ndarray) -> TrivialGuess | None:
        """Score a guess that ignores the image, likewise. Without one, every score counts."""
        return None

    def best_threshold(self, run: Run) -> float:
        """The least score of a detection that gives the best F1."""
        raise UserError(f"{run.folder} has no detections.")

    def galleries(self, runs: list[tuple[str, Run]]) -> list[Gallery]:
        """Draw what the titled ``runs`` predict, for the report."""
        return []

    def error_table(self, title: str, runs: list[tuple[str, Run]]) -> Table | None:
        """Tabulate the errors of the titled ``runs`` by kind, for the report."""
        return None

    def resample(self, run: Run, metric: str, weights: np.ndarray) -> Resampled:
        """``score``, and raise unless the set itself has the recorded figure."""
        scored, recorded = self.score(run, metric, weights), run.record.metrics[metric]
        if recorded is None or not np.isclose(scored.mean[0], recorded, rtol=1e-9, atol=1e-6):
            raise UserError(
                f"{self.file_of(run, metric)} scores {scored.mean[0]:.4f}, but {run.path} says "
                f"{recorded:.4f}."
            )
        return scored


def open_predictions(runs: Sequence[Run], data_root: StrPath | None) -> Predictions:
    """Open the validation set of some runs. Raise unless all were scored on the same images."""

    def identity(run: Run) -> tuple[str, int | None]:
        return dict(run.condition.hashes)["validation data"], run.record.training.images_evaluated

    predictions = runs[0].condition.task.predictions(runs[0], data_root)
    for run in runs:
        if identity(run) != identity(runs[0]):
            raise UserError(f"{runs[0].path} and {run.path} were scored on different images.")
    return predictions


class ImageScores(Predictions):
    """For metrics that are plain means over the images. A run saves their terms with ``write``."""

    _FILE, _VERSION = "image_scores.json", 1

    def __init__(self, run: Run, data_root: StrPath | None) -> None:
        super().__init__(run, data_root)
        self.classes = run.record.classes
        self.images = len(self._read(run, run.condition.task.ranked_by)[0])

    @classmethod
    def write(
        cls, folder: Path, scores: Mapping[str, list[float]], labels: list[int] | None = None
    ) -> None:
        """Save each metric's score on each image, and any position of each image's class."""
        content = {"format_version": cls._VERSION, "scores": dict(scores), "labels": labels}
        write_json(folder / cls._FILE, content)

    def file_of(self, run: Run, metric: str) -> Path:
        return run.folder / self._FILE

    def score(self, run: Run, metric: str, weights: np.ndarray) -> Resampled:
        scores, labelled = self._read(run, metric)
        if len(scores) != self.images or run.record.classes != self.classes:
            raise UserError(f"{run.path} has other images or classes than the other runs.")
        with np.errstate(invalid="ignore"):  # a resample may miss a class
            by_class = (weights * scores) @ labelled / (weights @ labelled)
        mean = weights @ scores / weights.sum(1)
        return Resampled(mean, by_class, labelled, np.ones(self.images))

    def _read(self, run: Run, metric: str) -> tuple[np.ndarray, np.ndarray]:
        """(images,) scores, and (images, classes) with a one at each image's class."""
        path = self.file_of(run, metric)
        content = read_json(path)
        try:
            check_format_version(content, self._VERSION, path)
            scores = np.array(content["scores"][metric], dtype=float).reshape(-1)
            labelled = np.zeros((len(scores), len(run.record.classes)))
            if content["labels"] is not None:
                labelled[range(len(scores)), content["labels"]] = 1
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise UserError(f"{path} is damaged: it has no {metric} by image.") from error
        return scores, labelled
