"""Keeping Python's cycle collector from walking the same new objects again and again."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_is_ours = False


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
