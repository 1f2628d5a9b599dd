"""Deciding which class each value of a set's label maps stands for."""

import contextlib
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from locodet.common.errors import UserError
from locodet.data.importing import objects
from locodet.data.importing.class_lists import ListedClass, find_class_lists, read_names
from locodet.data.importing.map_survey import WHITE, MapSurvey
from locodet.data.importing.records import Account, ImportRequest

IGNORE = 255
_OTHER = "other"
_ITEM = re.compile(r"#([0-9a-fA-F]{6})|(-?[0-9]+)(?:\s*-\s*([0-9]+))?")


class Legend(NamedTuple):
    names: list[str]
    indices: dict[int, int]  # from a stored value to a position in names, or to IGNORE
    by_colour: bool

    def values_of(self, index: int) -> list[int]:
        return [value for value, own in self.indices.items() if own == index]


def has_ranges(classes: Sequence[str] | None) -> bool:
    return any(match and match[3] for match in _items_of(classes))


def covers_blends(classes: Sequence[str] | None) -> bool:
    """Whether the user has said what the values between the classes' own stand for."""
    return has_ranges(classes) or any(_OTHER in _items(entry) for entry in classes or [])


def _items(entry: str) -> list[str]:
    return [item.strip() for item in entry.rpartition("=")[2].split(",")] if "=" in entry else []


def _items_of(classes: Sequence[str] | None) -> list[re.Match[str] | None]:
    return [_ITEM.fullmatch(item) for entry in classes or [] for item in _items(entry)]


def spell(value: int, by_colour: bool) -> str:
    return f"#{value:06x}" if by_colour else str(value)


def spell_all(values: Iterable[int], by_colour: bool) -> str:
    """Every value, as --classes takes them: ``1,2,5-9``."""
    if by_colour:
        return ",".join(spell(value, True) for value in sorted(values))
    parts = []
    for _, group in itertools.groupby(enumerate(sorted(values)), lambda pair: pair[1] - pair[0]):
        run = [str(value) for _, value in group]
        parts += [f"{run[0]}-{run[-1]}"] if len(run) > 4 else run
    return ",".join(parts)


def is_background(name: str) -> bool:
    return name.strip("_").lower() == "background"


def choose_legend(survey: MapSurvey, request: ImportRequest, account: Account) -> Legend:
    """Take the names from --classes, else from a list in the source, else from the values."""
    by_colour = survey.is_in_colour() or any(m and m[1] for m in _items_of(request.classes))
    if request.classes:
        return _make_legend(survey, by_colour, request.classes)
    lists = find_class_lists(request)
    for path in (request.root / name for name in ("classes.txt", "class_names.txt")):
        is_plain = all(each.colour is None for each in lists.get(path, []))
        if path.is_file() and is_plain and not by_colour:
            names = read_names(path, request.encoding, account)
            if names[:1] == ["__ignore__"]:  # labelme gives that entry the number -1
                names = names[1:]
            return _make_legend(survey, by_colour, names)
    fitting = {}
    for path, classes in lists.items():
        if legend := _legend_of_list(survey, by_colour, classes):
            fitting[path] = legend
    if not fitting:
        return _make_legend(survey, by_colour, None)
    first, *others = fitting.values()
    if any(other != first for other in others):
        raise UserError(
            f"These lists of classes differ: {', '.join(map(str, fitting))}. Name the values with "
            "--classes."
        )
    account.use(*fitting)
    return first


def _legend_of_list(
    survey: MapSurvey, by_colour: bool, classes: Sequence[ListedClass]
) -> Legend | None:
    """None if the list does not name the maps' values."""
    attempts = []
    if classes[0].colour is not None and (by_colour or survey.has_palettes):
        attempts.append((True, [f"{c.name}={spell(c.colour or 0, True)}" for c in classes]))
    if not by_colour:
        attempts.append((False, [f"{c.name}={c.number}" for c in classes if c.number >= 0]))
        if [each.number for each in classes] == [0, 1]:  # then white may be the second
            attempts.insert(-1, (False, [each.name for each in classes]))
    for uses_colours, entries in attempts:
        with contextlib.suppress(UserError):
            return _make_legend(survey, uses_colours, entries)
    return None


