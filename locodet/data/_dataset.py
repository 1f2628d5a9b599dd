"""Checking that a data set's splits fit their images and each other."""

from locodet.data._annotations import Annotations, read_annotations
from locodet.data._image_check import check_images
from locodet.data._layout import Split
from pretrain import UserError
from pretrain._errors import first_few
from pretrain._files import sha256_of
from pretrain._progress import say

_MOST_SHARED = 0.05  # of the validation images; public data sets have a few duplicates


def read_dataset(splits: dict[str, Split]) -> dict[str, Annotations]:
    """The annotations of the splits "train" and "val"."""
    files = {role: read_annotations(split.annotation_file) for role, split in splits.items()}
    classes = files["train"].categories
    if unknown := [name for name in files["val"].used_names() if name not in classes]:
        raise UserError(
            f"{splits['val'].annotation_file} has objects of classes that "
            f"{splits['train'].annotation_file} does not list: {first_few(unknown)}."
        )
    for role, split in splits.items():
        # A damaged validation image would otherwise show only when training is over.
        check_images(files[role].images, split.image_folder, decode=role == "val")
    return files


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
