"""Progress on standard error, for a terminal or a batch job's log."""

import sys

from tqdm import tqdm


def say(message: str) -> None:
    tqdm.write(message, file=sys.stderr)


def progress_bar(label: str, total: int, done: int = 0, unit: str = "step") -> tqdm:
    seconds = 0.2 if sys.stderr.isatty() else 20  # a log keeps every redraw
    return tqdm(
        desc=label,
        total=total,
        initial=done,
        unit=unit,
        mininterval=seconds,
        maxinterval=3 * seconds,
        dynamic_ncols=True,
    )
