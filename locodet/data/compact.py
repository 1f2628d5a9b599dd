"""Checked annotations in a compact form, which is made once and then loads in a second.

As Python objects, COCO's training annotations take gigabytes in every process. Here, the objects of
each image stay compressed until they are asked for.
"""

import hashlib
import json
import zlib
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import orjson

from locodet.common.cache import Entry
from locodet.common.errors import UserError
from locodet.common.files import sha256_of
from locodet.common.json_files import quick_json
from locodet.common.processes.memory import no_collection
from locodet.data.annotations import Annotations, parse_annotations, read_annotations
from locodet.data.fields import Id, Record
from locodet.data.reading import Reading

_FIELDS = ("id", "bbox", "segmentation", "area", "iscrowd")


@dataclass(frozen=True)
class CompactAnnotations:
    outline: Annotations  # the images and categories, without any object
    classes: list[list[int]]  # for each image, the positions of the categories that it shows
    ends: list[int]  # of each image's part of ``packed``
    packed: bytes

    def objects_of(self, position: int) -> list[Record]:
        """The annotations of the image at ``position``."""
        start = self.ends[position - 1] if position else 0
        rows = orjson.loads(zlib.decompress(self.packed[start : self.ends[position]]))
        image, categories = self.outline.images[position]["id"], self.category_ids
        return [
            {
                "image_id": image,
                "category_id": categories[category],
                **dict(zip(_FIELDS, row, strict=True)),
            }
            for category, *row in rows
        ]

    @property
    def category_ids(self) -> list[Id]:
        return list(self.outline.categories.values())

    @no_collection()
    def expanded(self) -> Annotations:
        objects = [item for at in range(len(self.ends)) for item in self.objects_of(at)]
        return replace(self.outline, annotations=sorted(objects, key=lambda item: item["id"]))


def compact_of(content: bytes, path: Path, reading: Reading) -> CompactAnnotations:
    """Read the ``content`` of a split of ``path`` that has not been saved yet."""
    sha256 = hashlib.sha256(content).hexdigest()
    if found := _read(_entry(sha256, reading)):
        return found
    return keep_compact(
        parse_annotations(json.loads(content), path, False, reading), sha256, reading
    )


def load_compact(path: Path, reading: Reading) -> CompactAnnotations:
    """Read a COCO file through the cache. Of several processes, one parses it."""
    if not path.is_file():
        raise UserError(f"{path} is not a file.")
    sha256 = sha256_of(path)
    entry = _entry(sha256, reading)
    if found := _read(entry):
        return found
    with entry.turn():
        if found := _read(entry):
            return found
        file = read_annotations(path, masks=False, reading=reading)
        require_unchanged(path, sha256)
        return keep_compact(file, sha256, reading)


def require_unchanged(path: Path, sha256: str) -> None:
    if sha256_of(path) != sha256:
        raise UserError(f"{path} changed while it was being read. Start again.")


@no_collection()
def keep_compact(file: Annotations, sha256: str, reading: Reading) -> CompactAnnotations:
    """Put into the cache what was read from a file with this hash."""
    places = {category: place for place, category in enumerate(file.categories.values())}
    by_image = defaultdict(list)
    for item in file.annotations:
        by_image[item["image_id"]].append(item)
    classes, ends, packed = [], [], bytearray()
    for image in file.images:
        objects = by_image[image["id"]]
        rows = [
            [places[item["category_id"]], *(item[name] for name in _FIELDS)] for item in objects
        ]
        classes.append(sorted({row[0] for row in rows}))
        packed += zlib.compress(quick_json(rows), level=1)
        ends.append(len(packed))
    outline = Annotations(file.images, [], file.categories, file.split)
    compact = CompactAnnotations(outline, classes, ends, bytes(packed))
    header = [file.images, file.categories, file.split, classes, ends]
    _entry(sha256, reading).write(header, compact.packed)
    return compact


def _entry(sha256: str, reading: Reading) -> Entry:
    return Entry(["compact", sha256, replace(reading, pixel_range=None).stated()])


@no_collection()
def _read(entry: Entry) -> CompactAnnotations | None:
    found = entry.read()
    if found is None:
        return None
    (images, categories, split, classes, ends), packed = found
    return CompactAnnotations(Annotations(images, [], categories, split), classes, ends, packed)
