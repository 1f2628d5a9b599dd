"""Surviving SIGTERM, which schedulers send before they kill a job, for long enough to save."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_WORKER_GRACE_SECONDS = 60


@contextmanager
def deferred_sigterm() -> Iterator[threading.Event]:
    """Inside the block, SIGTERM only sets the event."""
    received = threading.Event()
    if threading.current_thread() is not threading.main_thread():  # only that one may listen
        yield received
        return
    previous = signal.signal(signal.SIGTERM, lambda *_: received.set())
    try:
        yield received
    finally:
        signal.signal(signal.SIGTERM, previous)


def outlast_sigterm(worker_id: int) -> None:
    """Let a loader process live on for a while after SIGTERM.

    It gets the signal too, and its death would abort the step under way.
    """
    signal.signal(signal.SIGTERM, lambda *_: signal.alarm(_WORKER_GRACE_SECONDS))
