"""Running cells on this machine, as many at once as it has GPUs or cores for."""

import subprocess
import time
from collections import deque
from collections.abc import Iterator

from locodet.common.progress import say
from locodet.sweep.attempt import BUSY, record_end, start
from locodet.sweep.cell import Cell
from locodet.sweep.slots import Slots


def run_locally(cells: list[Cell], slots: Slots, since: float) -> Iterator[Cell]:
    """Yields each cell as it ends. One that another sweep is running is waited for."""
    waiting, free = deque(cells), list(slots.variables)
    running: dict[subprocess.Popen[bytes], tuple[Cell, dict[str, str]]] = {}
    try:
        while waiting or running:
            is_last_round = len(waiting) + len(running) <= len(slots.variables)
            at_once = len(slots.variables) if is_last_round else slots.usual
            for cell in [waiting.popleft() for _ in range(len(waiting))]:
                if len(running) >= at_once or cell.is_running():
                    waiting.append(cell)
                elif cell.is_finished() or cell.failure(since):
                    yield cell
                else:
                    say(f"Running {cell.name}")
                    slot = free.pop(0)
                    running[start(cell, since, slot)] = cell, slot
            time.sleep(0.5)
            for process in [process for process in running if process.poll() is not None]:
                cell, slot = running.pop(process)
                free.append(slot)
                if process.returncode == BUSY:
                    waiting.append(cell)
                else:
                    record_end(cell, process.returncode, since)
                    yield cell
    finally:
        for process in running:
            process.terminate()
        for process in running:
            process.wait()
