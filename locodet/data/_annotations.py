"""Reading a COCO instances file into one checked, regular form."""

import math
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pycocotools import mask as coco_mask

from locodet._json_files import read_json
from pretrain import UserError

Record = dict[str, Any]


@dataclass(frozen=True)
class Annotations:
    images: list[Record]  # id, file_name, width, height
    annotations: list[Record]  # id, image_id, category_id, bbox, segmentation, area, iscrowd
    categories: dict[str, int]  # name to id, ordered by id

    def category_ids(self, names: Sequence[str]) -> list[int]:
        """This file's id for each name. Names that it lacks get ids that it does not use."""
        spare = max(self.categories.values()) + 1
        return [self.categories.get(name, spare + index) for index, name in enumerate(names)]

    def paths(self, image_folder: Path) -> list[Path]:
        return [image_folder / image["file_name"] for image in self.images]

    def used_names(self) -> list[str]:
        used = {annotation["category_id"] for annotation in self.annotations}
        return [name for name, category in self.categories.items() if category in used]


def read_annotations(path: Path) -> Annotations:
    """Read and check ``path``. docs/data.md lists what is accepted and what is refused."""
    content = read_json(path)
    for key in ("images", "annotations", "categories"):
        if not isinstance(content, dict) or not isinstance(content.get(key), list):
            raise UserError(f"{path} is not a COCO instances file: it has no list {key!r}.")
        if not content[key]:
            raise UserError(f"{path} has no {key}.")

    def parse(key: str, parse_one: Callable[[Record], Record]) -> list[Record]:
        parsed = []
        for index, record in enumerate(content[key]):
            try:
                if not isinstance(record, dict):
                    raise ValueError("it is not an object")
                parsed.append(parse_one(record))
            except KeyError as error:
                raise UserError(f"{path}: {key}[{index}] has no {error}.") from error
            except (TypeError, ValueError, OverflowError) as error:
                raise UserError(f"{path}: {key}[{index}] is not usable: {error}.") from error
        return parsed

    images = _by_id(parse("images", _image), "images", path)
    categories = _by_id(parse("categories", _category), "categories", path)
    annotations = parse("annotations", lambda record: _annotation(record, images, categories))
    # pycocotools takes a match with annotation 0 for no match, and confuses repeated ids.
    for number, annotation in enumerate(annotations, start=1):
        annotation["id"] = number
    return Annotations(list(images.values()), annotations, _names(categories, annotations, path))


def _by_id(records: list[Record], key: str, path: Path) -> dict[Any, Record]:
    by_id = {record["id"]: record for record in records}
    if len(by_id) < len(records):
        [(repeated, _)] = Counter(record["id"] for record in records).most_common(1)
        raise UserError(f"{path}: two {key} have the id {repeated!r}.")
    return by_id


def _names(categories: dict[int, Record], annotations: list[Record], path: Path) -> dict[str, int]:
    """Of categories that share a name, keep the one in use. Roboflow adds an unused twin."""
    used = {annotation["category_id"] for annotation in annotations}
    ids: dict[str, int] = {}
    for category in sorted(categories, key=lambda category: (category not in used, category)):
        name = categories[category]["name"]
        if ids.setdefault(name, category) != category and category in used:
            raise UserError(
                f"{path}: categories {ids[name]} and {category} are both named {name!r}, and both "
                "are used. Rename one, or merge them."
            )
    return dict(sorted(ids.items(), key=lambda item: item[1]))


