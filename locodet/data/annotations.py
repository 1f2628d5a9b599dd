"""Reading a COCO instances file into one checked, regular form. Every command uses this reader."""

import posixpath
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from locodet.common.errors import UserError, counted, counted_with, first_few, first_lines
from locodet.common.files import check_format_version
from locodet.common.processes.memory import no_collection
from locodet.data import fields
from locodet.data.fields import Id, Record, identifier, in_order
from locodet.data.objects import ObjectReader, is_empty, why_untrainable
from locodet.data.reading import Reading, read_coco_json

SPLIT_FORMAT = "loco-split"
SPLIT_VERSION = 1
_SPLIT_FIELDS = {"seed": int, "size": int, "source_images": int, "source_sha256": str}
_T = TypeVar("_T")


@dataclass(frozen=True)
class Annotations:
    """A checked COCO file, in its own order. An annotation's id is its position there, from 1."""

    images: list[Record]  # id, file_name, width, height
    annotations: list[Record]  # id, image_id, category_id, bbox, segmentation, area, iscrowd
    categories: dict[str, Id]  # name to id, ordered by id
    split: Record | None = None  # how `loco splits` drew this file, if it did
    warnings: list[str] = field(default_factory=list, compare=False)
    repairs: list[str] = field(default_factory=list, compare=False)
    stored_ids: list[Id | None] = field(default_factory=list, compare=False)  # by position

    def name_of(self, annotation: Record) -> str:
        """How a message names an annotation: by the id that the file gives it."""
        return record_name(self.stored_ids[annotation["id"] - 1], annotation["id"] - 1)

    @cached_property
    def images_by_id(self) -> dict[Id, Record]:
        return {image["id"]: image for image in self.images}

    def image_of(self, item: Record) -> Record:
        """The image that an annotation or a detection is on."""
        return self.images_by_id[item["image_id"]]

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


def read_annotations(path: Path, masks: bool = True, reading: Reading | None = None) -> Annotations:
    """Read and check a COCO file, as docs/data.md describes. Without ``masks``, boxes suffice."""
    reading = reading or Reading()
    content, warnings = read_coco_json(path, reading.encoding)
    file = parse_annotations(content, path, masks, reading)
    file.warnings.extend(warnings)
    return file


@no_collection()
def parse_annotations(
    content: Any, path: Path, masks: bool = True, reading: Reading | None = None
) -> Annotations:
    """Check the parsed JSON of ``path``, and repair what is unambiguous."""
    for key in ("images", "annotations", "categories"):
        if not isinstance(content, dict) or not isinstance(content.get(key), list):
            raise UserError(f"{path} is not a COCO instances file: it has no list {key!r}.")
        if not content[key]:
            raise UserError(f"{path} has no {key}.")
    repairs: list[str] = []
    images = _by_id(parse_each(content["images"], "image", _image, path), "images", path, repairs)
    listed = parse_each(content["categories"], "category", _category, path)
    categories = {
        key: item["name"] for key, item in _by_id(listed, "categories", path, repairs).items()
    }

    reader = ObjectReader(images, categories, reading or Reading())
    records = parse_each(content["annotations"], "annotation", reader.parse, path)
    stored_ids = [item["id"] for item in records]
    given = [key for key in stored_ids if key is not None]
    if repeats := len(given) - len(set(given)):
        repairs.append(f"renumbered {counted(repeats, 'annotation')} whose id was taken")
    for position, item in enumerate(records, start=1):
        item["id"] = position  # pycocotools takes a match with annotation 0 for no match

    objects = [item for item in records if not is_empty(item)]
    if not objects:
        raise UserError(f"{path} has no annotation with a box or a mask.")
    file = Annotations(list(images.values()), objects, {}, repairs=repairs, stored_ids=stored_ids)
    if masks:
        _require_masks(file, path)
    file.repairs.extend(reader.finish(objects, file.name_of, path))
    warnings = _image_oddities(images, content["images"]) + _oddities(file)
    if len(objects) < len(records):
        empty = [file.name_of(item) for item in records if is_empty(item)]
        warnings.append(
            f"{counted_with(len(empty), 'annotation')} neither box nor mask, and will be dropped: "
            f"{first_few(empty, 5)}"
        )
    pairs = zip(records, content["annotations"], strict=True)
    if turned := [file.name_of(item) for item, stored in pairs if _is_turned_box(stored)]:
        warnings.append(
            f"{counted_with(len(turned), 'annotation')} a rotation, which is not applied to the "
            f"box unless you run `loco import-data`: {first_few(turned, 5)}"
        )
    names = _names(categories, objects, path)
    return replace(file, categories=names, split=_split(content, path), warnings=warnings)


