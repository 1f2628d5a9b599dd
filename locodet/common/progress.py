"""Progress on standard error, for a terminal or a batch job's log, and in TensorBoard."""

import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager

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


def progress_bar(
    label: str,
    total: int,
    done: int = 0,
    unit: str = "step",
    only_if_slow: bool = False,
    hidden: bool = False,
) -> tqdm:
    seconds = 0.2 if sys.stderr.isatty() else 20  # a log keeps every redraw
    return tqdm(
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
