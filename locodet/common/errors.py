"""The two errors that the command line reports without a traceback."""

import difflib
from collections.abc import Iterable, Sequence


class UserError(Exception):
    """Something in the input is wrong. The message names the cause and the fix."""


class RunError(Exception):
    """A run stopped because its numbers could not be trusted."""


def message_of(error: Exception) -> str:
    """An error from a data-loading process arrives with that process's traceback as its text."""
    return str(error).rpartition(f"{UserError.__module__}.UserError: ")[2].strip()


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or all of them."""
    names = sorted(known)
    nearest = difflib.get_close_matches(name, names, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(names)}."


def first_few(items: Sequence[object], limit: int = 3) -> str:
    """``a, b, c and 7 more``."""
    rest = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(str(item) for item in items[:limit]) + rest


def counted(count: int, noun: str) -> str:
    """``1 run`` or ``2 runs``."""
    return f"{count} {noun}{'s' * (count != 1)}"
