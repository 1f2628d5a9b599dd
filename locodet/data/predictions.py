"""Reading detections in COCO's results format, against the ground truth that they answer."""

import posixpath
import unicodedata
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

from pycocotools import mask as coco_mask

from locodet.common.errors import UserError, first_few
from locodet.common.json_files import read_json
from locodet.common.processes.memory import no_collection
from locodet.data import fields
from locodet.data.annotations import Annotations, parse_each
from locodet.data.fields import Id, Record, identifier


def read_predictions(path: Path, truth: Annotations, masks: bool) -> list[Record]:
    return parse_predictions(read_json(path), path, truth, masks)


@no_collection()
def parse_predictions(content: Any, path: Path, truth: Annotations, masks: bool) -> list[Record]:
    """Check detections against the ground truth, and bring them into one form.

    Scorers skip a detection of an unknown class, so shifted labels would only lower the AP.
    """
    if isinstance(content, dict) and _has_scores(content.get("annotations")):
        content = _from_coco_file(content, path, truth)
    if not isinstance(content, list):
        raise UserError(f"{path} is not a list of detections. Give the ground truth first.")
    parse = partial(_detection, truth=truth, categories={*truth.categories.values()}, masks=masks)
    detections = parse_each(content, "detection", parse, path)
    if wrong := fields.misfits([item.get("segmentation") for item in detections]):
        raise UserError(
            f"{path}: the compressed run lengths of the detection at position {first_few(wrong)} "
            "do not add up to the size of the image. They were made for another size, or are "
            "damaged."
        )
    for item in detections:
        if not masks and "bbox" not in item:
            mask = fields.encoded_mask(item.pop("segmentation"), truth.image_of(item))
            item["bbox"] = coco_mask.toBbox(mask).tolist()
    return detections


def _detection(record: Record, truth: Annotations, categories: set[Id], masks: bool) -> Record:
    """Check one detection. It keeps its mask if masks are scored or it has no box."""
    image = truth.images_by_id.get(identifier(record["image_id"], "image_id"))
    if image is None:
        raise ValueError(f"the ground truth has no image {record['image_id']!r}")
    category = identifier(record["category_id"], "category_id")
    if category not in categories:
        raise ValueError(f"the ground truth has no category {category!r}")
    score = fields.number(record["score"], "score")
    found = {"image_id": image["id"], "category_id": category, "score": score}
    if masks or ("bbox" not in record and "segmentation" in record):
        return {**found, "segmentation": fields.mask(record["segmentation"], image)}
    return {**found, "bbox": fields.box(record["bbox"])}


def _has_scores(records: Any) -> bool:
    """Whether this is a list that is empty or starts with a detection."""
    if not isinstance(records, list):
        return False
    return not records or (isinstance(records[0], dict) and "score" in records[0])


def _from_coco_file(content: Record, path: Path, truth: Annotations) -> list[Record]:
    """The detections in a whole COCO file, whose own ids are matched to the truth's by name."""
    uses = Counter(image["file_name"] for image in truth.images)
    by_file = {i["file_name"]: i["id"] for i in truth.images if uses[i["file_name"]] == 1}
    base_uses = Counter(map(posixpath.basename, by_file))
    for name, key in list(by_file.items()):
        if base_uses[posixpath.basename(name)] == 1:
            by_file[posixpath.basename(name)] = key

    def match_image(record: Record) -> tuple[Id, Id]:
        key = identifier(record["id"], "id")
        name = str(record.get("file_name", "")).replace("\\", "/")
        if not name or "" in uses or uses[name] > 1:  # nothing to match by
            return key, key
        return key, by_file.get(name, by_file.get(posixpath.basename(name), f"named {name}"))

    def match_category(record: Record) -> tuple[Id, Id]:
        name = unicodedata.normalize("NFC", str(record["name"]).strip())
        return identifier(record["id"], "id"), truth.categories.get(name, f"named {name}")

    images = dict(parse_each(content.get("images") or [], "images", match_image, path))
    classes = dict(parse_each(content.get("categories") or [], "categories", match_category, path))

    def with_true_ids(record: Record) -> Record:
        image = identifier(record["image_id"], "image_id")
        category = identifier(record["category_id"], "category_id")
        ids = {"image_id": images.get(image, image), "category_id": classes.get(category, category)}
        return {**record, **ids}

    return parse_each(content["annotations"], "detection", with_true_ids, path)
