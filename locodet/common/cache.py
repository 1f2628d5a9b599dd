"""The cache folder, for what is slow to compute and can always be computed again.

Nothing in it is a stored format: an entry that is missing, damaged or from other code is made anew.
"""

import contextlib
import functools
import hashlib
import io
import json
import os
import re
import time
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import platformdirs

import locodet
from locodet.common.errors import UserError, counted
from locodet.common.files import write_atomically
from locodet.common.json_files import digest
from locodet.common.locks import locked

ANNOTATIONS = "annotations"
FEATURES = "features"  # a folder for each network, with a file for each image
LABEL_FILE = "label.txt"  # names that network
# Features that were used this recently are not dropped. Otherwise two runs that do not both fit
# would empty each other's store again and again.
IN_USE_SECONDS = 30.0

_OWN_NAME = re.compile(r"\.?[0-9a-f]{32}(\.npz)?(\.[0-9a-f]{8})?(\.tmp)?")
# How an entry and a stored feature begin: a zip file's first member, and safetensors' header.
_OWN_START = re.compile(rb'PK\x03\x04.{26}header\.npy|.{8}\{"\d":\{"dtype"', re.DOTALL)
_DEFAULT_GIGABYTES = 20
_GIGABYTES_AT_HOME = 2  # of a cluster, where free space does not show a user's quota
_SHARED_FILE_SYSTEMS = ("nfs", "lustre", "gpfs", "beegfs", "ceph", "panfs", "weka", "afs", "cifs")
_LONGEST_WAIT = 1800  # seconds, for another process to make an entry


def cache_folder() -> Path:
    stated = os.environ.get("LOCO_CACHE")
    return Path(stated).expanduser() if stated else platformdirs.user_cache_path("locodet")


def size_limit() -> float:
    """In bytes."""
    text = os.environ.get("LOCO_CACHE_GB", "").strip()
    if not text:
        is_at_home = not os.environ.get("LOCO_CACHE") and _is_shared(cache_folder())
        return 1e9 * (_GIGABYTES_AT_HOME if is_at_home else _DEFAULT_GIGABYTES)
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text) * 1e9
    raise UserError(f"LOCO_CACHE_GB must be a number of gigabytes from 0, not {text!r}.")


@functools.cache
def _is_shared(folder: Path) -> bool:
    """Whether a folder is on a network's file system."""
    import psutil

    mounts = psutil.disk_partitions(all=True)
    above = [mount for mount in mounts if folder.resolve().is_relative_to(mount.mountpoint)]
    nearest = max(reversed(above), key=lambda mount: len(mount.mountpoint), default=None)
    return nearest is not None and nearest.fstype.startswith(_SHARED_FILE_SYSTEMS)


class Item(NamedTuple):
    """What the cache keeps or drops as one: an entry, or the features of one network."""

    used_at: float
    path: Path
    size: int
    files: int


def list_items() -> list[Item]:
    """From the least recently used. Files that locodet did not write are never listed."""
    items = []
    for path in (cache_folder() / ANNOTATIONS).glob("*"):
        with contextlib.suppress(OSError):  # another process has removed it
            if _is_own(path):
                items.append(Item(path.stat().st_mtime, path, path.stat().st_size, 1))
    for path in (cache_folder() / FEATURES).glob("*"):
        with contextlib.suppress(OSError):
            if _OWN_NAME.fullmatch(path.name) and not path.is_symlink() and path.is_dir():
                files = [file for file in path.iterdir() if _OWN_NAME.fullmatch(file.name)]
                if any(map(_is_own, files)):
                    items.append(Item(path.stat().st_mtime, path, _size_of(files), len(files)))
    return sorted(items)


def _is_own(file: Path) -> bool:
    """Whether a file has a name and a beginning that the cache gives its own."""
    if _OWN_NAME.fullmatch(file.name) and not file.is_symlink():
        with contextlib.suppress(OSError), file.open("rb") as opened:
            return _OWN_START.match(opened.read(40)) is not None
    return False