def _is_turned_box(stored: Record) -> bool:
    """Whether a box without a mask has the attribute with which CVAT turns it."""
    attributes = stored.get("attributes")
    rotation = attributes.get("rotation") if isinstance(attributes, dict) else None
    return isinstance(rotation, int | float) and rotation != 0 and not stored.get("segmentation")


def _by_id(records: list[Record], kind: str, path: Path, repairs: list[str]) -> dict[Id, Record]:
    """Index the records. One may be repeated, but two that differ cannot share an id."""
    by_id: dict[Id, Record] = {}
    if clashes := [repr(r["id"]) for r in records if by_id.setdefault(r["id"], r) != r]:
        raise UserError(
            f"{path}: two {kind} have the id {first_few(list(dict.fromkeys(clashes)))}."
        )
    if len(by_id) < len(records):
        repairs.append(f"dropped {len(records) - len(by_id)} exact repeats among its {kind}")
    return by_id


def _require_masks(file: Annotations, path: Path) -> None:
    without = [file.name_of(item) for item in file.annotations if item["segmentation"] is None]
    if not without:
        return
    if len(without) == len(file.annotations):
        fault = f"{path} has no masks"
    else:
        fault = f"{path} has no mask for annotation {first_few(without)}"
    raise UserError(
        f"{fault}, and segmentation needs a mask for every object. For boxes alone, use "
        "loco_quick_boxes or loco_custom_boxes, or score with --iou-type bbox."
    )


def parse_each(
    records: list[Any], kind: str, parse: Callable[[Record], _T], path: Path
) -> list[_T]:
    """Parse all the records, so that one error can name the first few faults and count the rest."""
    parsed, faults = [], []
    for index, record in enumerate(records):
        try:
            if not isinstance(record, dict):
                raise ValueError("it is not an object")
            parsed.append(parse(record))
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            name = record_name(record.get("id") if isinstance(record, dict) else None, index)
            cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)
            faults.append(f"{kind} {name}: {cause[:200]}")
    if faults:
        raise UserError(
            "\n  ".join([f"{path} has records that cannot be used:", *first_lines(faults)])
        )
    return parsed


def record_name(key: Any, index: int) -> str:
    return f"at position {index}" if key is None else repr(key)[:60]


def _image(record: Record) -> Record:
    width, height = (fields.whole(record[key], key) for key in ("width", "height"))
    if min(width, height) < 1 or width * height >= 2**31:
        raise ValueError(f"its size is {width}x{height}")
    # LVIS has only an address, and scoring needs no name at all.
    name = record.get("file_name", posixpath.basename(str(record.get("coco_url", ""))))
    if not isinstance(name, str):
        raise ValueError(f"file_name is {name!r}, not text")
    name = name.replace("\\", "/")
    return {
        "id": identifier(record["id"], "id"),
        "file_name": name,
        "width": width,
        "height": height,
    }


def _category(record: Record) -> Record:
    if type(record["name"]) not in (str, int, float) or not str(record["name"]).strip():
        raise ValueError(f"its name is {record['name']!r}. Give the class a name")
    name = unicodedata.normalize("NFC", str(record["name"]).strip())
    return {"id": identifier(record["id"], "id"), "name": name}


def _image_oddities(images: dict[Id, Record], stored: list[Record]) -> list[str]:
    """Warn of what makes the AP differ from the one that the user expects."""
    warnings = []
    uses = Counter(posixpath.normpath(i["file_name"]) for i in images.values() if i["file_name"])
    if twice := [name for name, count in uses.items() if count > 1]:
        warnings.append(
            f"{len(twice)} image files are listed twice, under different ids. An object of one "
            "listing is a false detection in the other, which lowers the AP. Merge the listings "
            f"of: {first_few(twice)}"
        )
    if any(
        "neg_category_ids" in image or "not_exhaustive_category_ids" in image for image in stored
    ):
        warnings.append(
            "images have LVIS's lists of the classes that were looked for. Scoring follows COCO's "
            "rule, which ignores them, so the figure is not LVIS's AP and will be lower"
        )
    return warnings


def _oddities(file: Annotations) -> list[str]:
    """Warn of objects that are listed twice, or that training leaves out."""
    found = defaultdict(list)
    seen = set()
    for item in file.annotations:
        key = hash((item["image_id"], item["category_id"], item["area"], *item["bbox"]))
        if key in seen:
            found["the image, class, box and area of another, which lowers the AP"].append(item)
        seen.add(key)
        mask = item["segmentation"]
        if isinstance(mask, list) and any(map(fields.is_degenerate, mask)):
            found["a degenerate polygon, which adds nothing to the mask"].append(item)
        elif cause := why_untrainable(item, file.image_of(item)):
            found[f"{cause}, and will be scored but dropped from training"].append(item)
    return [
        f"{counted_with(len(items), 'annotation')} {what}: "
        + first_few([*map(file.name_of, items)], 5)
        for what, items in found.items()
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
