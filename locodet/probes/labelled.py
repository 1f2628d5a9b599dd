"""Folders of class folders."""

from dataclasses import dataclass
from pathlib import Path

from locodet.common.errors import UserError, first_few
from locodet.data.images.files import find_images

_HELD_OUT = ("val", "valid", "validation", "test")  # the first that exists is used


@dataclass(frozen=True)
class Labelled:
    folder: Path
    classes: list[str]
    paths: list[Path]
    labels: list[int]


def read_class_folders(folder: Path, classes: list[str] | None = None) -> Labelled:
    """List the images. Labels are positions in ``classes``, by default the sorted folder names."""
    paths = find_images(folder)
    if loose := [path.name for path in paths if path.parent == folder]:
        raise UserError(f"{folder} has images outside any class folder: {first_few(loose)}.")
    names = [path.relative_to(folder).parts[0] for path in paths]
    classes = classes or sorted(set(names))
    if unknown := sorted(set(names) - set(classes)):
        raise UserError(f"{folder} has classes that the training set lacks: {first_few(unknown)}.")
    if len(classes) < 2:
        raise UserError(f"{folder} has only one class folder, {classes[0]}.")
    label_of = {name: label for label, name in enumerate(classes)}
    return Labelled(folder, classes, paths, [label_of[name] for name in names])


def read_splits(root: Path) -> tuple[Labelled, Labelled]:
    """The training images, and the held-out ones with the same labels."""
    held_out = next(filter(Path.is_dir, (root / name for name in _HELD_OUT)), None)
    if held_out is None or not (root / "train").is_dir():
        raise UserError(f"{root} must hold train/ and val/ or test/, each with class folders.")
    train = read_class_folders(root / "train")
    return train, read_class_folders(held_out, train.classes)
