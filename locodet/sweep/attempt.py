"""Running a cell in a process of its own, so that no failure takes the sweep with it."""

import json
import os
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

import locodet
from locodet.common.files import write_atomically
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
    order = json.dumps({"cell": vars(cell), "since": since, "parent": os.getpid()})
    return subprocess.Popen(
        [sys.executable, "-m", "locodet.sweep.attempt_main", order],
        env={**environment, **variables},
        stdin=subprocess.DEVNULL,
    )


def record_end(cell: Cell, status: int, since: float) -> None:
    """Write down the failure of a process that was killed, and so could not do that itself."""
    if status not in (0, BUSY) and not cell.failure(since):
        cause = f"signal {-status}" if status < 0 else f"status {status}"
        write_atomically(cell.folder / FAILURE, f"The run ended with {cause}. See {SWEEP_LOG}.\n")
