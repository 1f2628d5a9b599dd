"""Reading a COCO instances file into one checked, regular form. Every command uses this reader."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pycocotools import mask as coco_mask

from locodet.common.errors import UserError, first_few, first_lines
from locodet.common.files import check_format_version
from locodet.common.json_files import no_collection, read_json
from locodet.data import fields
from locodet.data.fields import Id, Record, identifier, in_order

SPLIT_FORMAT = "loco-split"
SPLIT_VERSION = 1
_SPLIT_FIELDS = {"seed": int, "size": int, "source_images": int, "source_sha256": str}


@dataclass(frozen=True)
class Annotations:
    """A checked COCO file. Images and annotations are in the file's order, and none is left out."""

    images: list[Record]  # id, file_name, width, height
    annotations: list[Record]  # id, image_id, category_id, bbox, segmentation, area, iscrowd
    categories: dict[str, Id]  # name to id, ordered by id
    split: Record | None = None  # how `loco splits` drew this file, if it did
    warnings: list[str] = field(default_factory=list, compare=False)

    def category_ids(self, names: Sequence[str]) -> list[Id]:
        """This file's id for each name. Names that it lacks get ids that it does not use."""
        spare = 1 + max([0, *(key for key in self.categories.values() if isinstance(key, int))])
        return [self.categories.get(name, spare + index) for index, name in enumerate(names)]

    def paths(self, image_folder: Path) -> list[Path]:
        return [image_folder / image["file_name"] for image in self.images]

    def used_names(self) -> list[str]:
        used = {annotation["category_id"] for annotation in self.annotations}
        return [name for name, category in self.categories.items() if category in used]

    def without_objects(self) -> list[Id]:
        annotated = {annotation["image_id"] for annotation in self.annotations}
        return [image["id"] for image in self.images if image["id"] not in annotated]


def read_annotations(path: Path, masks: bool = True) -> Annotations:
    """Read and check a COCO file, as docs/data.md describes. Without ``masks``, boxes suffice."""
    return parse_annotations(read_json(path), path, masks)


@no_collection()
def parse_annotations(content: Any, path: Path, masks: bool = True) -> Annotations:
    for key in ("images", "annotations", "categories"):
        if not isinstance(content, dict) or not isinstance(content.get(key), list):
            raise UserError(f"{path} is not a COCO instances file: it has no list {key!r}.")
        if not content[key]:
            raise UserError(f"{path} has no {key}.")

    def parsed(key: str, kind: str, parse: Callable[[Record], Record]) -> list[Record]:
        records = parse_each(content[key], kind, parse, path)
        ids = Counter(record["id"] for record in records if record["id"] is not None)
        if repeated := [repr(name) for name, count in ids.items() if count > 1]:
            raise UserError(f"{path}: two {key} have the id {first_few(repeated)}.")
        return records

    images = {image["id"]: image for image in parsed("images", "image", _image)}
    categories = {item["id"]: item["name"] for item in parsed("categories", "category", _category)}
    annotations = parsed(
        "annotations", "annotation", lambda item: _annotation(item, images, categories, masks)
    )
    warnings = _oddities(annotations, images)
    for position, annotation in enumerate(annotations, start=1):
        annotation["id"] = position  # pycocotools takes a match with annotation 0 for no match
    names = _names(categories, annotations, path)
    return Annotations(list(images.values()), annotations, names, _split(content, path), warnings)


def parse_each(
    records: list[Any], kind: str, parse: Callable[[Record], Record], path: Path
) -> list[Record]:
    """Parse all the records, so that one error can name the first few faults and count the rest."""
    parsed, faults = [], []
    for index, record in enumerate(records):
        try:
            if not isinstance(record, dict):
                raise ValueError("it is not an object")
            parsed.append(parse(record))
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            name = _name(record.get("id") if isinstance(record, dict) else None, index)
            cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)
            faults.append(f"{kind} {name}: {cause[:200]}")
    if faults:
        raise UserError(
            "\n  ".join([f"{path} has records that cannot be used:", *first_lines(faults)])
        )
    return parsed