def _make_legend(survey: MapSurvey, by_colour: bool, classes: Sequence[str] | None) -> Legend:
    seen = survey.files(by_colour)
    is_white_a_class = not by_colour and WHITE in seen and survey.is_black_and_white()
    void = [] if by_colour or is_white_a_class else [v for v in (-1, IGNORE) if v in seen]
    is_binary = {*seen} <= {0, 1, WHITE} and not survey.maps_with_white_and_more()
    if classes is None and is_white_a_class and is_binary and 1 in seen:
        named = {0: "background", 1: "1", WHITE: "1"}  # some maps were saved to be looked at
    elif classes is None:
        named = _unnamed(seen, by_colour, void, is_white_a_class)
    elif any("=" in entry for entry in classes):
        named = _stated(classes, seen, by_colour)
    elif by_colour:
        raise UserError(
            f"The maps have colours, which have no order: {spell_all(seen, True)}. Say which is "
            f"which, as in --classes '{classes[-1]}={spell(max(seen), True)}'."
        )
    elif is_white_a_class and len(classes) == 2:
        named = {0: classes[0], **({1: classes[1]} if 1 in seen else {}), WHITE: classes[1]}
    else:
        named = dict(enumerate(classes))
    named |= {value: "ignore" for value in void if value not in named}
    if unknown := [value for value in sorted(seen) if value not in named]:
        values = spell_all(unknown, by_colour)
        raise UserError(
            f"No class is named for {values}, as in {seen[unknown[0]]}. In --classes, plain names "
            f"count from 0, so the background comes first. Or write NAME={values} or "
            f"NAME={_OTHER}, where the name `ignore` leaves those pixels out."
        )
    names = list(dict.fromkeys(name for name in named.values() if not _is_ignored(name)))
    if len(names) > IGNORE:
        raise UserError(
            f"The maps have {len(names)} classes, and at most {IGNORE} fit. If the values are "
            "objects, pass --format instance-masks."
        )
    places = {name: index for index, name in enumerate(names)}
    indices = {value: places.get(name, IGNORE) for value, name in named.items()}
    return Legend(names, indices, by_colour)


def _is_ignored(name: str) -> bool:
    return name.strip("_").lower() == "ignore"


def _unnamed(
    seen: Mapping[int, Path], by_colour: bool, void: Sequence[int], is_white_a_class: bool
) -> dict[int, str]:
    values = sorted(set(seen) - set(void))
    if is_white_a_class and (strays := [value for value in values if value not in (0, WHITE)]):
        raise UserError(
            f"Many maps hold only 0 and 255, so 255 seems to be a class, but others hold "
            f"{spell_all(strays, False)}, as {seen[strays[0]]} does. Pass --classes NAME={_OTHER} "
            f"to make all one class, or --classes NAME=255 ignore={_OTHER}. If 255 marks pixels "
            f"to ignore, pass --classes NAME={_OTHER} ignore=255."
        )
    if IGNORE in void and values and values[-1] > 32 + 4 * len(values):  # shades, not indices
        raise UserError(
            f"The maps hold {spell_all(seen, False)}, so 255 could be a class or mark pixels to "
            "ignore. Name each value, as in --classes NAME=255 or --classes ignore=255."
        )
    return {value: spell(value, by_colour) if value else "background" for value in values}


def _stated(classes: Sequence[str], seen: Iterable[int], by_colour: bool) -> dict[int, str]:
    """Read entries such as ``road=1``, ``car=2,10-19``, ``leaf=#00b000`` and ``ignore=other``."""
    entries = []  # each name with its values, or None for all others
    for entry in classes:
        for item in _items(entry) or [""]:
            values = None if item == _OTHER else _values_in(item, entry, seen, by_colour)
            entries.append((objects.clean_name(entry.rpartition("=")[0], "--classes"), values))
    stated = [value for _, values in entries for value in values or []]
    if twice := {value for value in stated if stated.count(value) > 1}:
        raise UserError(f"--classes gives two names to {spell_all(twice, by_colour)}. Keep one.")
    if sum(values is None for _, values in entries) > 1:
        raise UserError(f"--classes gives two names to `{_OTHER}`. Keep one.")
    named = {0: "background"} if 0 in seen and 0 not in stated else {}
    for name, values in entries:
        others = sorted({*seen} - {0, *stated})
        named |= dict.fromkeys(others if values is None else values, name)
    return named


def _values_in(item: str, entry: str, seen: Iterable[int], by_colour: bool) -> list[int]:
    match = _ITEM.fullmatch(item)
    if not match or bool(match[1]) != by_colour:
        form = "NAME=#rrggbb" if by_colour else "NAME=NUMBER, NAME=LOW-HIGH"
        raise UserError(
            f"--classes: for these maps, write {entry!r} and the others as {form} or NAME={_OTHER}."
        )
    if by_colour or not match[3]:
        return [int(match[1], 16) if by_colour else int(match[2])]
    low, high = int(match[2]), int(match[3])
    if low > high:
        raise UserError(f"--classes: the range in {entry!r} ends below its start.")
    return sorted(value for value in seen if low <= value <= high) or [low]
