"""How PyTorch gets memory on a CPU."""

import os
import sys
from pathlib import Path

HUGE_PAGES = "THP_MEM_ALLOC_ENABLE"


def prefer_huge_pages() -> None:
    """Each large tensor is new memory, which is slow to fault in 4 kB at a time.

    PyTorch reads this at its first allocation. Set it to 0 to opt out.
    """
    if "torch" not in sys.modules and Path("/sys/kernel/mm/transparent_hugepage").is_dir():
        os.environ.setdefault(HUGE_PAGES, "1")