def _name(key: Any, index: int) -> str:
    return f"at position {index}" if key is None else repr(key)[:60]


def _image(record: Record) -> Record:
    width, height = (fields.whole(record[key], key) for key in ("width", "height"))
    if min(width, height) < 1 or width * height >= 2**31:
        raise ValueError(f"its size is {width}x{height}")
    if not isinstance(record["file_name"], str):
        raise ValueError(f"file_name is {record['file_name']!r}, not text")
    name = record["file_name"].replace("\\", "/")
    return {
        "id": identifier(record["id"], "id"),
        "file_name": name,
        "width": width,
        "height": height,
    }


def _category(record: Record) -> Record:
    name = unicodedata.normalize("NFC", str(record["name"]).strip())
    return {"id": identifier(record["id"], "id"), "name": name}


def _annotation(
    record: Record, images: dict[Id, Record], categories: dict[Id, str], masks: bool
) -> Record:
    image = images.get(identifier(record["image_id"], "image_id"))
    if image is None:
        raise ValueError(f"no image has the id {record['image_id']!r}")
    category = identifier(record["category_id"], "category_id")
    if category not in categories:
        raise ValueError(f"no category has the id {category!r}")
    box = fields.box(record["bbox"])
    mask = record.get("segmentation")
    mask = fields.mask(mask, image) if masks or (mask and any(mask)) else None
    # mmdet drops objects of area 0 from training, and some exporters write 0 for "unknown".
    area = fields.number(record.get("area") or 0, "area")
    if area <= 0:
        area = float(coco_mask.area(fields.encoded_mask(mask, image))) if mask else box[2] * box[3]
    return {
        "id": None if record.get("id") is None else identifier(record["id"], "id"),
        "image_id": image["id"],
        "category_id": category,
        "bbox": box,
        "segmentation": mask,
        "area": area,
        "iscrowd": int(fields.whole(record.get("iscrowd") or 0, "iscrowd") != 0),
    }


def _oddities(annotations: list[Record], images: dict[Id, Record]) -> list[str]:
    """Warn of objects that mmdet would silently leave out of training. COCO itself has a few."""
    found = defaultdict(list)
    for index, item in enumerate(annotations):
        (x, y, width, height), image = item["bbox"], images[item["image_id"]]
        mask = item["segmentation"]
        if isinstance(mask, list) and any(map(fields.is_degenerate, mask)):
            oddity = "a degenerate polygon, which adds nothing to the mask"
        elif width < 1 or height < 1 or item["area"] <= 0:
            oddity = "a size below one pixel, and are scored but not trained on"
        elif not (-width < x < image["width"] and -height < y < image["height"]):
            oddity = "a box outside the image, and are scored but not trained on"
        else:
            continue
        found[oddity].append(_name(item["id"], index))
    return [
        f"{len(ids)} annotations have {what}: {first_few(ids, 5)}" for what, ids in found.items()
    ]


def _names(categories: dict[Id, str], annotations: list[Record], path: Path) -> dict[str, Id]:
    """Of categories that share a name, keep the one in use. Roboflow adds an unused twin."""
    used = {annotation["category_id"] for annotation in annotations}
    ids: dict[str, Id] = {}
    for category in sorted(categories, key=lambda key: (key not in used, in_order(key))):
        name = categories[category]
        if ids.setdefault(name, category) != category and category in used:
            raise UserError(
                f"{path}: categories {ids[name]} and {category} are both named {name!r}, and both "
                "are used. Rename one, or merge them."
            )
    return dict(sorted(ids.items(), key=lambda item: in_order(item[1])))


def _split(content: Record, path: Path) -> Record | None:
    if content.get("format") != SPLIT_FORMAT:
        return None
    check_format_version(content, SPLIT_VERSION, path)
    split = content.get("split")
    if not isinstance(split, dict) or not all(
        isinstance(split.get(key), kind) for key, kind in _SPLIT_FIELDS.items()
    ):
        raise UserError(f"{path} is damaged: it does not say how the split was drawn.")
    if split["size"] != len(content["images"]):
        raise UserError(f"{path} is a split of {split['size']} images, but it has been edited.")
    return split
