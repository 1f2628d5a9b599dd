"""How PyTorch gets memory on a CPU."""

import ctypes
import os
import platform
import sys
from pathlib import Path

HUGE_PAGES = "THP_MEM_ALLOC_ENABLE"

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4  # options of glibc's mallopt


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
