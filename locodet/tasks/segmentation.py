"""The task of semantic segmentation, and the pixel counts and examples that its runs store."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

from locodet.common.errors import UserError
from locodet.common.files import StrPath, atomic_path, check_format_version
from locodet.common.json_files import read_json, write_json
from locodet.data.drawing import colour_of
from locodet.data.images.decoding import read_rgb, read_values
from locodet.data.label_maps import IGNORED
from locodet.results.records.predictions import PANEL_WIDTH, Gallery, Predictions, Resampled
from locodet.results.records.runs import Run
from locodet.results.records.tasks import Metric, Task
from locodet.scoring.semantic import Areas, iou_by_class

EXAMPLES = 3  # validation images, of which a run keeps small copies

_AREAS, _VERSION = "areas.json", 1
_FOLDER = "examples"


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


def save_example(
    folder: Path, number: int, photo: Image.Image, labels: np.ndarray, predicted: np.ndarray
) -> None:
    """Keep a small copy of the photo and of both maps, in which 0 stands for an ignored pixel."""
    size = (PANEL_WIDTH, max(1, round(PANEL_WIDTH * photo.height / photo.width)))
    pictures = {"photo": photo.convert("L").resize(size)}
    for name, values in (("labels", labels), ("predicted", predicted)):
        whole = Image.fromarray((values - IGNORED).astype(np.uint16))
        pictures[name] = whole.resize(size, Image.Resampling.NEAREST)
    for name, picture in pictures.items():
        with atomic_path(folder / _FOLDER / f"{number}.{name}.png") as temporary:
            picture.save(temporary, "PNG")


def _gallery_of_examples(runs: list[tuple[str, Path]], classes: list[str]) -> Gallery:
    """Tint the examples of ``runs``, as titles and folders, by the classes that each predicts."""
    first = runs[0][1] / _FOLDER
    numbers = [number for number in range(EXAMPLES) if (first / f"{number}.photo.png").exists()]
    if not numbers:
        raise UserError(f"{first} has no pictures.")
    colours = np.array([(0, 0, 0), *map(colour_of, range(len(classes)))])
    rows, shown = [], set()
    for number in numbers:
        photo = np.asarray(read_rgb(first / f"{number}.photo.png"))
        files = [first / f"{number}.labels.png"]
        files += [folder / _FOLDER / f"{number}.predicted.png" for _, folder in runs]
        panels = []
        for file in files:
            values = read_values(file)
            if values.shape != photo.shape[:2] or values.max() > len(classes):
                raise UserError(f"{file} is not a map of this image's classes.")
            shown.update((np.unique(values).astype(int) + IGNORED).tolist())
            panels.append(Image.fromarray((0.55 * photo + 0.45 * colours[values]).astype(np.uint8)))
        rows.append(panels)
    legend = [(name, colour_of(at)) for at, name in enumerate(classes) if at in shown]
    return Gallery(["Annotations", *(title for title, _ in runs)], rows, legend)


class PixelCounts(Predictions):
    """Scores runs by their counts for each image, which need no data set."""

    def __init__(self, run: Run, data_root: StrPath | None) -> None:
        self.classes = list(run.record.per_class["miou"])
        self._true = _read_areas(run.folder, len(self.classes)).true
        self.images = len(self._true)

    def file_of(self, run: Run, metric: str) -> Path:
        return run.folder / _AREAS

    def score(self, run: Run, metric: str, weights: np.ndarray) -> Resampled:
        if list(run.record.per_class[metric]) != self.classes:
            raise UserError(f"{run.path} has other classes than the other runs.")
        areas = _read_areas(run.folder, len(self.classes))
        if not np.array_equal(areas.true, self._true):
            path = self.file_of(run, metric)
            raise UserError(f"{path} is of other labels than the other runs were scored on.")
        drawn = Areas(*(weights @ part for part in areas))
        scores = iou_by_class(drawn)
        # A resample that misses a rare class says nothing of it, and must not score it as 0. And in
        # miou, a class without labels counts in every resample as it does in the set.
        scores[drawn.true == 0] = np.nan
        if metric == "miou":
            absent = drawn.true[0] == 0
            scores[:, absent] = iou_by_class(drawn)[0, absent]
        return Resampled.over_classes(scores, areas.true)

    def gallery(self, runs: list[tuple[str, Run]]) -> Gallery:
        return _gallery_of_examples([(title, run.folder) for title, run in runs], self.classes)


SEMANTIC = Task(
    name="semantic",
    title="with a linear probe",
    metrics=(
        Metric("miou", "mIoU", floor=1),
        Metric("miou_present", "mIoU, labelled classes", floor=1),
        Metric("pixel_accuracy", "Pixel accuracy"),
        Metric("miou_commonest_class", "The commonest class"),
        Metric("miou_colour_alone", "Colour alone"),
    ),
    ranked_by="miou",
    predictions=PixelCounts,
    benchmark_suffix=" segmentation",
)
PIXELS = replace(
    SEMANTIC,
    name="semantic_pixels",
    title="with a linear probe on pixels",
    ranked_by="miou_present",
    shown=("miou_present",),
    resampled=("miou_present",),
    baselines=("miou_commonest_class", "miou_colour_alone"),
    run_noise="the probe's sample of pixels",
)
