"""Running cells on this machine, as many at once as it has GPUs for."""

import os
import subprocess
import time
from collections import deque
from collections.abc import Iterator

from locodet.common.errors import UserError
from locodet.common.progress import say
from locodet.sweep.attempt import BUSY, record_end, start
from locodet.sweep.cell import Cell


def gpu_slots(gpus: int, processes: int) -> list[dict[str, str]]:
    """The environment variables of each run that can go on at once. A CPU takes one."""
    if not gpus:
        return [{}]
    if gpus < processes:
        raise UserError(f"Each run has {processes} processes, and this machine has {gpus} GPUs.")
    visible = os.environ.get("CUDA_VISIBLE_DEVICES") or ",".join(map(str, range(gpus)))
    names, count = [name.strip() for name in visible.split(",")], gpus // processes
    threads = os.environ.get("OMP_NUM_THREADS") or str(max(1, (os.cpu_count() or 1) // gpus))
    return [
        {
            "CUDA_VISIBLE_DEVICES": ",".join(names[slot * processes : (slot + 1) * processes]),
            "OMP_NUM_THREADS": threads,
        }
        for slot in range(count)
    ]


def run_locally(cells: list[Cell], slots: list[dict[str, str]], since: float) -> Iterator[Cell]:
    """Yields each cell as it ends. One that another sweep is running is waited for."""
    waiting, free = deque(cells), list(slots)
    running: dict[subprocess.Popen[bytes], tuple[Cell, dict[str, str]]] = {}
    try:
        while waiting or running:
            for cell in [waiting.popleft() for _ in range(len(waiting))]:
                if not free or cell.is_running():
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
