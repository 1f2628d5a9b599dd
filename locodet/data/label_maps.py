"""Data for semantic segmentation: images, and for each a map of its pixels' classes."""

import shlex
from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from cityscapesscripts.helpers.labels import labels as cityscapes_labels
from pycocotools import mask as coco_mask

from locodet.common.errors import UserError, first_few
from locodet.common.files import check_format_version
from locodet.common.json_files import read_json
from locodet.data.checks.images import with_found_images
from locodet.data.cityscapes import label_ids_file, list_frames
from locodet.data.compact import load_compact
from locodet.data.fields import encoded_mask
from locodet.data.images.decoding import read_map
from locodet.data.images.files import find_images
from locodet.data.layout import CITYSCAPES_FILE, CLASSES_FILE, IMPORT_VERSION, Split, find_split
from locodet.data.masks import mask_in_box
from locodet.data.reading import Reading, read_text

IGNORED = -1  # in a map: a pixel that is neither trained on nor scored
ROLES = ("train", "val")

_ADE_NAMES = "objectInfo150.txt"


class MappedImages(ABC):
    """The training or the validation images, in a fixed order."""

    folder: Path
    images: list[Path]

    @abstractmethod
    def read_labels(self, index: int) -> np.ndarray:
        """(H, W): the position of each pixel's class, or ``IGNORED``."""


@dataclass(frozen=True)
class SemanticData:
    layout: str  # its name in records
    classes: list[str]
    splits: dict[str, MappedImages]  # by role


class MapFiles(MappedImages):
    """A file for each image. ``meanings`` gives the class of each value that a file may hold."""

    def __init__(
        self, folder: Path, images: list[Path], maps: list[Path], meanings: dict[int, int]
    ) -> None:
        self.folder, self.images, self.maps, self.meanings = folder, images, maps, meanings

    def read_labels(self, index: int) -> np.ndarray:
        path = self.maps[index]
        stored = read_map(path)
        if stored.is_colour:
            raise UserError(f"{path} holds colours, not class numbers. Restore the original.")
        unknown = IGNORED - 1
        table = np.array([self.meanings.get(value, unknown) for value in range(257)], np.int16)
        places = stored.values
        if places.dtype != np.uint8:
            places = places.astype(np.int64).clip(-1, 256)  # both ends lead to the entry 256
        labels = table[places]
        if (labels == unknown).any():
            values = np.unique(stored.values[labels == unknown]).tolist()
            raise UserError(f"{path} has values that are no class: {first_few(values)}.")
        return labels


class PaintedObjects(MappedImages):
    """COCO instances, painted onto a background. Small ones lie on top, and crowds are ignored."""

    def __init__(self, split: Split, reading: Reading, classes: list[str] | None = None) -> None:
        self.split, self.folder = split, split.image_folder
        self._compact = load_compact(split.annotation_file, reading)
        outline = with_found_images(self._compact.outline, split.image_folder)
        self.images = outline.paths(split.image_folder)
        self.classes = classes or _with_background(list(outline.categories))
        self._positions = {
            category: self.classes.index(name)
            for name, category in outline.categories.items()
            if name in self.classes
        }

    def read_labels(self, index: int) -> np.ndarray:
        image = self._compact.outline.images[index]
        labels = np.zeros((image["height"], image["width"]), np.int16)
        masks = [
            (item, encoded_mask(item["segmentation"], image))
            for item in self._compact.objects_of(index)
        ]
        masks.sort(key=lambda pair: (-pair[0]["iscrowd"], -int(coco_mask.area(pair[1]))))
        for item, mask in masks:
            value = IGNORED if item["iscrowd"] else self._positions[item["category_id"]]
            window, part = mask_in_box(mask)
            labels[window][part] = value
        return labels


def has_label_maps(root: Path) -> bool:
    """Whether a data set's own labels are maps of classes. Prepared Cityscapes has instances."""
    if (root / "gtFine").is_dir():
        return not (root / "annotations" / CITYSCAPES_FILE.format("train")).exists()
    return (root / CLASSES_FILE).is_file() or (root / "annotations/training").is_dir()


