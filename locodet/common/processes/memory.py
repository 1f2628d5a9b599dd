"""The memory and cores that a process may use, and keeping the allocator from slowing it down."""

import ctypes
import gc
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_is_ours = False
HUGE_PAGES = "THP_MEM_ALLOC_ENABLE"
_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4  # options of glibc's mallopt


@contextmanager
def no_collection() -> Iterator[None]:
    """Pause the collector, while millions of records are made."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def own_this_process() -> None:
    """Keep the collector from all that has been imported, and from ``large_imports`` to come.

    Only a process that locodet started may do so: the garbage among those is never freed.
    """
    global _is_ours
    _is_ours = True
    gc.freeze()


def is_our_process() -> bool:
    """Whether locodet started this process, and not a user's program."""
    return _is_ours


@contextmanager
def large_imports() -> Iterator[None]:
    """Pause the collector while torch or mmdet is imported, of which it would take a third."""
    with no_collection():
        yield
        if _is_ours:
            gc.freeze()
        elif not gc.get_freeze_count():  # else the program has frozen objects of its own
            gc.freeze()
            gc.unfreeze()  # into the oldest generation, which is seldom walked


def prefer_huge_pages() -> None:
    """Ask PyTorch for huge pages, unless the variable is set already or it is too late.

    Each large tensor is new memory, which is slow to fault in 4 kB at a time. PyTorch reads the
    variable at its first allocation. Set it to 0 to opt out.
    """
    if "torch" not in sys.modules and Path("/sys/kernel/mm/transparent_hugepage").is_dir():
        os.environ.setdefault(HUGE_PAGES, "1")


def reuse_freed_memory() -> None:
    """Make glibc keep what this process frees from now on, unless the user has tuned it.

    It returns each large tensor to the system, which must then clear new pages for the next. That
    is a sixth of a full-size detector's step.
    """
    is_tuned = any(name.startswith(("MALLOC_MMAP", "MALLOC_TRIM")) for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not is_tuned:
        library = ctypes.CDLL(None)
        library.mallopt(_M_MMAP_MAX, 0)
        library.mallopt(_M_TRIM_THRESHOLD, -1)


def free_memory() -> float:
    """In bytes, within the limit of this process's container or job."""
    import psutil

    free = float(psutil.virtual_memory().available)
    try:
        groups = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:  # only Linux has them
        return free
    for _, controller, name in (line.split(":", 2) for line in groups):
        group = Path("/sys/fs/cgroup", controller, name.lstrip("/"))
        for folder in (group, *group.parents):
            for file in ("memory.max", "memory.limit_in_bytes"):
                with suppress(OSError, ValueError):  # no limit there
                    free = min(free, int((folder / file).read_text()))
    return free


def usable_cores() -> int:
    """The cores that this process may use. ``os.cpu_count`` counts those of other jobs too."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    with suppress(KeyError, ValueError):  # not every cluster binds a job to its cores
        limits.append(int(os.environ["SLURM_CPUS_ON_NODE"]))
    with suppress(OSError, ValueError):  # a container's quota
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        limits.append(-(-quota // period))
    return max(1, min(limits))
