"""One run of a sweep: its folder's state, and its own process, whose failure spares the rest."""

import contextlib
import json
import os
import subprocess
import sys
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import locodet
from locodet.common import locks
from locodet.common.errors import RunError, UserError, message_of
from locodet.common.files import write_atomically
from locodet.common.plain_data import as_plain, from_plain
from locodet.common.processes.memory import large_imports, own_this_process
from locodet.common.processes.orphans import end_with
from locodet.results.records.record import contents_of
from locodet.results.records.result import (
    FAILURE,
    PROGRESS,
    RESULT,
    SWEEP_LOG,
    Progress,
    has_started,
    read_result,
    write_progress,
)
from locodet.runs.request import RunRequest

_INPUTS, _CONTENTS = "fingerprint.txt", "contents.txt"
_SUPERSEDED = ".superseded"
BUSY = 75  # the exit status if another process has the cell
_OF_ONE_JOB = ("NNODES", "NODE_RANK", "PORT", "MASTER_ADDR")  # runs side by side would collide


@dataclass(frozen=True)
class Cell:
    """One run of a sweep. It holds plain values only, so that it can be sent to another process."""

    out: str  # the sweep's folder, as an absolute path
    name: str  # the run's folder, below that
    request: RunRequest
    protocol: str = ""  # the folder of its entry among the plan's protocols
    backbone: str = ""  # and among its backbones
    fingerprint: str = ""  # of the run's inputs, once they have been checked
    contents: str = ""  # of its images, likewise
    network: str = ""  # a hash of what its backbone computes, likewise
    memory: float = 0  # the bytes that it may need on CPUs, likewise
    work: float = 0  # roughly, in multiply-adds, with stored features; likewise
    backbone_work: float = 0  # for the features, unless an earlier run of the plan stores them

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
        if not self.fingerprint:
            return False
        fingerprint, contents = self._inputs_there()
        return fingerprint not in (None, self.fingerprint) or contents not in (None, self.contents)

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
            target = aside / _short(*self._inputs_there())
            aside.mkdir(parents=True, exist_ok=True)
            self.folder.rename(f"{target}-{uuid.uuid4().hex[:6]}" if target.exists() else target)
        for name in (_short(self.fingerprint, self.contents), _short(self.fingerprint, None)):
            if name and (aside / name).exists() and not self.folder.exists():
                (aside / name).rename(self.folder)
        if not (self.folder / _INPUTS).exists():
            write_atomically(self.folder / _INPUTS, self.fingerprint)
            (self.folder / SWEEP_LOG).touch()
        # A release's run is taken to be of the images as they are now, so that later edits show.
        if self.contents and not (self.folder / _CONTENTS).exists():
            write_atomically(self.folder / _CONTENTS, self.contents)

    def _inputs_there(self) -> tuple[str | None, str | None]:
        """The fingerprint and the images' contents of the work in the folder, if they are known."""
        fingerprint, contents = (self._text_of(name) for name in (_INPUTS, _CONTENTS))
        if not (self.folder / RESULT).exists():
            return fingerprint, contents
        try:
            record = read_result(self.folder)
        except UserError as error:
            raise UserError(f"{error} If you delete it, the run is scored again.") from error
        return record["fingerprint"], contents_of(record) or contents

    def _text_of(self, name: str) -> str | None:
        with contextlib.suppress(FileNotFoundError):
            return (self.folder / name).read_text().strip()
        return None


def _short(fingerprint: str | None, contents: str | None) -> str:
    """The name of a superseded run's folder."""
    return (fingerprint or "")[:16] + (f"_{contents[:8]}" if contents else "")


def start(cell: Cell, since: float, variables: Mapping[str, str]) -> subprocess.Popen[bytes]:
    """Start the process of a cell. It does nothing if the cell failed after ``since``."""
    environment = {key: value for key, value in os.environ.items() if key not in _OF_ONE_JOB}
    root = Path(locodet.__file__).parents[1]
    if (root / "pyproject.toml").exists():  # a checkout, which need not be installed
        paths = filter(None, [str(root), os.environ.get("PYTHONPATH")])
        environment["PYTHONPATH"] = os.pathsep.join(paths)
    order = json.dumps({"cell": as_plain(cell), "since": since, "parent": os.getpid()})
    return subprocess.Popen(
        [sys.executable, "-c", f"import {__name__}; {__name__}.main()", order],
        env={**environment, **variables},
        stdin=subprocess.DEVNULL,
    )


def record_end(cell: Cell, status: int, since: float) -> None:
    """Write down the failure of a process that was killed, and so could not do that itself."""
    if status not in (0, BUSY) and not cell.failure(since):
        cause = f"signal {-status}" if status < 0 else f"status {status}"
        write_atomically(cell.folder / FAILURE, f"The run ended with {cause}. See {SWEEP_LOG}.\n")


def _run(cell: Cell, since: float) -> int:
    """Do the run in this process. Its output goes to the cell's log."""
    cell.make_folder()
    if cell.is_finished() or cell.failure(since):
        return 0
    (cell.folder / FAILURE).unlink(missing_ok=True)
    if not (cell.folder / PROGRESS).exists():  # for the clock, which cannot see a job start
        write_progress(cell.folder, Progress(0, 0))
    with (cell.folder / SWEEP_LOG).open("ab") as log:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log.fileno(), stream.fileno())
    with large_imports():
        from locodet.runs.life import run
    try:
        run(replace(cell.request, work_dir=str(cell.folder)), resume=True)
        if cell.has_changed():
            raise RunError("Its inputs changed after the plan was checked. Start the sweep again.")
    except (UserError, RunError, OSError, MemoryError) as error:
        print(message_of(error), file=sys.stderr)
        write_atomically(cell.folder / FAILURE, f"{message_of(error)}\n")
        return 1
    return 0


def main() -> None:
    """The process of ``start``."""
    own_this_process()
    order = json.loads(sys.argv[1])
    end_with(order["parent"])
    cell = from_plain(Cell, order["cell"])
    with cell.locked(seconds=2) as free:  # a look at the status holds the lock for a moment
        status = _run(cell, order["since"]) if free else BUSY
    sys.exit(status)
