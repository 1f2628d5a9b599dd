"""Claiming a run's folder, and walking a user's."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from locodet.common.errors import UserError


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Create a run's folder, and keep other runs out of it. The claim ends with the process."""
    from locodet.common.locks import locked  # filelock is slow to import, and tables need none

    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder} is a file. Choose another folder for the run.")
    with locked(folder / ".lock", seconds=1) as taken:
        if not taken:
            raise UserError(f"Another process is running in {folder}. Choose another folder.")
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
