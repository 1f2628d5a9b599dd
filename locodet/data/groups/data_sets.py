"""The groups of a data set's folder, in any layout that runs can have been made on."""

import contextlib
from collections.abc import Iterable, Mapping
from pathlib import Path

from locodet.common.errors import UserError
from locodet.common.files import StrPath
from locodet.data.annotations import Annotations
from locodet.data.checks.findings import SplitFacts
from locodet.data.checks.images import with_found_images
from locodet.data.class_folders import read_splits
from locodet.data.compact import load_compact
from locodet.data.groups.finding import Groups, ListedImage, find_groups, join
from locodet.data.label_maps import find_semantic_data
from locodet.data.layout import Split, find_split, read_import_record
from locodet.data.reading import Reading


def groups_in(
    root: Path, images: list[ListedImage], stated: StrPath | None, reading: Reading
) -> Groups:
    """As ``find_groups``. An import remembers the groups that it was given."""
    kept = read_import_record(root).get("groups")
    if stated is None and isinstance(kept, dict):
        labels = [kept.get(image.full_name) for image in images]
        return Groups(images, join(labels), "the --groups of their import")
    return find_groups(images, stated, reading.encoding)


def annotated_images(role: str, file: Annotations, folder: Path) -> list[ListedImage]:
    return [ListedImage(role, i["file_name"], folder / i["file_name"]) for i in file.images]


def list_images(root: Path, facts: Mapping[str, SplitFacts], reading: Reading) -> list[ListedImage]:
    """The images of the data that a run has recorded as ``facts``, each split in its own order.

    For a limited-label split, these are the training images that it was drawn from.
    """
    val = facts["val"]
    if val.file:
        return _of_coco_files(root, facts, reading)
    if val.layout:
        maps = find_semantic_data(root, reading).splits
        splits = {role: (own.folder, own.images) for role, own in maps.items()}
    elif val.image_folder:
        splits = {role: (own.folder, own.paths) for role, own in read_splits(root).items()}
    else:
        raise UserError("This evaluation does not list its images.")
    if not val.describes(splits["val"][1]):
        raise UserError(f"{root} has other validation images than the runs were scored on.")
    return [image for role, own in splits.items() for image in images_below(role, *own)]


def images_below(role: str, folder: Path, paths: Iterable[Path]) -> list[ListedImage]:
    names = ((path.relative_to(folder) if path.is_relative_to(folder) else path) for path in paths)
    return [ListedImage(role, name.as_posix(), folder / name) for name in names]


def _of_coco_files(
    root: Path, facts: Mapping[str, SplitFacts], reading: Reading
) -> list[ListedImage]:
    images = []
    for role in ("train", "val"):
        split = Split(root / str(facts[role].file), root / str(facts[role].image_folder))
        if facts[role].split_seed is not None:
            with contextlib.suppress(UserError):
                split = find_split(root, role)
        if role == "val" or split.annotation_file.is_file():  # scoring needs no training data
            outline = load_compact(split.annotation_file, reading).outline
            file = with_found_images(outline, split.image_folder)
            images += annotated_images(role, file, split.image_folder)
    return images
