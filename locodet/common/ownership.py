"""The rule of every command: remove or replace only a file that can be shown to be ours.

A file shows that by a marker in its contents, or by its entry in its folder's manifest. Any other
is kept, or the command stops and names it.
"""

import hashlib
import itertools
import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from locodet.common.errors import UserError, first_few
from locodet.common.files import check_format_version, sha256_of, write_atomically
from locodet.common.json_files import read_json, write_json
from locodet.common.progress import say

MARKER = "Written by locodet"  # in the metadata of pictures and plots
MANIFEST = ".loco-files.json"

Content = bytes | Path  # a file's bytes, or the target of a link

_FORMAT = {"format": "loco-files", "format_version": 1}
_END = 1 << 16  # bytes at each end of a file, in which a marker is sought


def has_marker(path: Path, marker: str) -> bool:
    """Whether a regular expression is found near either end of a file."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        ends = file.read(_END)
        file.seek(max(len(ends), file.seek(0, os.SEEK_END) - _END))
        ends += file.read()
    return re.search(marker.encode(), ends) is not None


def format_marker(name: str) -> str:
    """The marker of a JSON file with this ``format``."""
    return rf'"format":\s*"{name}"'


def refuse_foreign(folder: Path, names: Iterable[object], option: str = "--out") -> None:
    """Raise if there are any ``names``, of files that are in a command's way and are not ours."""
    if listed := sorted(map(str, names)):
        raise UserError(
            f"{folder} holds files that locodet did not write, or that were edited since: "
            f"{first_few(listed, 10)}. They are never replaced. Move them, or choose another "
            f"{option}."
        )


def require_replaceable(path: Path, marker: str, option: str = "--out") -> None:
    """Raise unless ``path`` is free, or has the ``marker``."""
    if os.path.lexists(path) and not has_marker(path, marker):
        refuse_foreign(path.parent, [path.name], option)


def write_keeping(path: Path, content: bytes, marker: str = MARKER) -> None:
    """Write a file. One that is there without the ``marker`` gets another name first.

    This is for ``--overwrite``, and for kinds of file that releases wrote with no marker.
    """
    if path.is_file() and not has_marker(path, marker) and path.read_bytes() != content:
        say(f"{path} is not marked as locodet's, so it is kept as {set_aside(path).name}.")
    write_atomically(path, content)


def set_aside(path: Path) -> Path:
    """Rename ``plan.yaml`` to ``plan.1.yaml``, or to the next number that is free."""
    names = (path.with_name(f"{path.stem}.{n}{path.suffix}") for n in itertools.count(1))
    return path.rename(next(name for name in names if not os.path.lexists(name)))


class Manifest:
    """The files that a command has written below a folder, each with a hash of its contents.

    Releases wrote no manifest. For a folder without one, ``released`` lists the files that can be
    recognised as theirs.
    """

    def __init__(self, folder: Path, released: Callable[[], Iterable[str]]) -> None:
        self._folder, self._path = folder, folder / MANIFEST
        require_replaceable(self._path, format_marker(str(_FORMAT["format"])))
        self._hashes: dict[str, str]
        if self._path.exists():
            content = read_json(self._path)
            check_format_version(content, 1, self._path)
            self._hashes = dict(content.get("files") or {})
        else:
            self._hashes = {name: _hash_at(folder / name) for name in released()}

    def adopt(self, name: str) -> None:
        """Count a file as ours, since its marker shows that."""
        self._hashes[name] = _hash_at(self._folder / name)

    def own(self) -> list[str]:
        """The files that are still as they were written."""
        return [name for name in self._hashes if self._is_own(name)]

    def require_free(self, names: Iterable[str]) -> None:
        """Raise if any of these files exists and is not ours."""
        present = (name for name in names if os.path.lexists(self._folder / name))
        refuse_foreign(self._folder, [name for name in present if not self._is_own(name)])

    def holds(self, name: str, content: Content) -> bool:
        return _hash_at(self._folder / name) == _hash(content)

    def remove(self, names: Iterable[str]) -> None:
        """Remove those of these files that are ours."""
        for name in filter(self._is_own, names):
            (self._folder / name).unlink()
            del self._hashes[name]

    def write(self, files: Mapping[str, Content]) -> None:
        """Write the files in their order. They are listed first, so a kill leaves none unknown."""
        changed = {name: each for name, each in files.items() if not self.holds(name, each)}
        self.require_free(changed)
        self.remove(changed)
        self._hashes.update({name: _hash(content) for name, content in files.items()})
        write_json(self._path, {**_FORMAT, "files": self._hashes})
        for name, content in changed.items():
            path = self._folder / name
            if isinstance(content, Path):
                path.parent.mkdir(parents=True, exist_ok=True)
                path.symlink_to(content)
            else:
                write_atomically(path, content)

    def _is_own(self, name: str) -> bool:
        is_inside = not Path(name).is_absolute() and ".." not in Path(name).parts
        known = self._hashes.get(name)
        return is_inside and bool(known) and known == _hash_at(self._folder / name)


def _hash(content: Content) -> str:
    if isinstance(content, Path):
        content = b"a link to " + os.fsencode(content)
    return hashlib.sha256(content).hexdigest()


def _hash_at(path: Path) -> str:
    """Empty if there is neither a file nor a link."""
    if path.is_symlink():
        return _hash(path.readlink())
    return sha256_of(path) if path.is_file() else ""
