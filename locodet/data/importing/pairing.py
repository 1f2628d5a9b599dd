"""Finding label files and images, and telling which belong together."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from locodet.common.errors import UserError, first_few
from locodet.common.folders import walk_visible
from locodet.data.images.decoding import read_header
from locodet.data.images.files import find_images
from locodet.data.importing.names import folders_below, image_stems, role_of, telling_folders
from locodet.data.importing.records import Account, Request, Sample


class Pair(NamedTuple):
    image: Path
    label: Path


def find_files(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """The files below ``folder`` that have one of the suffixes and are not hidden, in order."""
    found = []
    for parent, names in walk_visible(folder, "labels"):
        found += [parent / name for name in names if not name.startswith(".")]
    return sorted(path for path in found if path.suffix.lower() in suffixes)


def find_pictures(folder: Path, request: Request) -> list[Path]:
    """The images below ``folder``, without the links of an earlier run of this import."""
    return [path for path in find_images(folder) if not path.is_relative_to(request.out)]


def pair_files(
    images: Sequence[Path], labels: Sequence[Path], request: Request, account: Account
) -> tuple[list[Pair], list[Path]]:
    """Pair label files with images by stem. Returns the pairs, and the images left over.

    Files pair first where their folders correspond, as images/a and labels/a do. Folders in which
    nothing pairs that way then pair by stem alone, within a split.
    """
    places = {
        path: telling_folders(folders_below(path, top))
        for paths, top in ((images, request.images), (labels, request.labels))
        for path in paths
    }
    label_of = _match(images, labels, places, request)
    settled = {path.parent for pair in label_of.items() for path in pair}
    by_stem = _match(
        [path for path in images if path.parent not in settled],
        [path for path in labels if path.parent not in settled],
        None,
        request,
    )
    for parents in sorted({(label.parent, image.parent) for image, label in by_stem.items()}):
        account.note(f"The labels in {parents[0]} are paired with the images in {parents[1]}.")
    label_of |= by_stem
    if not label_of:
        example = f", such as {labels[0]}" if labels else ""
        raise UserError(
            f"No image in {request.images} has the name of a label file. Found {len(images)} "
            f"images and {len(labels)} label files{example}. Name their folders with --images and "
            "--labels, and check --format."
        )
    used = set(label_of.values())
    for label in labels:
        if label not in used:
            account.warn("label files with no image were left out", label)
    pairs = [Pair(image, label_of[image]) for image in images if image in label_of]
    return pairs, [image for image in images if image not in label_of]


def _match(
    images: Sequence[Path],
    labels: Sequence[Path],
    places: dict[Path, tuple[str, ...]] | None,
    request: Request,
) -> dict[Path, Path]:
    by_name = defaultdict(list)
    for image in images:
        by_name[places[image] if places else (), image.stem].append(image)
    label_of: dict[Path, Path] = {}
    for label in labels:
        place, role = places[label] if places else (), role_by_folder(label, request)
        found: list[Path] = []
        for stem in image_stems(label):
            found = found or by_name.get((place, stem), [])
        if role:
            found = [image for image in found if role_by_folder(image, request) in (role, None)]
        found = [image for image in found if image.name == label.stem] or found
        if len(found) > 1:
            raise UserError(
                f"{label} could belong to several images: {first_few(found)}. Name the right "
                "folder with --images, or give the labels the same subfolders as the images."
            )
        if found and label_of.setdefault(found[0], label) != label:
            raise UserError(
                f"{found[0]} has two label files, {label_of[found[0]]} and {label}. Name the "
                "folder of the right ones with --labels."
            )
    return label_of


def role_by_folder(path: Path, request: Request) -> str | None:
    return role_of(folders_below(path, request.root, request.images, request.labels))


def leave_out(unlabelled: Sequence[Path], account: Account) -> None:
    for image in unlabelled:
        account.warn("images with no label file were left out", image)


def new_sample(image: Path, label: Path | None, request: Request) -> Sample:
    """An image with its upright size and the split that its folders give, and no objects yet."""
    header = read_header(image)
    role = role_by_folder(image, request) or (role_by_folder(label, request) if label else None)
    return Sample(image, {"width": header.width, "height": header.height}, role)


def require_size(sample: Sample, width: float, height: float, label: Path) -> None:
    """Raise unless the labels were made for an image of this size."""
    actual = sample.record["width"], sample.record["height"]
    if (width, height) == actual:
        return
    cause = "The image may have been resized after it was labelled"
    if (height, width) == actual:
        cause = "The labelling tool may have ignored the image's EXIF rotation"
    raise UserError(
        f"{label} is for an image of {width:g}x{height:g}, but {sample.image} is "
        f"{actual[0]}x{actual[1]}. {cause}. Name the images as they were labelled with --images."
    )
