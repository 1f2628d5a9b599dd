"""The process that runs one cell. Its output goes to the cell's log."""

import json
import os
import sys
from collections.abc import Callable
from typing import Any

from locodet.common.errors import RunError, UserError, message_of
from locodet.common.files import write_atomically
from locodet.common.processes.collector import own_this_process
from locodet.common.processes.orphans import end_with
from locodet.results.records.result import FAILURE, SWEEP_LOG
from locodet.sweep.attempt import BUSY
from locodet.sweep.cell import Cell


def _command_of(cell: Cell) -> Callable[..., dict[str, Any]]:
    if "protocol" in cell.arguments:
        from locodet.segmentation import segment

        return segment
    from locodet.detection import train

    return train


def _run(cell: Cell, since: float) -> int:
    cell.make_folder()
    if cell.is_finished() or cell.failure(since):
        return 0
    (cell.folder / FAILURE).unlink(missing_ok=True)
    with (cell.folder / SWEEP_LOG).open("ab") as log:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log.fileno(), stream.fileno())
    try:
        record = _command_of(cell)(**cell.arguments, work_dir=cell.folder, resume=True)
        if cell.fingerprint and record["fingerprint"] != cell.fingerprint:
            raise RunError("Its inputs changed after the plan was checked. Start the sweep again.")
    except (UserError, RunError, OSError) as error:
        print(message_of(error), file=sys.stderr)
        write_atomically(cell.folder / FAILURE, f"{message_of(error)}\n")
        return 1
    return 0


def _main(text: str) -> int:
    own_this_process()
    order = json.loads(text)
    end_with(order["parent"])
    cell = Cell(**order["cell"])
    with cell.locked(seconds=2) as free:  # a look at the status holds the lock for a moment
        return _run(cell, order["since"]) if free else BUSY


if __name__ == "__main__":
    sys.exit(_main(sys.argv[1]))
