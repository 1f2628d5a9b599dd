"""What the names of files and folders say: the split, and whether they hold label maps."""

import re
from collections.abc import Sequence
from pathlib import Path, PurePath

from locodet.data.images.files import IMAGE_SUFFIXES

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
