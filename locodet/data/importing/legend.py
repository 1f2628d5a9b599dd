"""Deciding which class each value of a map of classes stands for."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from locodet.common.errors import UserError, first_few
from locodet.data.importing.class_names import clean_name

IGNORE = 255
_ENTRY = re.compile(r"(.*)=\s*(?:#([0-9a-fA-F]{6})|(-?[0-9]+))\s*")


class Legend(NamedTuple):
    names: list[str]
    indices: dict[int, int]  # from a stored value to a position in names, or to IGNORE


def names_colours(classes: Sequence[str] | None) -> bool:
    return any((match := _ENTRY.fullmatch(entry)) and match[2] for entry in classes or [])


def spell(value: int, by_colour: bool) -> str:
    return f"#{value:06x}" if by_colour else str(value)


def is_background(name: str) -> bool:
    return name.strip("_").lower() == "background"


def make_legend(seen: Mapping[int, Path], by_colour: bool, classes: Sequence[str] | None) -> Legend:
    """Name the values in ``seen``, which gives a file that holds each."""
    void = [] if by_colour else [value for value in seen if value in (-1, IGNORE)]
    if not by_colour and set(seen) <= {0, IGNORE}:
        void = []  # black and white
    if classes is None:
        named = _unnamed(seen, by_colour, void)
    elif any("=" in entry for entry in classes):
        named = _stated(classes, by_colour)
        if 0 in seen and 0 not in named:
            named = {0: "background", **named}
    elif by_colour:
        colours = first_few([spell(value, True) for value in sorted(seen)], 20)
        raise UserError(
            f"The maps have colours, which have no order: {colours}. Say which is which, as in "
            f"--classes '{classes[-1]}={spell(max(seen), True)}'."
        )
    elif IGNORE in seen and not void and len(classes) == 2:
        named = {0: classes[0], IGNORE: classes[1]}
    else:
        named = dict(enumerate(classes))
    named |= {value: "ignore" for value in void if value not in named}
    if unknown := [value for value in sorted(seen) if value not in named]:
        values = first_few([spell(value, by_colour) for value in unknown], 10)
        raise UserError(
            f"No class is named for {values}, as in {seen[unknown[0]]}. In --classes, plain names "
            f"count from 0, so the background comes first. Or write NAME={values.split(',')[0]}, "
            "where the name `ignore` leaves those pixels out."
        )
    names = list(dict.fromkeys(name for name in named.values() if not _is_ignored(name)))
    if len(names) > IGNORE:
        raise UserError(
            f"The maps have {len(names)} classes, and at most {IGNORE} fit. If the values are "
            "objects, pass --format instance-masks."
        )
    return Legend(
        names,
        {
            value: IGNORE if _is_ignored(name) else names.index(name)
            for value, name in named.items()
        },
    )


def _is_ignored(name: str) -> bool:
    return name.strip("_").lower() == "ignore"


def _unnamed(seen: Mapping[int, Path], by_colour: bool, void: Sequence[int]) -> dict[int, str]:
    values = sorted(set(seen) - set(void))
    if IGNORE in void and values and values[-1] > 32 + 4 * len(values):  # shades, not indices
        raise UserError(
            f"The maps hold {first_few(sorted(seen), 10)}, so 255 could be a class or mark pixels "
            "to ignore. Name each value, as in --classes NAME=255 or --classes ignore=255."
        )
    return {value: spell(value, by_colour) if value else "background" for value in values}


def _stated(classes: Sequence[str], by_colour: bool) -> dict[int, str]:
    named: dict[int, str] = {}
    for entry in classes:
        match = _ENTRY.fullmatch(entry)
        if not match or bool(match[2]) != by_colour:
            form = "NAME=#rrggbb" if by_colour else "NAME=NUMBER"
            raise UserError(f"--classes: for these maps, write {entry!r} and the others as {form}.")
        value = int(match[2], 16) if by_colour else int(match[3])
        if value in named:
            raise UserError(f"--classes gives {spell(value, by_colour)} two names. Keep one.")
        named[value] = clean_name(match[1], "--classes")
    return named
