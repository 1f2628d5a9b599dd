"""The same images under each backbone's predicted masks or boxes."""

from dataclasses import dataclass
from pathlib import Path

from PIL import Image

from locodet.common.errors import UserError
from locodet.common.json_files import read_json
from locodet.data.drawing import Colour, Painter, class_colours
from locodet.data.fields import Record
from locodet.data.predictions import parse_predictions
from locodet.results.plots.drawing import MIN_SCORE
from locodet.results.records.evaluated import PREDICTIONS, Evaluated

_IMAGES = 3
PANEL_WIDTH = 384


@dataclass(frozen=True)
class Gallery:
    titles: list[str]
    rows: list[list[Image.Image]]  # for each image, a panel for each title
    legend: list[tuple[str, Colour]]


def make_gallery(data: Evaluated, runs: list[tuple[str, Path]]) -> Gallery:
    """Draw the detections of ``runs``, as titles and folders, on the first images with objects."""
    truth, evaluated = data.truth, {*data.image_ids}
    annotated = {item["image_id"] for item in truth.annotations} & evaluated
    images = [image for image in truth.images if image["id"] in annotated][:_IMAGES]
    ids = {image["id"] for image in images}
    masks = "segm" in data.task.iou_types.values()
    columns = [[item for item in truth.annotations if item["image_id"] in ids]]
    if not masks:
        columns[0] = [{**item, "segmentation": None} for item in columns[0]]
    for _, folder in runs:
        path = folder / f"{PREDICTIONS}.{'segm' if masks else 'bbox'}.json"
        found = parse_predictions(_on_images(path, ids), path, truth, masks)
        columns.append([item for item in found if item["score"] >= MIN_SCORE])
    painter = Painter(truth, data.image_folder, data.reading.pixel_range)
    colours = class_colours(truth)
    shown = {item["category_id"] for column in columns for item in column}
    return Gallery(
        ["Annotations", *(title for title, _ in runs)],
        [[painter.panel(image, found, PANEL_WIDTH) for found in columns] for image in images],
        [(name, colours[key]) for name, key in truth.categories.items() if key in shown],
    )


def _on_images(path: Path, ids: set[int | str]) -> list[Record]:
    """Read the detections on a few images, without the time that checking them all would take."""
    try:
        return [item for item in read_json(path) if item["image_id"] in ids]
    except (TypeError, KeyError) as error:
        raise UserError(f"{path} is not a list of detections.") from error
