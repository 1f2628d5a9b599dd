"""Finding image files, and lists of them."""

import hashlib
import os
import stat
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import numpy as np
from PIL import Image

from locodet.common.errors import UserError, first_few
from locodet.common.files import sha256_of
from locodet.common.folders import walk_visible
from locodet.common.progress import progress_bar
from locodet.data.images.decoding import PixelRange, read_rgb

IMAGE_SUFFIXES = {".jpg", ".jpeg", ".png", ".bmp", ".webp", ".tif", ".tiff", ".gif", ".ppm", ".pgm"}

_T = TypeVar("_T")
_THREADS = 32
_CHUNK = 100  # files that a thread takes at a time


def find_images(folder: Path) -> list[Path]:
    """Every image below ``folder``, in a fixed order. Hidden files and folders are left out."""
    if not folder.is_dir():
        raise UserError(f"{folder} is not a folder of images.")
    found = []
    with progress_bar("list images", total=0, unit="file", only_if_slow=True) as bar:
        for parent, names in walk_visible(folder, "images"):
            found += [Path(parent, name) for name in names if not name.startswith(".")]
            bar.update(len(names))
    images = sorted(path for path in found if path.suffix.lower() in IMAGE_SUFFIXES)
    if not images:
        raise UserError(f"{folder} holds no images ({', '.join(sorted(IMAGE_SUFFIXES))}).")
    return images


def file_stats(paths: Sequence[Path]) -> list[tuple[int, int]]:
    """The size and the time of change of each file, or zeros if it cannot be found."""
    return _for_each(_stat, paths)


def _for_each(look: Callable[[Path], _T], paths: Sequence[Path]) -> list[_T]:
    """Look at many files at once, since a network file system takes milliseconds for each."""
    chunks = [paths[start : start + _CHUNK] for start in range(0, len(paths), _CHUNK)]
    every: list[_T] = []
    with (
        ThreadPoolExecutor(_THREADS) as pool,
        progress_bar("look at images", len(paths), unit="file", only_if_slow=True) as bar,
    ):
        for found in pool.map(lambda chunk: list(map(look, chunk)), chunks):
            every += found
            bar.update(len(found))
    return every


def _stat(path: Path) -> tuple[int, int]:
    try:
        found = path.stat()
    except (OSError, ValueError):  # such as a dangling link, which will be counted as unreadable
        return 0, 0
    return (found.st_size, found.st_ctime_ns) if stat.S_ISREG(found.st_mode) else (0, 0)


def _sizes(paths: Sequence[Path]) -> list[tuple[Path, int]]:
    return [(path, size) for path, (size, _) in zip(paths, file_stats(paths), strict=True)]


def fingerprint(images: Sequence[Path]) -> str:
    """Identifies a list of images by names and sizes, wherever their folder is moved."""
    listing = "\n".join(f"{path.name} {size}" for path, size in _sizes(images))
    return hashlib.sha256(os.fsencode(listing)).hexdigest()


def shared_files(images: Sequence[Path], others: Sequence[Path]) -> list[Path]:
    """Those of ``images`` that have the bytes of one of the ``others``."""
    own, theirs = dict(_sizes(images)), dict(_sizes(others))
    sizes = ({*own.values()} & {*theirs.values()}) - {0}  # only these files need to be read
    starts, their_starts = (
        _starts([path for path, size in files.items() if size in sizes]) for files in (own, theirs)
    )
    sought = {*starts.values()} - {b""}
    alike = {path: start for path, start in their_starts.items() if start in sought}
    hashes, common = set(map(sha256_of, alike)), {*alike.values()}
    return [path for path, start in starts.items() if start in common and sha256_of(path) in hashes]


def _starts(paths: list[Path]) -> dict[Path, bytes]:
    return dict(zip(paths, _for_each(_start, paths), strict=True))


def _start(path: Path) -> bytes:
    """A hash of a file's first block, which rules out most files unread. Empty if it has none."""
    try:
        with path.open("rb") as file:
            return hashlib.sha256(file.read(4096)).digest()
    except OSError:  # it will be counted as unreadable
        return b""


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
