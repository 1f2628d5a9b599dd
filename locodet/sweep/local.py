"""Running cells on this machine, as many at once as it has GPUs or cores for."""

import os
import subprocess
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from locodet.common.errors import UserError, counted
from locodet.common.processes.memory import usable_cores
from locodet.common.progress import say
from locodet.sweep.cell import BUSY, Cell, record_end, start


@dataclass(frozen=True)
class Slots:
    variables: list[dict[str, str]]  # of the environment, for each run that can go on at once
    usual: int  # the others are for the last runs, so that no core idles at the end


def gpu_slots(gpus: int, processes: int) -> Slots:
    if gpus < processes:
        raise UserError(
            f"Each run has {processes} processes, and this machine has {counted(gpus, 'GPU')}."
        )
    visible = os.environ.get("CUDA_VISIBLE_DEVICES") or ",".join(map(str, range(gpus)))
    names, count = [name.strip() for name in visible.split(",")], gpus // processes
    threads = os.environ.get("OMP_NUM_THREADS") or str(max(1, usable_cores() // gpus))
    variables = [
        {
            "CUDA_VISIBLE_DEVICES": ",".join(names[slot * processes : (slot + 1) * processes]),
            "OMP_NUM_THREADS": threads,
        }
        for slot in range(count)
    ]
    return Slots(variables, count)


def cpu_slots(cores: int, processes: int, runs: int, fitting: int) -> Slots:
    """Share the cores among the runs, of which ``fitting`` have room in memory at once.

    Much of a small step is Python, which a second thread does not speed up, and a second run does.
    """
    usual = max(1, min(cores // processes, runs, fitting))
    if usual == 1:
        return Slots([{}], 1)
    threads = {"OMP_NUM_THREADS": str(cores // (usual * processes))}
    return Slots([threads] * min(2 * usual - 1, fitting), usual)


def memory_of_run(parameters: int, batch_pixels: int, processes: int) -> float:
    """A generous estimate of a run's peak on CPUs, in bytes.

    Each process holds the libraries and a few copies of the backbone. A detector at full width
    takes 1.5 kB for each pixel of its batch, and twice that if it tunes the backbone.
    """
    return processes * (1.5e9 + 16 * parameters) + 4e3 * batch_pixels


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
