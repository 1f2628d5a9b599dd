"""A picture of each image with its detections."""

from collections import defaultdict
from pathlib import Path

from locodet.common.json_files import read_json
from locodet.common.progress import say
from locodet.data.drawing import Painter
from locodet.data.fields import Id
from locodet.results.records.tasks import Task

MIN_SCORE = 0.5


def draw_each_image(
    painter: Painter, task: Task, predictions: Path, ids: list[Id], out: Path, min_score: float
) -> None:
    """Save a picture of each image. ``predictions`` is the start of the files' names."""
    files = [read_json(Path(f"{predictions}.{kind}.json")) for kind in task.iou_types.values()]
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
