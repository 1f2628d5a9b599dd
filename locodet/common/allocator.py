"""How PyTorch gets memory on a CPU."""

import os
import sys
from pathlib import Path

HUGE_PAGES = "THP_MEM_ALLOC_ENABLE"


def prefer_huge_pages() -> None:
    """Ask PyTorch for huge pages, unless the variable is set already or it is too late.

    Each large tensor is new memory, which is slow to fault in 4 kB at a time. PyTorch reads the
    variable at its first allocation. Set it to 0 to opt out.
    """
    if "torch" not in sys.modules and Path("/sys/kernel/mm/transparent_hugepage").is_dir():
        os.environ.setdefault(HUGE_PAGES, "1")
