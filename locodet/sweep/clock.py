"""How long a sweep may still take, from what each backbone's own runs have cost so far."""

import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from statistics import mean, median

from locodet.common.progress import say
from locodet.results.records.result import Progress, read_progress
from locodet.sweep.cell import Cell

_LOOK = 5.0  # seconds between two looks at the runs
_SHORTEST_PAUSE = 60.0  # seconds between two messages; a tenth of the time so far, if that is more
_TRAINING_SHARE = 0.93  # of a run's time; the rest is its start and its last scoring


@dataclass
class _Watched:
    cell: Cell
    progress: Progress | None  # at the last look, which may be of an earlier start
    seen: list[tuple[float, Progress]] = field(default_factory=list)  # when it changed
    ended: float | None = None

    def run_seconds(self) -> float | None:
        """What a whole run takes at this one's pace, once the store has its features."""
        steps = [(when, progress) for when, progress in self.seen if progress.share]
        if len(steps) > 1 and steps[-1][1].share > steps[0][1].share:
            (start, first), (end, last) = steps[0], steps[-1]
            seconds = end - start - (last.storing_seconds - first.storing_seconds)
            return max(0, seconds) / (last.share - first.share) / _TRAINING_SHARE
        return None

    def whole_seconds(self) -> float | None:
        """What it took from start to end, if that was seen and it had its features stored."""
        if self.ended is None or not self.seen or self.seen[0][1].share:
            return None
        return max(0, self.ended - self.seen[0][0] - self.seen[-1][1].storing_seconds)


class TimeLeft:
    """A backbone that has not started is taken to cost what its multiply-adds suggest."""

    def __init__(self, cells: list[Cell], now: Callable[[], float] = time.monotonic) -> None:
        self._runs = {cell.name: _Watched(cell, read_progress(cell.folder)) for cell in cells}
        self._now, self._started = now, now()
        self._at_once: list[int] = []  # how many were running, at each look

    def look(self) -> None:
        going = [run for run in self._runs.values() if run.ended is None]
        for run in going:
            progress = read_progress(run.cell.folder)
            if progress and progress != run.progress:
                run.progress = progress
                run.seen.append((self._now(), progress))
        if running := sum(bool(run.seen) for run in going):
            self._at_once.append(running)

    def note_end(self, cell: Cell) -> None:
        run = self._runs[cell.name]
        run.ended = self._now()
        if not cell.is_finished():  # a failure says nothing of what a run costs
            run.seen = []

    def seconds(self) -> float | None:
        """None until a run's pace is known, and at the end."""
        left = [run for run in self._runs.values() if run.ended is None]
        costs = self._costs()
        if not costs or not left:
            return None
        known = [run.cell for run in self._runs.values() if _kind(run.cell) in costs]
        work = sum(cell.work for cell in known)
        rate = sum(costs[_kind(cell)] for cell in known) / work if work else 0  # s a multiply-add
        each = []
        for run in left:
            cost = costs.get(_kind(run.cell)) or rate * run.cell.work or mean(costs.values())
            progress = run.progress or Progress(0, 0)
            storing = max(0, rate * run.cell.backbone_work - progress.storing_seconds)
            # The features are stored early in a run.
            storing *= max(0, 1 - 2 * progress.share)
            each.append(cost * (1 - _TRAINING_SHARE * progress.share) + storing)
        return max(sum(each) / median(self._at_once or [1]), *each)

    def describe(self) -> str:
        """Such as "About 12 min left.", or nothing at the very start and at the end."""
        seconds = self.seconds()
        return "" if seconds is None else f"About {in_words(seconds)} left."

    @contextmanager
    def reported(self) -> Iterator[None]:
        """Watch the runs and say the time left now and then, while the caller waits for them."""
        stop = threading.Event()

        def report() -> None:
            said = self._now()
            while not stop.wait(_LOOK):
                self.look()
                pause = max(_SHORTEST_PAUSE, (self._now() - self._started) / 10)
                if self._now() - said >= pause and (text := self.describe()):
                    said = self._now()
                    say(text)

        threading.Thread(target=report, daemon=True).start()
        try:
            yield
        finally:
            stop.set()

    def _costs(self) -> dict[tuple[str, str], float]:
        """The seconds of one run, for each protocol and backbone that has been measured."""
        whole, by_pace = defaultdict(list), defaultdict(list)
        for run in self._runs.values():
            if (seconds := run.whole_seconds()) is not None:
                whole[_kind(run.cell)].append(seconds)
            elif (seconds := run.run_seconds()) is not None:
                by_pace[_kind(run.cell)].append(seconds)
        return {kind: mean(seconds) for kind, seconds in {**by_pace, **whole}.items()}


def _kind(cell: Cell) -> tuple[str, str]:
    return cell.protocol, cell.backbone


def in_words(seconds: float) -> str:
    minutes = max(1, round(seconds / 60))
    if minutes < 120:
        return f"{minutes} min"
    return f"{minutes / 60:.0f} hours" if minutes < 72 * 60 else f"{minutes / 1440:.0f} days"
