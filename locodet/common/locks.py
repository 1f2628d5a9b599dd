"""Locks between processes, which end when their holder dies, on any file system.

Where ``flock`` is missing, as on some Lustre and NFS mounts, a lock is a lease: a file that its
holder keeps touching, and that another process takes over once it has stood still.
"""

import contextlib
import errno
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import filelock

LEASE_SECONDS = 60.0

_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524)  # the last is Linux's ENOTSUPP


@contextlib.contextmanager
def locked(path: Path, seconds: float = 0) -> Iterator[bool]:
    """Try for some ``seconds`` to take the lock at ``path``, and yield whether that worked.

    A caller that waits at all also waits for a dead holder's lease to run out.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    lock: filelock.BaseFileLock
    if _has_flock(path):
        lock = filelock.FileLock(path)
    else:
        lock = filelock.SoftFileLease(_lease_file(path), lease_duration=LEASE_SECONDS)
        seconds += 1.5 * LEASE_SECONDS if seconds else 0
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(lock.acquire(timeout=seconds))
        except filelock.Timeout:
            taken = False
        else:
            taken = True
        yield taken


def is_locked(path: Path) -> bool:
    """Whether a living process holds the lock. This does not wait."""
    with contextlib.suppress(FileNotFoundError):
        return time.time() - _lease_file(path).stat().st_mtime < LEASE_SECONDS
    if not path.exists():
        return False
    with locked(path) as taken:
        return not taken


def _lease_file(path: Path) -> Path:
    return path.with_name(f"{path.name}.lease")


def _has_flock(path: Path) -> bool:
    """Whether the file system of ``path`` has ``flock``."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=path.parent) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in _UNSUPPORTED:
                return False
            raise
    return True
