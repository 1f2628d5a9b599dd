"""The two errors that the command line reports without a traceback."""

import difflib
import re
from collections.abc import Iterable, Sequence


class UserError(Exception):
    """Something in the input is wrong. The message names the cause and the fix."""


class RunError(Exception):
    """A run stopped because its numbers could not be trusted."""


def message_of(error: Exception) -> str:
    """An error's message, without the traceback that a data-loading process puts before it."""
    if isinstance(error, MemoryError):
        return f"There is not enough memory. {error}".strip()
    return re.split(r"locodet\.common\.\w+\.(?:User|Limit)Error: ", str(error))[-1].strip()


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or all of them."""
    names = sorted(known)
    nearest = difflib.get_close_matches(name, names, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(names)}."


def first_few(items: Sequence[object], limit: int = 3) -> str:
    """List a few items and count the rest, as in ``a, b, c and 7 more``."""
    rest = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(str(item) for item in items[:limit]) + rest


def first_lines(lines: Sequence[str], limit: int = 10) -> list[str]:
    """The first lines of a long list of faults, and one that counts the rest."""
    if len(lines) <= limit:
        return list(lines)
    return [*lines[:limit], f"and {len(lines) - limit} more"]


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in ``1 run`` or ``2 classes``."""
    return f"{count} {noun if count == 1 else _with_s(noun)}"


def agreeing(count: int, verb: str) -> str:
    """A plural verb, or its singular for a count of one, as in ``1 of 9 images shares``."""
    irregular = {"are": "is", "were": "was", "have": "has", "do": "does"}
    return irregular.get(verb, _with_s(verb)) if count == 1 else verb


def counted_with(count: int, noun: str, verb: str = "have") -> str:
    """The start of a finding, as in ``1 image has`` or ``2 images have``."""
    return f"{counted(count, noun)} {agreeing(count, verb)}"


def _with_s(word: str) -> str:
    return f"{word}es" if word.endswith(("s", "x", "tch", "sh")) else f"{word}s"
