"""Checking that a data set's splits fit their images and each other."""

from collections.abc import Collection
from pathlib import Path

from locodet.common.errors import UserError, first_few
from locodet.common.files import sha256_of
from locodet.common.progress import say
from locodet.data.annotations import Annotations
from locodet.data.image_check import check_images
from locodet.data.layout import Split

_MOST_SHARED = 0.05  # of the validation images; public data sets have a few duplicates


def check_dataset(
    splits: dict[str, Split], files: dict[str, Annotations], decode: Collection[str]
) -> None:
    """Check the splits "train" and "val". The images of those in ``decode`` are read whole."""
    train, val = files["train"], files["val"]
    source = splits["train"].annotation_file
    require_classes(val, splits["val"].annotation_file, train.categories, str(source))
    for role, split in splits.items():
        check_split(split, files[role], role in decode)
    learned = set(train.used_names())
    if unseen := [name for name in val.used_names() if name not in learned]:
        say(f"Warning: these classes are scored but have no training object: {first_few(unseen)}")
    if empty := train.without_objects():
        say(f"Training leaves out {len(empty)} images without annotations: ids {first_few(empty)}")
    if small := [i["id"] for i in train.images if min(i["width"], i["height"]) < 32]:
        say(f"Training leaves out {len(small)} images below 32 pixels: ids {first_few(small)}")


def check_split(split: Split, file: Annotations, decode: bool) -> None:
    report_warnings(file, split.annotation_file)
    check_images(file.images, split.image_folder, decode)


def report_warnings(file: Annotations, path: Path) -> None:
    for warning in file.warnings:
        say(f"Warning: in {path}, {warning}")


def require_classes(file: Annotations, path: Path, classes: Collection[str], owner: str) -> None:
    if unknown := [name for name in file.used_names() if name not in classes]:
        raise UserError(
            f"{path} has objects of classes that {owner} does not list: {first_few(unknown)}."
        )


def shared_images(splits: dict[str, Split], files: dict[str, Annotations]) -> int:
    """How many validation images have the bytes of a training image. Many are an error."""
    train, val = (
        {path: path.stat().st_size for path in files[role].paths(splits[role].image_folder)}
        for role in ("train", "val")
    )
    sizes = {*train.values()} & {*val.values()}  # only these files need to be read
    hashes = {sha256_of(path) for path, size in train.items() if size in sizes}
    shared = [
        path.name for path, size in val.items() if size in sizes and sha256_of(path) in hashes
    ]
    finding = (
        f"{len(shared)} of the {len(val)} validation images are also training images, which "
        f"inflates the AP: {first_few(shared)}."
    )
    if len(shared) > _MOST_SHARED * len(val):
        raise UserError(f"{finding} Remove them from one split.")
    if shared:
        say(f"Warning: {finding}")
    return len(shared)
