"""The annotation records of a COCO file: read, and repaired where that is unambiguous."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path

from pycocotools import mask as coco_mask

from locodet.common.errors import UserError, counted, first_few
from locodet.data import fields
from locodet.data.fields import Id, Record, identifier
from locodet.data.masks import read_by_row
from locodet.data.reading import Reading

_FRACTION = 1.5  # no coordinate from 0 to 1 exceeds this, even beyond the image's edge
_SLIVER = 0.01  # pixels; a narrower box can round to nothing, and make the loss NaN


class ObjectReader:
    """Call ``parse`` on each record, and then ``finish`` on them all."""

    def __init__(
        self, images: dict[Id, Record], categories: dict[Id, str], reading: Reading
    ) -> None:
        self._images, self._categories, self._reading = images, categories, reading
        self._repaired: dict[str, int] = defaultdict(int)

    def parse(self, record: Record) -> Record:
        image = self._images.get(identifier(record["image_id"], "image_id"))
        if image is None:
            raise ValueError(f"no image has the id {record['image_id']!r}")
        category = identifier(record["category_id"], "category_id")
        if category not in self._categories:
            raise ValueError(f"no category has the id {category!r}")
        mask, stored = None, record.get("segmentation")
        if fields.has_mask(stored):
            polygons = fields.as_polygons(stored)
            if polygons is not stored:
                self._repaired["rewrote polygons given as one list or as pairs of points"] += 1
            mask = fields.mask(polygons, image)
        box = None
        is_from_mask = mask and self._reading.boxes == "from-masks"
        if record.get("bbox") not in (None, []) and not is_from_mask:
            box = fields.box(record["bbox"], self._reading.boxes)
        is_crowd = fields.whole(record.get("iscrowd") or 0, "iscrowd") != 0
        if is_crowd and self._reading.crowds_as_objects:
            self._repaired["read crowds as objects"] += 1
            is_crowd = False
        return {
            "id": None if record.get("id") is None else identifier(record["id"], "id"),
            "image_id": image["id"],
            "category_id": category,
            "bbox": box,
            "segmentation": mask,
            "area": fields.number(record.get("area") or 0, "area"),
            "iscrowd": int(is_crowd),
        }

    def finish(
        self, objects: list[Record], name_of: Callable[[Record], str], path: Path
    ) -> list[str]:
        """Complete the objects in place, and describe the repairs."""
        if wrong := fields.misfits([item["segmentation"] for item in objects]):
            raise UserError(
                f"{path}: the compressed run lengths of annotation "
                f"{first_few([name_of(objects[index]) for index in wrong])} do not add up to "
                "the size of the image. They were made for another size, or are damaged."
            )
        self._scale_fractions(objects, path)
        converts_boxes = self._reading.boxes in ("corners", "centres")
        for item in objects:
            image, mask = self._images[item["image_id"]], item["segmentation"]
            if self._reading.masks == "by-row" and isinstance(mask, dict):
                item["segmentation"] = mask = read_by_row(mask, image)
                self._repaired["read run lengths by row"] += 1
            if item["bbox"] is None or item["bbox"] == [0, 0, 0, 0]:
                item["bbox"] = fields.mask_box(mask, image)
                self._repaired["took the box from the mask"] += 1
            elif converts_boxes:
                self._repaired[f"read the box as {self._reading.boxes}"] += 1
            # mmdet drops objects of area 0 from training, and some exporters write 0 for "unknown".
            needs_area = item["area"] <= 0 or converts_boxes
            if needs_area and mask:
                item["area"] = float(coco_mask.area(fields.encoded_mask(mask, image)))
            elif needs_area:
                item["area"] = item["bbox"][2] * item["bbox"][3]
        return [
            f"{what}, in {counted(count, 'annotation')}" for what, count in self._repaired.items()
        ]

    def _scale_fractions(self, objects: list[Record], path: Path) -> None:
        """Turn coordinates from 0 to 1 into pixels, if all boxes or all polygons have them."""
        boxed = [item for item in objects if item["bbox"]]
        outlined = [item for item in objects if isinstance(item["segmentation"], list)]
        if are_fractions(item["bbox"] for item in boxed):
            if self._reading.boxes is None and not any(item["segmentation"] for item in objects):
                raise UserError(
                    f"{path}: its boxes are fractions from 0 to 1, not pixels. Say what else they "
                    "are: --boxes centres for YOLO's form, corners for x1, y1, x2, y2, or as-is "
                    "for x, y, width, height."
                )
            for item in boxed:
                item.update(bbox=self._in_pixels(item["bbox"], item), area=0)
            self._repaired["scaled the box from fractions to pixels"] = len(boxed)
        if are_fractions(part for item in outlined for part in item["segmentation"] if part):
            for item in outlined:
                polygons = [self._in_pixels(part, item) for part in item["segmentation"]]
                item.update(segmentation=polygons, area=0)
            self._repaired["scaled the polygons from fractions to pixels"] = len(outlined)

    def _in_pixels(self, coordinates: list[float], item: Record) -> list[float]:
        return fields.in_pixels(coordinates, self._images[item["image_id"]])


def are_fractions(groups: Iterable[list[float]]) -> bool:
    """Whether all these coordinates run from 0 to 1, and so are no pixels."""
    any_between = False
    for coordinates in groups:
        if max(coordinates) > _FRACTION:
            return False
        any_between = any_between or any(0 < value < 1 for value in coordinates)
    return any_between


def is_empty(item: Record) -> bool:
    """Whether a parsed record has neither a box nor a mask."""
    box = item["bbox"]
    return item["segmentation"] is None and (box is None or box[2] == box[3] == 0)


def why_untrainable(item: Record, image: Record) -> str | None:
    """What keeps an object out of training, unless it is a crowd."""
    x, y, width, height = item["bbox"]
    if width < 1 or height < 1 or item["area"] <= 0:
        return "a size below one pixel"
    across = min(x + width, image["width"]) - max(x, 0)
    down = min(y + height, image["height"]) - max(y, 0)
    if across < _SLIVER or down < _SLIVER:
        return "a box outside the image"
    return None
