"""The task of semantic segmentation, and the pixel counts and examples that its runs store."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from locodet.common.errors import UserError
from locodet.common.files import StrPath, atomic_path, check_format_version
from locodet.common.json_files import read_json, write_json
from locodet.data.drawing import colour_of
from locodet.data.images.decoding import read_rgb, read_values
from locodet.data.label_maps import IGNORED, find_semantic_data
from locodet.data.reading import Reading
from locodet.results.records.predictions import (
    PANEL_WIDTH,
    Gallery,
    Predictions,
    Resampled,
    TrivialGuess,
    choose_images,
    commonest_class_guess,
)
from locodet.results.records.record import RunRecord
from locodet.results.records.result import PREDICTIONS
from locodet.results.records.runs import Run
from locodet.results.records.tasks import Metric, Task
from locodet.scoring.semantic import Areas, iou_by_class

EXAMPLES = 3  # validation images, of which a run keeps small copies

_AREAS, _VERSION = "areas.json", 1
_FOLDER = "examples"
# Not "miou", in which one predicted pixel of a class without labels adds an IoU of 0 to the mean.
_RANKED = "miou_present"


def write_areas(folder: Path, by_image: Areas) -> None:
    """For each image, a row of the class and its three counts, unless those are all zero."""
    images = [
        [[at, *row] for at, row in enumerate(counts.tolist()) if any(row)]
        for counts in np.stack(by_image, axis=2)
    ]
    write_json(folder / _AREAS, {"format_version": _VERSION, "images": images})


def _read_areas(folder: Path, classes: int) -> Areas:
    path = folder / _AREAS
    content = read_json(path)
    try:
        check_format_version(content, _VERSION, path)
        counts = np.zeros((3, len(content["images"]), classes))
        for image, rows in enumerate(content["images"]):
            for position, *row in rows:
                counts[:, image, position] = row
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise UserError(f"{path} is damaged: it has no counts by image and class.") from error
    return Areas(*counts)


def map_file(folder: Path, index: int, image: Path) -> Path:
    """Where a run keeps the map that it predicts for a validation image."""
    stem = re.sub(r"[^\w.-]", "_", image.stem)[:100]
    return folder / PREDICTIONS / f"{index + 1:05d}_{stem}.png"


def save_example(
    folder: Path, number: int, photo: Image.Image, labels: np.ndarray, predicted: np.ndarray
) -> None:
    """Keep a small copy of the photo and of both maps, in which 0 stands for an ignored pixel."""
    pictures = zip(
        ("photo", "labels", "predicted"), _shrunk(photo, [labels, predicted]), strict=True
    )
    for name, picture in pictures:
        with atomic_path(folder / _FOLDER / f"{number}.{name}.png") as temporary:
            picture.save(temporary, "PNG")


def _shrunk(photo: Image.Image, maps: list[np.ndarray]) -> list[Image.Image]:
    """The grey photo and its maps, as wide as a panel. In those, 0 is an ignored pixel."""
    size = (PANEL_WIDTH, max(1, round(PANEL_WIDTH * photo.height / photo.width)))
    wholes = [Image.fromarray((values.astype(int) - IGNORED).astype(np.uint16)) for values in maps]
    small = [whole.resize(size, Image.Resampling.NEAREST) for whole in wholes]
    return [photo.convert("L").resize(size), *small]


class _Example(NamedTuple):
    position: int  # among the validation images
    name: str
    pictures: list[Image.Image]  # as ``_shrunk`` gives them: the photo, its labels, each prediction


class PixelCounts(Predictions):
    """Scores runs by their counts for each image, which need no data set."""

    def __init__(self, run: Run, data_root: StrPath | None) -> None:
        super().__init__(run, data_root)
        self.classes = list(run.record.per_class[_RANKED])
        self._true = _read_areas(run.folder, len(self.classes)).true
        self.images = len(self._true)

    def file_of(self, run: Run, metric: str) -> Path:
        return run.folder / _AREAS

    def score(self, run: Run, metric: str, weights: np.ndarray) -> Resampled:
        return self._score(self._read(run), weights)

    def trivial_guess(self, metric: str, weights: np.ndarray) -> TrivialGuess:
        totals = self._true.sum(0)
        is_commonest = np.arange(len(totals)) == totals.argmax()
        predicted = np.outer(self._true.sum(1), is_commonest)
        scored = self._score(Areas(self._true, predicted, self._true * is_commonest), weights)
        return commonest_class_guess(scored.mean, totals.max() / totals.sum(), "pixels")

    def galleries(self, runs: list[tuple[str, Run]]) -> list[Gallery]:
        """Without the data, these are the small copies that each run keeps."""
        ious = [np.where(self._true > 0, iou_by_class(self._read(run)), np.nan) for _, run in runs]
        quality = np.array([Resampled.over_classes(own, self._true).mean for own in ious])
        folders = [run.folder for _, run in runs]
        try:
            chosen = self._examples_from_data(choose_images(quality), folders)
        except UserError:
            chosen = {"The first images, since the data are not at hand": _kept_examples(folders)}
        titles = ["Annotations", *(title for title, _ in runs)]
        return [self._gallery(heading, titles, own, quality) for heading, own in chosen.items()]

    def _read(self, run: Run) -> Areas:
        if list(run.record.per_class[_RANKED]) != self.classes:
            raise UserError(f"{run.path} has other classes than the other runs.")
        areas = _read_areas(run.folder, len(self.classes))
        if not np.array_equal(areas.true, self._true):
            path = run.folder / _AREAS
            raise UserError(f"{path} is of other labels than the other runs were scored on.")
        return areas

    def _score(self, areas: Areas, weights: np.ndarray) -> Resampled:
        drawn = Areas(*(weights @ part for part in areas))
        # A class without labels in a resample says nothing, however many pixels are given to it.
        scores = np.where(drawn.true > 0, iou_by_class(drawn), np.nan)
        return Resampled.over_classes(scores, areas.true)

    def _examples_from_data(
        self, positions: dict[str, list[int]], folders: list[Path]
    ) -> dict[str, list[_Example]]:
        record = self._first.record
        reading = Reading.of_settings(record.settings)
        val = find_semantic_data(self.data_folder(), reading).splits["val"]
        if not record.annotations["val"].describes(val.images):
            raise UserError("The data have changed.")

        def example(at: int) -> _Example:
            path = val.images[at]
            predicted = [read_values(map_file(folder, at, path)) for folder in folders]
            photo = read_rgb(path, reading.pixel_range)
            return _Example(at, path.name, _shrunk(photo, [val.read_labels(at), *predicted]))

        return {heading: [*map(example, own)] for heading, own in positions.items()}

    def _gallery(
        self, heading: str, titles: list[str], examples: list[_Example], quality: np.ndarray
    ) -> Gallery:
        """Tint each example by the classes that it has, and that each run predicts."""
        colours = np.array([(0, 0, 0), *map(colour_of, range(len(self.classes)))])
        rows, captions, shown = [], [], set()
        for position, name, (photo, *maps) in examples:
            grey, panels = np.asarray(photo.convert("RGB")), []
            for values in map(np.asarray, maps):
                if values.shape != grey.shape[:2] or values.max() > len(self.classes):
                    raise UserError(f"A map of {name} is not one of that image's classes.")
                shown.update((np.unique(values).astype(int) + IGNORED).tolist())
                tinted = 0.55 * grey + 0.45 * colours[values]
                panels.append(Image.fromarray(tinted.astype(np.uint8)))
            rows.append(panels)
            captions.append([name, *(f"mIoU {value:.1f}" for value in quality[:, position])])
        legend = [(name, colour_of(at)) for at, name in enumerate(self.classes) if at in shown]
        return Gallery(heading, titles, rows, captions, legend)


def _kept_examples(folders: list[Path]) -> list[_Example]:
    examples = []
    for number in range(EXAMPLES):
        files = [folders[0] / _FOLDER / f"{number}.{name}.png" for name in ("photo", "labels")]
        files += [folder / _FOLDER / f"{number}.predicted.png" for folder in folders]
        if files[0].exists():
            pictures = [Image.fromarray(read_values(file)) for file in files]
            examples.append(_Example(number, f"image {number + 1}", pictures))
    if not examples:
        raise UserError(f"{folders[0] / _FOLDER} has no pictures.")
    return examples


class SemanticTask(Task):
    def complete(self, record: RunRecord) -> RunRecord:
        """Releases gave the classes' IoUs under ``miou`` alone."""
        if "miou" not in record.per_class:
            return record
        return replace(record, per_class={_RANKED: record.per_class["miou"], **record.per_class})


SEMANTIC = SemanticTask(
    name="semantic",
    title="with a linear probe",
    metrics=(
        Metric("miou", "mIoU"),
        Metric(_RANKED, "mIoU, labelled classes", margin=1),
        Metric("pixel_accuracy", "Pixel accuracy"),
        Metric("miou_commonest_class", "The commonest class"),
        Metric("miou_colour_alone", "Colour alone"),
    ),
    ranked_by=_RANKED,
    predictions=PixelCounts,
    shown=("miou", _RANKED),
    required=("miou",),
    former_keys={"miou": _RANKED},
    benchmark_suffix=" segmentation",
)
PIXELS = replace(
    SEMANTIC,
    name="semantic_pixels",
    title="with a linear probe on pixels",
    shown=(_RANKED,),
    former_keys={},
    baselines=("miou_commonest_class", "miou_colour_alone"),
    run_noise="the probe's sample of pixels",
)
