"""One run of a sweep, and the state of its folder."""

import contextlib
import uuid
from dataclasses import dataclass
from pathlib import Path

from locodet.common import locks
from locodet.common.errors import UserError
from locodet.common.files import write_atomically
from locodet.results.records.result import FAILURE, RESULT, SWEEP_LOG, has_started, read_result
from locodet.runs.request import RunRequest

_INPUTS = "fingerprint.txt"
_SUPERSEDED = ".superseded"


@dataclass(frozen=True)
class Cell:
    """One run of a sweep. It holds plain values only, so that it can be sent to another process."""

    out: str  # the sweep's folder, as an absolute path
    name: str  # the run's folder, below that
    request: RunRequest
    protocol: str = ""  # the folder of its entry among the plan's protocols
    backbone: str = ""  # and among its backbones
    fingerprint: str = ""  # of the run's inputs, once they have been checked
    memory: float = 0  # the bytes that it may need on CPUs, likewise

    @property
    def folder(self) -> Path:
        return Path(self.out, self.name)

    @property
    def _lock(self) -> Path:
        return Path(self.out, ".locks", self.name)  # outside the folder, which may be moved

    def locked(self, seconds: float = 0) -> contextlib.AbstractContextManager[bool]:
        """Try to take the cell's lock, and yield whether that worked. It ends with the process."""
        return locks.locked(self._lock, seconds)

    def is_running(self) -> bool:
        return locks.is_locked(self._lock)

    def is_finished(self) -> bool:
        return (self.folder / RESULT).exists() and not self.has_changed()

    def has_changed(self) -> bool:
        """Whether the folder holds work on other inputs."""
        return bool(self.fingerprint) and self._fingerprint_there() not in (None, self.fingerprint)

    def failure(self, since: float = 0) -> str | None:
        path = self.folder / FAILURE
        with contextlib.suppress(FileNotFoundError):
            if path.stat().st_mtime >= since:
                return path.read_text("utf-8", "replace").strip()
        return None

    def state(self) -> str:
        if self.is_finished():
            return "finished"
        if self.is_running():
            return "running"
        if self.has_changed():
            return "changed"
        if self.failure():
            return "failed"
        return "interrupted" if has_started(self.folder) else "waiting"

    def make_folder(self) -> None:
        """Make the folder, with the lock held. Work on other inputs is set aside."""
        aside = Path(self.out, _SUPERSEDED, self.name)
        if self.has_changed():
            target = aside / str(self._fingerprint_there())[:16]
            aside.mkdir(parents=True, exist_ok=True)
            self.folder.rename(f"{target}-{uuid.uuid4().hex[:6]}" if target.exists() else target)
        if (earlier := aside / self.fingerprint[:16]).exists() and not self.folder.exists():
            earlier.rename(self.folder)
        if not (self.folder / _INPUTS).exists():
            write_atomically(self.folder / _INPUTS, self.fingerprint)
            (self.folder / SWEEP_LOG).touch()

    def _fingerprint_there(self) -> str | None:
        if (self.folder / RESULT).exists():
            try:
                return read_result(self.folder)["fingerprint"]
            except UserError as error:
                raise UserError(f"{error} If you delete it, the run is scored again.") from error
        with contextlib.suppress(FileNotFoundError):
            return (self.folder / _INPUTS).read_text().strip()
        return None
