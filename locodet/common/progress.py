"""Progress on standard error, for a terminal or a batch job's log, and in TensorBoard."""

import importlib.util
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from locodet.common.errors import UserError

_transcripts: list[list[str]] = []


def say(message: str) -> None:
    tqdm.write(message, file=sys.stderr)
    for transcript in _transcripts:
        transcript.append(message)


@contextmanager
def transcribed() -> Iterator[list[str]]:
    """Yield a list that collects what is said, so that it can be said again."""
    _transcripts.append([])
    try:
        yield _transcripts[-1]
    finally:
        _transcripts.pop()


class _Bar(tqdm):
    def __init__(self, on_redraw: Callable[[float], None] | None, **options: Any) -> None:
        self._on_redraw = on_redraw
        super().__init__(**options)

    def display(self, *args: Any, **options: Any) -> Any:
        if self._on_redraw:
            self._on_redraw((self.n or 0) / (self.total or 1))
        return super().display(*args, **options)


def progress_bar(
    label: str,
    total: int,
    done: int = 0,
    unit: str = "step",
    only_if_slow: bool = False,
    hidden: bool = False,
    on_redraw: Callable[[float], None] | None = None,
) -> tqdm:
    """Make a bar. ``on_redraw`` is told the share that is done, from 0 to 1."""
    seconds = 0.2 if sys.stderr.isatty() else 20  # a log keeps every redraw
    return _Bar(
        on_redraw,
        desc=label,
        total=total,
        initial=done,
        unit=unit,
        mininterval=seconds,
        maxinterval=3 * seconds,
        delay=5 if only_if_slow else 0,
        dynamic_ncols=True,
        disable=hidden,
    )


TENSORBOARD = "tensorboard"  # the package, and the folder in a run's own


def require_tensorboard() -> None:
    if importlib.util.find_spec(TENSORBOARD) is None:
        raise UserError("TensorBoard is not installed. Run `pip install tensorboard`.")
