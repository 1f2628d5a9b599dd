"""Reading detections in COCO's results format, against the ground truth that they answer."""

import posixpath
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any

from pycocotools import mask as coco_mask

from locodet.common.errors import UserError, first_few
from locodet.common.json_files import read_json
from locodet.common.processes.collector import no_collection
from locodet.data import fields
from locodet.data.annotations import Annotations, parse_each
from locodet.data.fields import Record, identifier
from locodet.data.run_lengths import misfits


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
            return {**found, "segmentation": fields.mask(record["segmentation"], image)}
        return {**found, "bbox": fields.box(record["bbox"])}

    detections = parse_each(content, "detection", parse, path)
    if wrong := misfits([item.get("segmentation") for item in detections]):
        raise UserError(
            f"{path}: the compressed run lengths of the detection at position {first_few(wrong)} "
            "do not add up to the size of the image. They were made for another size, or are "
            "damaged."
        )
    if not masks:
        for item in detections:
            if "bbox" not in item:
                mask = fields.encoded_mask(item.pop("segmentation"), images[item["image_id"]])
                item["bbox"] = coco_mask.toBbox(mask).tolist()
    return detections


def _has_scores(records: Any) -> bool:
    return isinstance(records, list) and all(
        isinstance(r, dict) and "score" in r for r in records[:1]
    )


def _from_coco_file(content: Record, path: Path, truth: Annotations) -> list[Record]:
    """The detections in a whole COCO file, whose own ids are matched to the truth's by name."""
    uses = Counter(image["file_name"] for image in truth.images)
    by_file = {i["file_name"]: i["id"] for i in truth.images if uses[i["file_name"]] == 1}
    by_base = Counter(map(posixpath.basename, by_file))
    by_file |= {
        posixpath.basename(n): key
        for n, key in by_file.items()
        if by_base[posixpath.basename(n)] == 1
    }

    def image_id(record: Record) -> dict[Any, Any]:
        key, name = (
            identifier(record["id"], "id"),
            str(record.get("file_name", "")).replace("\\", "/"),
        )
        if not name or "" in uses or uses[name] > 1:  # nothing to match by
            return {key: key}
        return {key: by_file.get(name, by_file.get(posixpath.basename(name), f"named {name}"))}

    def category_id(record: Record) -> dict[Any, Any]:
        name = unicodedata.normalize("NFC", str(record["name"]).strip())
        return {identifier(record["id"], "id"): truth.categories.get(name, f"named {name}")}

    tables: dict[str, dict[Any, Any]] = {}
    for field, key, match in (
        ("image_id", "images", image_id),
        ("category_id", "categories", category_id),
    ):
        pairs = parse_each(content.get(key) or [], key, match, path)
        tables[field] = {own: theirs for pair in pairs for own, theirs in pair.items()}

    def renamed(record: Record) -> Record:
        own = {field: identifier(record[field], field) for field in tables}
        return {**record, **{field: tables[field].get(key, key) for field, key in own.items()}}

    return parse_each(content["annotations"], "detection", renamed, path)
