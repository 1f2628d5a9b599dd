"""Finding image files, and lists of them."""

import hashlib
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from locodet.common.decoding import PixelRange, read_rgb
from locodet.common.errors import UserError, first_few
from locodet.common.files import sha256_of
from locodet.common.folders import walk_visible

IMAGE_SUFFIXES = {".jpg", ".jpeg", ".png", ".bmp", ".webp", ".tif", ".tiff", ".gif", ".ppm", ".pgm"}


def find_images(folder: Path) -> list[Path]:
    """Every image below ``folder``, in a fixed order. Hidden files and folders are left out."""
    if not folder.is_dir():
        raise UserError(f"{folder} is not a folder of images.")
    found = []
    for parent, names in walk_visible(folder, "images"):
        found += [Path(parent, name) for name in names if not name.startswith(".")]
    images = sorted(path for path in found if path.suffix.lower() in IMAGE_SUFFIXES)
    if not images:
        raise UserError(f"{folder} holds no images ({', '.join(sorted(IMAGE_SUFFIXES))}).")
    return images


def fingerprint(images: Sequence[Path]) -> str:
    """Identifies a list of images by names and sizes, wherever their folder is moved."""
    listing = "\n".join(f"{path.name} {_size(path)}" for path in images)
    return hashlib.sha256(os.fsencode(listing)).hexdigest()


def shared_files(images: Sequence[Path], others: Sequence[Path]) -> list[Path]:
    """Those of ``images`` that have the bytes of one of the ``others``."""
    own, theirs = ({path: _size(path) for path in paths} for paths in (images, others))
    sizes = ({*own.values()} & {*theirs.values()}) - {0}  # only these files need to be read
    starts = {path: _start(path) for path, size in own.items() if size in sizes}
    sought = {*starts.values()} - {b""}
    hashes = {
        sha256_of(path) for path, size in theirs.items() if size in sizes and _start(path) in sought
    }
    return [path for path in starts if hashes and starts[path] and sha256_of(path) in hashes]


def _start(path: Path) -> bytes:
    """A hash of a file's first block, which rules out most files unread. Empty if it has none."""
    try:
        with path.open("rb") as file:
            return hashlib.sha256(file.read(4096)).digest()
    except OSError:  # it will be counted as unreadable
        return b""


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:  # a dangling link, which will be counted as unreadable
        return 0


class ImageList:
    """Image paths in one array, since a million objects would be copied into each loader."""

    def __init__(self, paths: Iterable[Path], pixel_range: PixelRange | None = None) -> None:
        self._pixel_range = pixel_range
        self._paths = np.array([os.fsencode(path) for path in paths])

    def __len__(self) -> int:
        return len(self._paths)

    def path(self, index: int) -> Path:
        return Path(os.fsdecode(self._paths[index]))

    def read(self, index: int) -> Image.Image | None:
        try:
            return read_rgb(self.path(index), self._pixel_range)
        except UserError:
            return None

    def require_few_unreadable(self, indices: set[int]) -> None:
        """Raise if many files are unreadable, as after a failed copy."""
        if len(indices) > min(max(5, len(self) // 100), len(self) // 4):
            paths = [self.path(index) for index in sorted(indices)]
            raise UserError(
                f"Too many images cannot be read, {len(paths)} of {len(self)} so far: "
                f"{first_few(paths)}. Repair them, or remove them and start a new run."
            )
