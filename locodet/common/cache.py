"""The cache folder, for what is slow to compute and can always be computed again.

Nothing in it is a stored format: an entry that is missing, damaged or from other code is made anew.
"""

import contextlib
import functools
import hashlib
import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

import locodet
from locodet.common.files import write_atomically
from locodet.common.json_files import digest
from locodet.common.locks import locked

ANNOTATIONS = "annotations"

_LONGEST_WAIT = 1800  # seconds, for another process to make an entry


def cache_folder() -> Path:
    stated = os.environ.get("LOCO_CACHE")
    return Path(stated).expanduser() if stated else platformdirs.user_cache_path("locodet")


@functools.cache
def _code_hash() -> str:
    """A hash of the code that reads and checks data, which changes more often than the version."""
    root = Path(locodet.__file__).parent
    files = [file for part in ("common", "data") for file in sorted((root / part).glob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


class Entry:
    """A file in the cache, with a header of plain values and a body of bytes."""

    def __init__(self, key: Any) -> None:
        self._path = cache_folder() / ANNOTATIONS / f"{digest([_code_hash(), key])[:32]}.npz"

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
        parts = {"header": json.dumps(header).encode(), "body": body}
        arrays: dict[str, Any] = {k: np.frombuffer(part, np.uint8) for k, part in parts.items()}
        content = io.BytesIO()
        np.savez(content, **arrays)
        with contextlib.suppress(OSError):
            write_atomically(self._path, content.getvalue())

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        """Let one process at a time look for the entry and make it, so that the others find it."""
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError):
                lock = cache_folder() / ".locks" / self._path.stem
                stack.enter_context(locked(lock, _LONGEST_WAIT))
            yield