def _number(value: Any, name: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{name} holds {value!r}, which is not a finite number")
    return number


def _whole(value: Any, name: str) -> int:
    if isinstance(value, int) or (isinstance(value, str) and value.isdecimal()):
        return int(value)  # not through float, which would round a long id
    number = _number(value, name)
    if not number.is_integer():
        raise ValueError(f"{name} is {value!r}, not a whole number")
    return int(number)


def _image_id(value: Any) -> int | str:
    return value if isinstance(value, str) and not value.isdecimal() else _whole(value, "image id")


def _image(record: Record) -> Record:
    width, height = (_whole(record[key], key) for key in ("width", "height"))
    if min(width, height) < 1:
        raise ValueError(f"its size is {width}x{height}")
    if not isinstance(record["file_name"], str):
        raise ValueError(f"file_name is {record['file_name']!r}, not text")
    file_name = record["file_name"].replace("\\", "/")
    return {"id": _image_id(record["id"]), "file_name": file_name, "width": width, "height": height}


def _category(record: Record) -> Record:
    name = unicodedata.normalize("NFC", str(record["name"]).strip())
    return {"id": _whole(record["id"], "id"), "name": name}


def _annotation(record: Record, images: dict[Any, Record], categories: dict[int, Record]) -> Record:
    image = images.get(_image_id(record["image_id"]))
    if image is None:
        raise ValueError(f"no image has the id {record['image_id']!r}")
    category = _whole(record["category_id"], "category_id")
    if category not in categories:
        raise ValueError(f"no category has the id {category}")
    box = record["bbox"]
    if not isinstance(box, list) or len(box) != 4:
        raise ValueError(f"bbox is {box!r}, not [x, y, width, height]")
    box = [_number(value, "bbox") for value in box]
    if min(box[2:]) < 0:
        raise ValueError(f"bbox {box} has a negative width or height")

    mask = record.get("segmentation")
    if not mask:
        raise ValueError("it has no segmentation, and Mask R-CNN needs a mask for every object")
    mask = _run_lengths(mask, image) if isinstance(mask, dict) else _polygons(mask)
    # mmdet drops objects of area 0 from training, and some exporters write 0 for "unknown".
    area = _number(record.get("area") or 0, "area")
    if area <= 0:
        area = float(coco_mask.area(encoded_mask(mask, image)))
    return {
        "image_id": image["id"],
        "category_id": category,
        "bbox": box,
        "segmentation": mask,
        "area": area,
        "iscrowd": int(_whole(record.get("iscrowd") or 0, "iscrowd") != 0),
    }


def _polygons(polygons: Any) -> list[list[float]]:
    if not isinstance(polygons, list) or not all(isinstance(part, list) for part in polygons):
        raise ValueError("segmentation is neither a list of polygons nor run lengths")
    if not any(polygons):
        raise ValueError("its segmentation is empty, and Mask R-CNN needs a mask for every object")
    if any(len(part) % 2 for part in polygons):
        raise ValueError("a polygon has an odd number of coordinates")
    try:
        if all(math.isfinite(sum(part)) for part in polygons):  # the quick check, for clean files
            return polygons
    except TypeError:
        pass
    return [[_number(value, "a polygon") for value in part] for part in polygons]


def _run_lengths(mask: Record, image: Record) -> Record:
    size = [image["height"], image["width"]]
    if [_whole(side, "the mask's size") for side in mask["size"]] != size:
        raise ValueError(f"its mask has size {mask['size']}, but its image has {size}")
    counts = mask["counts"]
    if not isinstance(counts, str):
        counts = [_whole(count, "a run length") for count in counts]
        if sum(counts) != size[0] * size[1] or min(counts) < 0:
            raise ValueError("its run lengths do not add up to the size of its image")
    return {"size": size, "counts": counts}


def encoded_mask(segmentation: list[list[float]] | Record, image: Record) -> Record:
    """Any form of a checked segmentation as compressed run lengths."""
    height, width = image["height"], image["width"]
    if isinstance(segmentation, list):
        # Fewer than three points enclose nothing, and pycocotools takes two for a box.
        if polygons := [part for part in segmentation if len(part) >= 6]:
            return coco_mask.merge(coco_mask.frPyObjects(polygons, height, width))
        segmentation = {"size": [height, width], "counts": [height * width]}
    if isinstance(segmentation["counts"], list):
        return coco_mask.frPyObjects(segmentation, height, width)
    return segmentation
