"""Leaving busy cores to other jobs.

PyTorch's threads wait for each other after every operation. If one of them shares its core, all
stall, and two threads are several times slower than one.
"""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import torch

_INTERVAL = 2.0  # seconds between two looks at the load
_STAT = Path("/proc/stat")


@contextlib.contextmanager
def sharing_cores() -> Iterator[Callable[[], None]]:
    """Yield a function to call at every step, which fits the threads to the cores that are free.

    It does nothing if ``OMP_NUM_THREADS`` is set, or off Linux.
    """
    most = torch.get_num_threads()
    if most == 1 or "OMP_NUM_THREADS" in os.environ or not _STAT.exists():
        yield lambda: None
        return
    cores = os.sched_getaffinity(0)
    then, used_then = time.monotonic(), _seconds_of_others(cores)

    def fit_threads() -> None:
        nonlocal then, used_then
        now = time.monotonic()
        if now - then >= _INTERVAL:
            used = _seconds_of_others(cores)
            free = len(cores) - round((used - used_then) / (now - then))
            then, used_then = now, used
            _set_threads(max(1, min(most, free)))

    try:
        yield fit_threads
    finally:
        _set_threads(most)


def _set_threads(count: int) -> None:
    if count != torch.get_num_threads():
        torch.set_num_threads(count)


def _seconds_of_others(cores: set[int]) -> float:
    """The time that these cores have spent on neither this process nor its loaders."""
    names, ticks = {f"cpu{core}" for core in cores}, 0
    for name, *counts in map(str.split, _STAT.read_text().splitlines()):
        if name in names:
            ticks += sum(map(int, counts[:3]))  # user, nice and system
    for children in Path("/proc/self/task").glob("*/children"):
        with contextlib.suppress(OSError):  # it has just ended
            for child in children.read_text().split():
                fields = Path("/proc", child, "stat").read_text().rpartition(")")[2].split()
                ticks -= int(fields[11]) + int(fields[12])  # utime and stime
    return ticks / os.sysconf("SC_CLK_TCK") - sum(os.times()[:4])
