"""Running a cell in a process of its own, so that no failure takes the sweep with it."""

import json
import os
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import locodet
from locodet.common.errors import RunError, UserError, message_of
from locodet.common.files import write_atomically
from locodet.common.plain_data import as_plain, from_plain
from locodet.common.processes.memory import large_imports, own_this_process
from locodet.common.processes.orphans import end_with
from locodet.results.records.result import FAILURE, SWEEP_LOG
from locodet.sweep.cell import Cell

BUSY = 75  # the exit status if another process has the cell
_OF_ONE_JOB = ("NNODES", "NODE_RANK", "PORT", "MASTER_ADDR")  # runs side by side would collide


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
    with (cell.folder / SWEEP_LOG).open("ab") as log:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log.fileno(), stream.fileno())
    with large_imports():
        from locodet.runs.life import run
    try:
        record = run(replace(cell.request, work_dir=str(cell.folder)), resume=True)
        if cell.fingerprint and record["fingerprint"] != cell.fingerprint:
            raise RunError("Its inputs changed after the plan was checked. Start the sweep again.")
    except (UserError, RunError, OSError) as error:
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
