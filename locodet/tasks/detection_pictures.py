"""Pictures of the detections that runs stored."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from locodet.common.json_files import read_json
from locodet.common.progress import say
from locodet.data.drawing import Painter, class_colours
from locodet.data.fields import Id, Record
from locodet.results.records.predictions import PANEL_WIDTH, Gallery, choose_images

MIN_SCORE = 0.5  # of `loco test`, which draws one detector


@dataclass(frozen=True)
class Thresholded:
    """A detector at its best threshold, with its counts on each image at an IoU of 0.5."""

    title: str
    threshold: float
    detections: list[Record]  # that reach it
    objects: np.ndarray  # (images,)
    found: np.ndarray
    false: np.ndarray

    @property
    def quality(self) -> np.ndarray:
        """Each image's F1. The added 1 makes ten missed objects worse than one."""
        return (2 * self.found + 1) / (self.objects + self.found + self.false + 1)


def at_best_threshold(
    title: str, detections: list[Record], matches: Iterable[Record], images: int
) -> Thresholded:
    """Choose the threshold with the best F1, given the output of ``coco_matches``.

    A short run scores all its detections low, so no fixed threshold suits every model.
    """
    objects, judged = np.zeros(images, int), []
    for item in matches:
        objects[item["image_id"] - 1] += len(item["gtIgnore"]) - sum(item["gtIgnore"])
        if item["dtScores"]:
            own = zip(item["dtScores"], item["dtMatches"][0], item["dtIgnore"][0], strict=True)
            judged += [(s, item["image_id"] - 1, hit > 0) for s, hit, skipped in own if not skipped]
    table = np.array(sorted(judged, reverse=True), float).reshape(-1, 3)
    scores, owners, is_true = table[:, 0], table[:, 1].astype(int), table[:, 2] > 0
    f1 = 2 * is_true.cumsum() / (np.arange(1, len(scores) + 1) + objects.sum())
    # If none is right, show as many as there are objects.
    last = f1.argmax() if is_true.any() else min(objects.sum(), len(scores)) - 1
    threshold = float(scores[last]) if len(scores) else 0.0
    found, false = (
        np.bincount(owners[(scores >= threshold) & kind], minlength=images)
        for kind in (is_true, ~is_true)
    )
    kept = [item for item in detections if item["score"] >= threshold]
    return Thresholded(title, threshold, kept, objects, found, false)


def make_galleries(
    painter: Painter, ids: list[Id], models: list[Thresholded], masks: bool
) -> list[Gallery]:
    """Draw the telling images among ``ids``, with their annotations and each model's detections."""
    truth, objects = painter.truth, models[0].objects
    annotations = truth.annotations
    if not masks:
        annotations = [{**item, "segmentation": None} for item in annotations]
    columns = [annotations, *(model.detections for model in models)]
    titles = ["Annotations", *(f"{m.title}, threshold {m.threshold:.2f}" for m in models)]
    quality = np.where(objects > 0, [model.quality for model in models], np.nan)
    colours, galleries = class_colours(truth), []
    for heading, positions in choose_images(quality).items():
        rows, captions, shown = [], [], set()
        for at in positions:
            image = truth.images_by_id[ids[at]]
            own = [[item for item in each if item["image_id"] == image["id"]] for each in columns]
            shown |= {item["category_id"] for each in own for item in each}
            rows.append([painter.panel(image, each, PANEL_WIDTH) for each in own])
            counts = [f"{m.found[at]} of {objects[at]} found, {m.false[at]} false" for m in models]
            captions.append([Path(image["file_name"]).name, *counts])
        legend = [(name, colours[key]) for name, key in truth.categories.items() if key in shown]
        galleries.append(Gallery(heading, titles, rows, captions, legend))
    return galleries


def draw_each_image(
    painter: Painter, paths: list[Path], ids: list[Id], out: Path, min_score: float
) -> None:
    """Save a picture of each image. ``paths`` are the file of boxes, and any file of masks."""
    files = [read_json(path) for path in paths]
    by_image = defaultdict(list)
    for parts in zip(*files, strict=True):  # a detection's box, and its mask if it has one
        detection = {key: value for part in parts for key, value in part.items()}
        if detection["score"] >= min_score:
            by_image[detection["image_id"]].append(detection)
    images = {image["id"]: image for image in painter.truth.images}
    for number, key in enumerate(ids, start=1):
        painter.save_labelled(images[key], by_image[key], out / f"{number:05d}")
    count = sum(map(len, by_image.values()))
    say(f"{out} has {len(ids)} pictures, with {count} detections that score {min_score} or more.")
