"""The files in which labelling tools name their classes."""

import contextlib
import csv
import re
from pathlib import Path
from typing import NamedTuple

from locodet.common.errors import UserError
from locodet.data.importing import objects
from locodet.data.importing.pairing import find_files
from locodet.data.importing.records import Account, ImportRequest
from locodet.data.reading import read_text

_NAME = re.compile(
    r"_?(?:class(?:es)?|labels?|categories)"
    r"(?:[_-]?(?:names?|list|map|dict|colou?rs)\w*)?\.(?:txt|csv|json|pbtxt)"
    r"|.*\.(?:names|labels)",
    re.IGNORECASE,
)
_BYTE = r"\s*(\d{1,3})\s*"
_CVAT = re.compile(rf"([^:]+):{_BYTE},{_BYTE},{_BYTE}(?::.*)?")  # name:r,g,b:parts:actions
_CAMVID = re.compile(r"(\d{1,3})\s+(\d{1,3})\s+(\d{1,3})\s+(\S.*)")  # r g b name
_NUMBERED = re.compile(r"(\d+)\s*[:,\s]\s*(\D.*)")
_COMMENT = re.compile(r"(^|\s)\s*#+\s+\S.*")
_MOST_BYTES = 1 << 20


class ListedClass(NamedTuple):
    name: str
    number: int  # as stated, or else its place from 0
    colour: int | None = None  # 0xRRGGBB


def is_class_list(path: Path) -> bool:
    return _NAME.fullmatch(path.name) is not None


def find_class_lists(request: ImportRequest) -> dict[Path, list[ListedClass]]:
    """The lists in the source that can be understood. The account will name any others."""
    found = {}
    for folder in dict.fromkeys([request.root, request.labels]):
        for path in find_files(folder, {".txt", ".csv", ".names", ".labels"}):
            with contextlib.suppress(UserError, csv.Error):
                is_short = is_class_list(path) and path.stat().st_size < _MOST_BYTES
                if is_short and (classes := _read_list(path, request.encoding)):
                    found[path] = classes
    return found


def _read_list(path: Path, encoding: str | None) -> list[ListedClass]:
    text = read_text(path, encoding)
    lines = [line.strip() for line in text.splitlines() if line.strip() and line[0] != "#"]
    if path.suffix.lower() == ".csv":
        return _from_table(lines, path)
    if rows := _all_matches(_CVAT, lines):
        return [_coloured(name, at, rgb, path) for at, (name, *rgb) in enumerate(rows)]
    if rows := _all_matches(_CAMVID, lines):
        return [_coloured(name, at, rgb, path) for at, (*rgb, name) in enumerate(rows)]
    if rows := _all_matches(_NUMBERED, lines):
        return [ListedClass(objects.clean_name(name, path), int(number)) for number, name in rows]
    names = read_names(path, encoding, Account())
    first = -1 if names[:1] == ["__ignore__"] else 0  # as labelme counts
    return [ListedClass(name, number) for number, name in enumerate(names, start=first)]


def _all_matches(form: re.Pattern[str], lines: list[str]) -> list[tuple[str, ...]]:
    matches = [form.fullmatch(line) for line in lines]
    return [match.groups() for match in matches if match] if all(matches) else []


def _coloured(name: str, number: int, rgb: list[str], path: Path) -> ListedClass:
    red, green, blue = (min(255, int(objects.number(value, str(path)))) for value in rgb)
    return ListedClass(objects.clean_name(name, path), number, red << 16 | green << 8 | blue)


def _from_table(lines: list[str], path: Path) -> list[ListedClass]:
    """Read names with their values, as Roboflow writes them, or with r, g and b."""
    lines = [line for line in lines if line.strip(",;\t ") and not line.startswith("sep=")]
    delimiter = max(",;\t", key=lines[0].count) if lines else ","
    rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    headings = [heading.strip().lower() for heading in (rows[0] if rows else [])]
    names = [h for h in headings if re.fullmatch(r"(class|label)([ _]?name)?|name", h)]
    numbers = [h for h in headings if re.fullmatch(r"(pixel |class[ _])?(value|id|index)", h)]
    has_colours = {"r", "g", "b"} <= {*headings}
    if not names or not (numbers or has_colours) or any(len(r) != len(headings) for r in rows):
        return []
    classes = []
    for place, row in enumerate(dict(zip(headings, row, strict=True)) for row in rows[1:]):
        number = int(objects.number(row[numbers[0]], str(path))) if numbers else place
        if has_colours:
            classes.append(_coloured(row[names[0]], number, [row[key] for key in "rgb"], path))
        else:
            classes.append(ListedClass(objects.clean_name(row[names[0]], path), number))
    return classes


def read_names(path: Path, encoding: str | None, account: Account) -> list[str]:
    """The names in a file that has one on each line. A comment is a # with a space after it."""
    lines: list[str] = []
    had_comment = False
    for line in read_text(path, encoding).rstrip().splitlines():
        name = _COMMENT.sub("", line)
        if name != line:
            account.warn(f"comments in {path} were passed over", repr(line.strip()))
        elif line.lstrip().startswith(("#", "//", ";")):
            account.warn(f"lines of {path} look like comments, but name classes", repr(line))
        is_gap_after_heading = not line.strip() and not lines and had_comment
        had_comment = name != line or is_gap_after_heading
        if name.strip() or not had_comment:
            lines.append(name)
    for place, line in enumerate(lines, start=1):
        if not line.strip() or "\0" in line:
            raise UserError(
                f"{path}, line {place} is empty or not text, so the numbers of the classes are "
                "in doubt. Give the names in order with --classes."
            )
    account.use(path)
    return objects.clean_names(lines, path)
