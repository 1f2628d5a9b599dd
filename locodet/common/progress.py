"""Progress on standard error, for a terminal or a batch job's log, and in TensorBoard."""

import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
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
    def __init__(self, share_file: Path | None, **options: Any) -> None:
        self._share_file = share_file
        super().__init__(**options)

    def display(self, *args: Any, **options: Any) -> Any:
        if self._share_file:
            with suppress(OSError):  # an estimate is not worth a run
                self._share_file.write_text(f"{(self.n or 0) / (self.total or 1)}")
        return super().display(*args, **options)


def progress_bar(
    label: str,
    total: int,
    done: int = 0,
    unit: str = "step",
    only_if_slow: bool = False,
    hidden: bool = False,
    share_file: Path | None = None,
) -> tqdm:
    """Make a bar. At each redraw, ``share_file`` gets the share that is done, from 0 to 1."""
    seconds = 0.2 if sys.stderr.isatty() else 20  # a log keeps every redraw
    return _Bar(
        share_file,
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