def find_semantic_data(root: Path, reading: Reading) -> SemanticData:
    """Recognise the layout of ``root``, and list its files. This does not check them."""
    if not root.is_dir():
        raise UserError(f"The data folder {root} does not exist. Name yours with --data-root.")
    if (root / CLASSES_FILE).is_file():
        return _imported(root)
    if (root / "gtFine").is_dir():
        return _cityscapes(root)
    if (root / "annotations/training").is_dir():
        return _ade20k(root, reading.encoding)
    train = PaintedObjects(find_split(root, "train"), reading)
    val = PaintedObjects(find_split(root, "val"), reading, train.classes)
    return SemanticData("painted instances", train.classes, {"train": train, "val": val})


def _with_background(names: list[str]) -> list[str]:
    return ["(no object)" if "background" in names else "background", *names]


def _imported(root: Path) -> SemanticData:
    path = root / CLASSES_FILE
    content = read_json(path)
    try:
        check_format_version(content, IMPORT_VERSION, path)
        names = [str(item["name"]) for item in content["classes"]]
        meanings = {int(item["index"]): at for at, item in enumerate(content["classes"])}
        meanings[int(content["ignore"])] = IGNORED
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise UserError(f"{path} is damaged. Import the data again.") from error
    splits = {role: _paired(root / role, root / "labels" / role, meanings) for role in ROLES}
    return SemanticData("label maps", _distinct(names), splits)


def _cityscapes(root: Path) -> SemanticData:
    """The 19 classes that are evaluated, from the labelIds files."""
    scored = [label for label in cityscapes_labels if not label.ignoreInEval]
    meanings = {label.id: IGNORED for label in cityscapes_labels if label.id >= 0}
    meanings.update({label.id: position for position, label in enumerate(scored)})
    splits: dict[str, MappedImages] = {}
    for role in ROLES:
        names, folder = list_frames(root, role, "labelIds"), root / "leftImg8bit" / role
        maps = [label_ids_file(root / "gtFine" / role, name) for name in names]
        splits[role] = MapFiles(folder, [folder / name for name in names], maps, meanings)
    return SemanticData("Cityscapes", [label.name for label in scored], splits)


def _ade20k(root: Path, encoding: str | None) -> SemanticData:
    """The scene parsing benchmark, in which 0 is ignored and the classes count from 1."""
    path = root / _ADE_NAMES
    if not path.is_file():
        raise UserError(
            f"{root} has the folders of ADE20K, but not its {_ADE_NAMES}. In other data, 0 may be "
            f"a class. Restore that file, or run `loco import-data {shlex.quote(str(root))} --out "
            "DIR --format class-masks`."
        )
    lines = read_text(path, encoding).splitlines()
    rows = [line.strip().split("\t") for line in lines if line.strip()][1:]
    if not rows or [row[0].strip() for row in rows] != [str(n + 1) for n in range(len(rows))]:
        raise UserError(f"{path} must have a heading, then lines of a number, tabs and a name.")
    meanings = {0: IGNORED, **{position + 1: position for position in range(len(rows))}}
    splits = {
        role: _paired(root / "images" / folder, root / "annotations" / folder, meanings)
        for role, folder in zip(ROLES, ("training", "validation"), strict=True)
    }
    return SemanticData("ADE20K", _distinct([row[-1].strip() for row in rows]), splits)


def _distinct(names: list[str]) -> list[str]:
    uses = Counter(names)
    return [name if uses[name] == 1 else f"{name} #{at + 1}" for at, name in enumerate(names)]


def _paired(image_folder: Path, map_folder: Path, meanings: dict[int, int]) -> MappedImages:
    """Each image with the map of its name. One without the other would change the score."""
    found = []
    for folder in (image_folder, map_folder):
        by_stem: dict[Path, Path] = {}
        for path in find_images(folder):
            first = by_stem.setdefault(path.relative_to(folder).with_suffix(""), path)
            if first != path:
                raise UserError(f"{first} and {path.name} differ only in their ending. Keep one.")
        found.append(by_stem)
    images, maps = found
    if alone := sorted(images.keys() ^ maps.keys()):
        raise UserError(
            f"{len(alone)} names have an image in {image_folder} or a map in {map_folder}, but not "
            f"both: {first_few(alone)}."
        )
    return MapFiles(image_folder, list(images.values()), [maps[stem] for stem in images], meanings)
