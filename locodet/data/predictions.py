"""Reading detections in COCO's results format, against the ground truth that they answer."""

from pathlib import Path
from typing import Any

from pycocotools import mask as coco_mask

from locodet.common.errors import UserError
from locodet.common.json_files import no_collection, read_json
from locodet.data import fields
from locodet.data.annotations import Annotations, parse_each
from locodet.data.fields import Record, identifier


def read_predictions(path: Path, truth: Annotations, masks: bool) -> list[Record]:
    return parse_predictions(read_json(path), path, truth, masks)


@no_collection()
def parse_predictions(content: Any, path: Path, truth: Annotations, masks: bool) -> list[Record]:
    """Check detections against the ground truth, and bring them into one form.

    Scorers skip a detection of an unknown class, so shifted labels would only lower the AP.
    """
    if not isinstance(content, list):
        raise UserError(f"{path} is not a list of detections. Give the ground truth first.")
    images = {image["id"]: image for image in truth.images}
    categories = set(truth.categories.values())

    def parse(record: Record) -> Record:
        image = images.get(identifier(record["image_id"], "image_id"))
        if image is None:
            raise ValueError(f"the ground truth has no image {record['image_id']!r}")
        category = identifier(record["category_id"], "category_id")
        if category not in categories:
            raise ValueError(f"the ground truth has no category {category!r}")
        score = fields.number(record["score"], "score")
        found = {"image_id": image["id"], "category_id": category, "score": score}
        if masks:
            return {**found, "segmentation": fields.mask(record["segmentation"], image)}
        if "bbox" not in record and "segmentation" in record:
            mask = fields.encoded_mask(fields.mask(record["segmentation"], image), image)
            return {**found, "bbox": coco_mask.toBbox(mask).tolist()}
        return {**found, "bbox": fields.box(record["bbox"])}

    return parse_each(content, "detection", parse, path)
