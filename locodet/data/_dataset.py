"""Checking that a data set's splits fit their images and each other."""

from locodet.data._annotations import Annotations, read_annotations
from locodet.data._image_check import check_images
from locodet.data._layout import Split
from pretrain import UserError
from pretrain._errors import first_few


def read_dataset(splits: dict[str, Split]) -> dict[str, Annotations]:
    """The annotations of the splits "train" and "val"."""
    files = {role: read_annotations(split.annotation_file) for role, split in splits.items()}

    classes = files["train"].categories
    if unknown := [name for name in files["val"].used_names() if name not in classes]:
        raise UserError(
            f"{splits['val'].annotation_file} has objects of classes that "
            f"{splits['train'].annotation_file} does not list: {first_few(unknown)}."
        )
    paths = {}
    for role, split in splits.items():
        check_images(files[role].images, split.image_folder)
        folder = split.image_folder.resolve()
        paths[role] = {folder / image["file_name"] for image in files[role].images}
    if shared := sorted(paths["train"] & paths["val"]):
        raise UserError(
            f"{len(shared)} validation images are also training images, which would inflate the "
            f"AP: {first_few(shared)}. Remove them from one split."
        )
    return files