def _size_of(files: list[Path]) -> int:
    size = 0
    for file in files:
        with contextlib.suppress(FileNotFoundError):  # a temporary one, which has been renamed
            size += file.stat().st_size
    return size


def remove(path: Path) -> None:
    """Remove an entry, or the features in a folder. The folder goes too, if that is all it held."""
    with contextlib.suppress(OSError):  # another process is removing or filling it
        for file in filter(_is_own, list(path.iterdir()) if path.is_dir() else [path]):
            file.unlink(missing_ok=True)
        if [file.name for file in path.iterdir()] == [LABEL_FILE]:
            (path / LABEL_FILE).unlink()
        path.rmdir()


def make_room(size: float, keep: Path) -> bool:
    """Drop the least recently used items until ``size`` more bytes fit. Returns whether they do.

    The item at ``keep`` stays, and so do the features that a run is using.
    """
    items, kept, droppable = list_items(), 0, []
    for item in items:
        is_recent = abs(time.time() - item.used_at) < IN_USE_SECONDS
        if item.path == keep or (is_recent and item.path.parent.name == FEATURES):
            kept += item.size
        else:
            droppable.append(item)
    if size + kept > size_limit():
        return False
    excess = size + sum(item.size for item in items) - size_limit()
    for item in droppable:
        if excess > 0:
            remove(item.path)
            excess -= item.size
    return True


@functools.cache
def _code_hash() -> str:
    """A hash of the code that reads and checks data, which changes more often than the version."""
    root = Path(locodet.__file__).parent
    files = [file for part in ("common", "data") for file in sorted((root / part).rglob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


class Entry:
    """A file in the cache, with a header of plain values and a body of bytes."""

    def __init__(self, key: Any, outlives_upgrades: bool = False) -> None:
        name = digest([None if outlives_upgrades else _code_hash(), key])[:32]
        self._path = cache_folder() / ANNOTATIONS / f"{name}.npz"

    def read(self) -> tuple[Any, bytes] | None:
        try:
            with np.load(self._path) as stored:  # a zip file, whose checksums are verified
                found = json.loads(stored["header"].tobytes()), stored["body"].tobytes()
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
            return None
        with contextlib.suppress(OSError):
            self._path.touch()  # the entries that were used last are kept longest
        return found

    def write(self, header: Any, body: bytes = b"") -> None:
        """Store the entry if that is possible. A full or read-only folder only costs time."""
        text, content = json.dumps(header).encode(), io.BytesIO()
        np.savez(content, header=np.frombuffer(text, np.uint8), body=np.frombuffer(body, np.uint8))
        with contextlib.suppress(OSError):
            if make_room(content.getbuffer().nbytes, keep=self._path):
                write_atomically(self._path, content.getvalue())

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        """Let one process at a time look for the entry and make it, so that the others find it."""
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError):
                lock = cache_folder() / ".locks" / self._path.stem
                stack.enter_context(locked(lock, _LONGEST_WAIT))
            yield


def describe_cache(clear: bool = False) -> str:
    """List what the cache holds, after emptying it if ``clear`` is set."""
    lines = []
    if clear:
        items = list_items()
        for item in items:
            remove(item.path)
        lines.append(f"Removed {sum(item.size for item in items) / 1e9:.2f} GB.")
    items = list_items()
    total = sum(item.size for item in items) / 1e9
    lines.append(f"{cache_folder()} holds {total:.2f} GB of at most {size_limit() / 1e9:g}.")
    for item in reversed(items):
        with contextlib.suppress(OSError):  # only features have a label
            label = (item.path / LABEL_FILE).read_text("utf-8", "replace")
            lines.append(f"{item.size / 1e9:8.2f} GB  {counted(item.files, 'image'):>14}  {label}")
    if sizes := [item.size for item in items if item.path.parent.name == ANNOTATIONS]:
        lines.append(f"{sum(sizes) / 1e9:8.2f} GB  of checked annotations and hashes of images")
    return "\n".join(lines)
