"""Pictures of the detections that runs stored."""

from collections import defaultdict
from pathlib import Path

from locodet.common.errors import UserError
from locodet.common.json_files import read_json
from locodet.common.progress import say
from locodet.data.drawing import Painter, class_colours
from locodet.data.fields import Id, Record
from locodet.data.predictions import parse_predictions
from locodet.results.records.predictions import PANEL_WIDTH, Gallery

MIN_SCORE = 0.5

_IMAGES = 3


def make_gallery(
    painter: Painter, evaluated: list[Id], files: list[tuple[str, Path]], masks: bool
) -> Gallery:
    """Draw the titled files of detections, on the first ``evaluated`` images with objects."""
    truth = painter.truth
    annotated = {item["image_id"] for item in truth.annotations} & {*evaluated}
    images = [image for image in truth.images if image["id"] in annotated][:_IMAGES]
    ids = {image["id"] for image in images}
    columns = [[item for item in truth.annotations if item["image_id"] in ids]]
    if not masks:
        columns[0] = [{**item, "segmentation": None} for item in columns[0]]
    for _, path in files:
        found = parse_predictions(_on_images(path, ids), path, truth, masks)
        columns.append([item for item in found if item["score"] >= MIN_SCORE])
    colours = class_colours(truth)
    shown = {item["category_id"] for column in columns for item in column}
    return Gallery(
        ["Annotations", *(title for title, _ in files)],
        [[painter.panel(image, found, PANEL_WIDTH) for found in columns] for image in images],
        [(name, colours[key]) for name, key in truth.categories.items() if key in shown],
        f"Detections are drawn if they score {MIN_SCORE} or more.",
    )


def _on_images(path: Path, ids: set[int | str]) -> list[Record]:
    """Read the detections on a few images, without the time that checking them all would take."""
    try:
        return [item for item in read_json(path) if item["image_id"] in ids]
    except (TypeError, KeyError) as error:
        raise UserError(f"{path} is not a list of detections.") from error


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
