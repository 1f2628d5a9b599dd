"""Telling how long a sweep's runs may still take."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from locodet.common.progress import say
from locodet.results.records.result import PROGRESS
from locodet.sweep.cell import Cell

_SHORTEST_PAUSE = 60.0  # seconds between two messages; a tenth of the time so far, if that is more
_TRAINING_SHARE = 0.9  # of a run's time; the rest is mostly evaluation


class TimeLeft:
    """Assumes that the work to come goes at the pace of the work since this was made."""

    def __init__(self, cells: list[Cell]) -> None:
        self._cells, self._ended = cells, set[str]()
        self._started, self._done_before = time.monotonic(), self._done()

    def note_end(self, cell: Cell) -> None:
        self._ended.add(cell.name)

    def describe(self) -> str:
        """Such as "About 12 min left.", or nothing at the very start and at the end."""
        done = self._done()
        if done - self._done_before < 0.02 or len(self._ended) == len(self._cells):
            return ""
        pace = (time.monotonic() - self._started) / (done - self._done_before)
        return f"About {in_words(pace * (len(self._cells) - done))} left."

    @contextmanager
    def reported(self) -> Iterator[None]:
        """Say the time left now and then, while the caller waits for runs to end."""
        stop = threading.Event()

        def report() -> None:
            while not stop.wait(max(_SHORTEST_PAUSE, (time.monotonic() - self._started) / 10)):
                if text := self.describe():
                    say(text)

        threading.Thread(target=report, daemon=True).start()
        try:
            yield
        finally:
            stop.set()

    def _done(self) -> float:
        """The work that is done, in runs."""
        return sum(1 if cell.name in self._ended else _share_done(cell) for cell in self._cells)


def _share_done(cell: Cell) -> float:
    try:
        return _TRAINING_SHARE * float((cell.folder / PROGRESS).read_text())
    except (OSError, ValueError):  # it has not begun to train, or is writing the file just now
        return 0


def in_words(seconds: float) -> str:
    minutes = max(1, round(seconds / 60))
    if minutes < 120:
        return f"{minutes} min"
    return f"{minutes / 60:.0f} hours" if minutes < 72 * 60 else f"{minutes / 1440:.0f} days"
