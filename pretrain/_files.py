"""Atomic writes, hashes and format versions, for every file that users keep."""

import hashlib
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pretrain._errors import UserError

StrPath = str | os.PathLike[str]


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to. It replaces ``path`` only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def remove_leftovers(path: Path) -> None:
    """Delete what a process that was killed inside ``atomic_path(path)`` left behind."""
    for temporary in path.parent.glob(f".{path.name}.*.tmp"):
        temporary.unlink()


def write_atomically(path: Path, content: str | bytes) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(content.encode() if isinstance(content, str) else content)


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Create a run's folder, and keep other runs out of it. The claim ends with the process."""
    import filelock  # not at the top: it is slow to import, and tables do not need it

    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder} is a file. Choose another folder for the run.")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / ".lock").acquire(blocking=False)
    except filelock.Timeout as error:
        raise UserError(
            f"Another process is running in {folder}. Choose another folder."
        ) from error
    with lock:
        yield


def walk_visible(folder: Path, sought: str) -> Iterator[tuple[Path, list[str]]]:
    """Each folder that is not hidden, and its files: once, in a fixed order, through links."""

    def cannot_list(error: OSError) -> None:
        raise UserError(
            f"Cannot list {error.filename} ({error.strerror}), so {sought} would be missed."
        )

    visited = set()
    for parent, folders, names in os.walk(folder, onerror=cannot_list, followlinks=True):
        if (real := os.path.realpath(parent)) in visited:  # a link to a folder that we have seen
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        yield Path(parent), names


def sha256_of(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def check_format_version(content: Mapping[str, Any], newest: int, path: Path) -> None:
    version = content.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise UserError(f"{path} is damaged: it has no valid format_version.")
    if version > newest:
        raise UserError(
            f"{path} has format version {version}, and this release reads up to {newest}. "
            "Upgrade locodet."
        )
