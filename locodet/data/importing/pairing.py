"""Finding label files and images, and telling from their names which belong together."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path, PurePath
from typing import NamedTuple

from locodet.common.errors import UserError, first_few
from locodet.common.folders import walk_visible
from locodet.data.images.decoding import read_header
from locodet.data.images.files import IMAGE_SUFFIXES, find_images
from locodet.data.importing.records import Account, ImportRequest, Sample

_ROLES = {
    "train": "train",
    "training": "train",
    "val": "val",
    "valid": "val",
    "validation": "val",
    "test": "test",
    "testing": "test",
}
_MAP_WORD = r"masks?|labels?|gt|seg|segmentations?|instances?"
_MAP_ENDING = re.compile(rf"[_.-](?:{_MAP_WORD})$", re.IGNORECASE)
_MAP_FOLDER = re.compile(
    rf"{_MAP_WORD}|ann|annots?|annotations?|groundtruth|trimaps|segmentation(class|object)\w*"
)
_PLAIN_FOLDER = re.compile(r"(jpeg|png)?images?|imgs?|xmls?|jsons?|txts?")
_PHOTO_SUFFIXES = {".jpg", ".jpeg"}


class FilePair(NamedTuple):
    image: Path
    label: Path


def find_files(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """The files below ``folder`` that have one of the suffixes and are not hidden, in order."""
    found = []
    for parent, names in walk_visible(folder, "labels"):
        found += [parent / name for name in names if not name.startswith(".")]
    return sorted(path for path in found if path.suffix.lower() in suffixes)


def find_pictures(folder: Path, request: ImportRequest) -> list[Path]:
    """The images below ``folder``, without the links of an earlier run of this import."""
    return [path for path in find_images(folder) if not path.is_relative_to(request.out)]


def pair_files(
    images: Sequence[Path], labels: Sequence[Path], request: ImportRequest, account: Account
) -> tuple[list[FilePair], list[Path]]:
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
    pairs = [FilePair(image, label_of[image]) for image in images if image in label_of]
    return pairs, [image for image in images if image not in label_of]


def _match(
    images: Sequence[Path],
    labels: Sequence[Path],
    places: dict[Path, tuple[str, ...]] | None,
    request: ImportRequest,
) -> dict[Path, Path]:
    """Find each image's label file. With ``places``, the two must be in corresponding folders."""
    by_name = defaultdict(list)
    for image in images:
        by_name[places[image] if places else (), image.stem].append(image)
    label_of: dict[Path, Path] = {}
    for label in labels:
        place, role = places[label] if places else (), role_by_folder(label, request)
        found: list[Path] = []
        for stem in image_stems(label):
            if found := by_name.get((place, stem), []):
                break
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


def role_by_folder(path: Path, request: ImportRequest) -> str | None:
    return role_of(folders_below(path, request.root, request.images, request.labels))


def leave_out(unlabelled: Sequence[Path], account: Account) -> None:
    for image in unlabelled:
        account.warn("images with no label file were left out", image)


def new_sample(image: Path, label: Path | None, request: ImportRequest) -> Sample:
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


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", name.lower())


def role_of(names: Sequence[str]) -> str | None:
    """The split that the innermost telling name gives, as ``val2017`` or ``obj_train_data`` do."""
    for name in reversed(names):
        roles = {_ROLES[word] for word in _words(name) if word in _ROLES}
        if len(roles) == 1:
            return roles.pop()
    return None


def folders_below(path: Path, *roots: Path) -> tuple[str, ...]:
    """The folders on the way to a file, from the first of ``roots`` that holds it."""
    for root in roots:
        if path.parts[: len(root.parts)] == root.parts:
            return path.parts[len(root.parts) : -1]
    return ()


def telling_folders(folders: Sequence[str]) -> tuple[str, ...]:
    """The folders without those, such as ``images`` and ``labels``, that name a kind of file."""
    return tuple(
        _ROLES.get(name.lower(), name)
        for name in folders
        if not (_MAP_FOLDER.fullmatch(name.lower()) or _PLAIN_FOLDER.fullmatch(name.lower()))
    )


def image_stems(label: Path) -> list[str]:
    """The stems that a label file's image may have: ``x`` for x.txt, x.jpg.txt and x_mask.png."""
    stems = [label.stem]
    if PurePath(label.stem).suffix.lower() in IMAGE_SUFFIXES:
        stems.append(PurePath(label.stem).stem)
    if label.suffix.lower() in IMAGE_SUFFIXES and _MAP_ENDING.search(label.stem):
        stems.append(_MAP_ENDING.sub("", label.stem))
    return stems


def maps_among(pictures: Sequence[Path], root: Path) -> list[Path]:
    """The label maps: in a folder like ``masks``, else x_mask.png, else x.png beside x.jpg."""
    in_folders = [path for path in pictures if _in_map_folder(folders_below(path, root))]
    if 0 < len(in_folders) < len(pictures):
        return in_folders
    if by_ending := [path for path in pictures if _MAP_ENDING.search(path.stem)]:
        return by_ending
    photos = {path.stem for path in pictures if path.suffix.lower() in _PHOTO_SUFFIXES}
    others = [path for path in pictures if path.suffix.lower() not in _PHOTO_SUFFIXES]
    return others if any(path.stem in photos for path in others) else []


def _in_map_folder(folders: Sequence[str]) -> bool:
    for name in reversed(folders):
        if any(_PLAIN_FOLDER.fullmatch(word) for word in _words(name)):
            return False
        if any(_MAP_FOLDER.fullmatch(word) for word in _words(name)):
            return True
    return False
