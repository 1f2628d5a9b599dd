"""Data for classification: a folder of images for each class."""

from dataclasses import dataclass
from pathlib import Path

from locodet.common.errors import UserError, first_few
from locodet.common.json_files import digest
from locodet.common.progress import say
from locodet.data.checks.findings import SplitFacts, also_in_training
from locodet.data.images.files import find_images, fingerprint, hash_contents, shared_files
from locodet.data.importing.recognise import recognise_format

_HELD_OUT = ("val", "valid", "validation", "test")  # the first that exists is used


@dataclass(frozen=True)
class ClassFolders:
    folder: Path
    classes: list[str]
    paths: list[Path]
    labels: list[int]


def read_class_folders(folder: Path, classes: list[str] | None = None) -> ClassFolders:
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
    return ClassFolders(folder, classes, paths, [label_of[name] for name in names])


def read_splits(root: Path) -> dict[str, ClassFolders]:
    """The training images as "train", and the held-out ones with the same labels as "val"."""
    held_out = _held_out(root)
    if held_out is None or not (root / "train").is_dir():
        raise UserError(f"{root} must hold train/ and val/ or test/, each with class folders.")
    train = read_class_folders(root / "train")
    return {"train": train, "val": read_class_folders(held_out, train.classes)}


def describe_splits(splits: dict[str, ClassFolders]) -> dict[str, SplitFacts]:
    """Describe the data for a record, and warn of held-out images that are trained on."""
    shared = shared_files(splits["val"].paths, splits["train"].paths)
    if shared:
        names = first_few([path.name for path in shared])
        say(f"Warning: {also_in_training(len(shared), len(splits['val'].paths))}: {names}.")
    return {
        role: SplitFacts(
            image_folder=split.folder.name,
            sha256=digest(split.labels),
            image_fingerprint=fingerprint(split.paths),
            images_sha256=hash_contents(split.paths),
            images=len(split.paths),
            classes=len(split.classes),
            also_in_train=len(shared) if role == "val" else None,
        )
        for role, split in splits.items()
    }


def has_class_folders(root: Path) -> bool:
    """Whether a data set's labels are the names of its folders, and it has no others."""
    if _held_out(root) is None or not (root / "train").is_dir():
        return False
    names = [path.name for path in (root / "train").glob("[!.]*") if path.is_dir()]
    if len(names) < 2 or "images" in map(str.casefold, names):
        return False
    return recognise_format(root) is None


def _held_out(root: Path) -> Path | None:
    return next(filter(Path.is_dir, (root / name for name in _HELD_OUT)), None)
