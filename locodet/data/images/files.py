"""Finding image files, and identifying lists of them."""

import hashlib
import os
import stat
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import numpy as np
from PIL import Image

from locodet.common.cache import Entry
from locodet.common.errors import UserError, first_few
from locodet.common.files import sha256_of
from locodet.common.folders import walk_visible
from locodet.common.limits import LimitError
from locodet.common.progress import progress_bar
from locodet.data.images.decoding import PixelRange, read_rgb

IMAGE_SUFFIXES = {".jpg", ".jpeg", ".png", ".bmp", ".webp", ".tif", ".tiff", ".gif", ".ppm", ".pgm"}

_T = TypeVar("_T")
_THREADS = 32
_CHUNK = 100  # files that a thread takes at a time
_KEY = 16  # bytes that are kept of a hash
_UNREAD = bytes(_KEY)
_CLOCK_TICK = 2 * 10**9  # nanoseconds, of the coarsest file systems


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


def _for_each(
    look: Callable[[Path], _T], paths: Sequence[Path], label: str = "look at images"
) -> list[_T]:
    """Look at many files at once, since a network file system takes milliseconds for each."""
    chunks = [paths[start : start + _CHUNK] for start in range(0, len(paths), _CHUNK)]
    every: list[_T] = []
    with (
        ThreadPoolExecutor(_THREADS) as pool,
        progress_bar(label, len(paths), unit="file", only_if_slow=True) as bar,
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


def hash_contents(images: Sequence[Path]) -> str:
    """Identifies a list of images by their bytes. Only files that have been touched are read.

    The cache has an entry for the folder, with a row for each file: a key of its path, a key of
    its size and time of change, and the hash of its bytes.
    """
    paths = [os.fsencode(path.absolute()) for path in images]
    top = os.path.commonpath([min(paths), max(paths)]) if paths else b""
    entry = Entry(["hashes of files", top.hex()], outlives_upgrades=True)
    _, stored = entry.read() or (None, b"")
    rows = (stored[at : at + 3 * _KEY] for at in range(0, len(stored), 3 * _KEY))
    known = {row[:_KEY]: row[_KEY:] for row in rows}

    settled = time.time_ns() - _CLOCK_TICK
    keys, stats = [_key(path) for path in paths], file_stats(images)
    states = [_key(b"%d %d" % found) for found in stats]
    new = [at for at, key in enumerate(keys) if not known.get(key, b"").startswith(states[at])]
    hashes = _for_each(_hash_file, [images[at] for at in new], "hash images")
    known.update({keys[at]: states[at] + own for at, own in zip(new, hashes, strict=True)})
    whole = hashlib.sha256(b"".join(known[key][_KEY:] for key in keys)).hexdigest()
    for at, own in zip(new, hashes, strict=True):
        if stats[at][1] > settled or own == _UNREAD:  # it could change, and keep its time
            known.pop(keys[at], None)
    if new:
        entry.write(None, b"".join(key + rest for key, rest in known.items()))
    return whole


def _key(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()[:_KEY]


def _hash_file(path: Path) -> bytes:
    try:
        return bytes.fromhex(sha256_of(path))[:_KEY] if path.is_file() else _UNREAD
    except (OSError, ValueError):  # it will be counted as unreadable
        return _UNREAD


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
        except LimitError:
            raise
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
