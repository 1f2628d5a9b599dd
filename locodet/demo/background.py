"""Training one detector in the background. Two small runs gain more than a second thread does."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from locodet.common.processes.devices import gpu_count
from locodet.common.progress import say
from locodet.sweep.attempt import start
from locodet.sweep.cell import Cell


@contextmanager
def head_start(folder: Path, arguments: dict[str, Any]) -> Iterator[None]:
    """Give half of the cores to ``train(**arguments)`` in ``folder``, and wait for it at the end.

    The caller must then resume that run itself, which also reports any fault in it.
    """
    cores = torch.get_num_threads()
    cell = Cell(str(folder.absolute().parent), folder.name, arguments)
    if cores == 1 or gpu_count() or cell.is_finished():
        yield
        return
    process = start(cell, time.time(), {"OMP_NUM_THREADS": str(cores // 2)})
    try:
        torch.set_num_threads(cores - cores // 2)
        yield
        if process.poll() is None:
            say(f"Waiting for the run in {folder}, which trains in the background.")
        process.wait()
    finally:
        torch.set_num_threads(cores)
        process.terminate()
        process.wait()
