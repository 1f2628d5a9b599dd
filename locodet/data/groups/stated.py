"""The groups that a user states with ``--groups``: a pattern on the names, or a table."""

import csv
import io
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from locodet.common.errors import UserError, first_few
from locodet.data.images.files import IMAGE_SUFFIXES
from locodet.data.reading import read_text

NO_GROUPS = "none"

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_GROUP_HEADINGS = ("group", "groups", "group id", "group name")
_NO_VALUE = ("", "na", "n/a", "#n/a", "nan", "none", "null", "-")

_Parts = tuple[str, ...]


def is_table(stated: str) -> bool:
    if stated.lower().endswith((".xlsx", ".xls", ".ods")):
        raise UserError(f"Save {stated} as a CSV file, and give that to --groups.")
    return stated.lower().endswith(_TABLE_SUFFIXES)


def groups_by_pattern(pattern: str, names: Sequence[str]) -> list[str | None]:
    """What the pattern's parentheses, or else all of it, find in each file's name or path."""
    try:
        compiled = re.compile(pattern)
    except re.error as error:
        raise UserError(
            f"--groups {pattern!r} is neither a regular expression ({error}) nor a .csv file."
        ) from error
    groups: list[str | None] = []
    for name in names:
        match = compiled.search(PurePosixPath(name).name) or compiled.search(name)
        found = "\n".join(filter(None, match.groups() or [match[0]])) if match else ""
        groups.append(found or None)
    if not any(groups):
        raise UserError(
            f"--groups {pattern!r} finds nothing in any image's name, such as {first_few(names)}. "
            r"For video3_0012.jpg, a pattern is '(video\d+)_'."
        )
    return groups


def groups_by_table(path: Path, names: Sequence[str], encoding: str | None) -> list[str | None]:
    """Each image's group in a table. A name there may lack its ending and its folders."""
    if not path.is_file():
        raise UserError(f"The table of groups {path} is not a file.")
    images = [_parts(name) for name in names]
    namesakes = defaultdict(list)
    for position, parts in enumerate(images):
        namesakes[parts[-1]].append(position)
    rows, of_names = _read_rows(read_text(path, encoding), {*namesakes})
    listed = {line: row for line, row in rows.items() if _parts(row[of_names])[-1] in namesakes}
    if not listed:
        raise UserError(
            f"{path} names none of the images, such as {first_few(names)}. It needs a column of "
            "names and one of groups."
        )
    headings = [row for line, row in rows.items() if line < min(listed)]
    of_groups = _column_of_groups(path, headings, list(listed.values()), of_names)

    claims: dict[int, list[tuple[int, str, int]]] = defaultdict(list)  # depth, group and line
    for line, row in listed.items():
        parts, group = _parts(row[of_names]), _label(row[of_groups])
        for position in namesakes[parts[-1]]:
            depth = min(len(parts), len(images[position]))
            if parts[-depth:] == images[position][-depth:]:
                claims[position].append((depth, group, line))
            elif len(namesakes[parts[-1]]) == 1:  # its folders may be those of another machine
                claims[position].append((0, group, line))
    groups: list[str | None] = [None] * len(names)
    for position, own in claims.items():
        depth, group, line = max(own)
        if others := [at for fit, other, at in own if fit == depth and other != group]:
            raise UserError(
                f"{path}, lines {min(others[0], line)} and {max(others[0], line)}, put "
                f"{names[position]} in two groups. If they mean two images, add their folders."
            )
        groups[position] = None if group in _NO_VALUE else group
    if not any(groups):
        raise UserError(f"{path} gives no image a group.")
    return groups


def _parts(name: str) -> _Parts:
    """The folders and the stem. A spreadsheet drops the zeros before a name that is a number."""
    path = PurePosixPath(unicodedata.normalize("NFC", name).casefold().replace("\\", "/"))
    stem = path.stem if path.suffix in IMAGE_SUFFIXES else path.name
    return (*path.parts[:-1], re.sub(r"^0+(?=\d+$)", "", stem))


def _label(group: str) -> str:
    """One spelling of a group, whatever its case and spaces. A spreadsheet may write 7 as 7.0."""
    text = " ".join(unicodedata.normalize("NFKC", group).casefold().split()).rstrip(".")
    return re.sub(r"^(\d+)[.,]0+$", r"\1", text)


def _read_rows(text: str, stems: set[str]) -> tuple[dict[int, list[str]], int]:
    """The rows by their line, and the column of names, under the separator that suits them best.

    Numbered groups may look like numbered images, so a column with images' endings comes first.
    """
    best: tuple[tuple[bool, int, bool], dict[int, list[str]], int] = ((False, -1, False), {}, 0)
    for separator in ",;\t| ":
        file = io.StringIO(text.replace("\0", ""), newline=None)
        reader = csv.reader(file, delimiter=separator, skipinitialspace=True)
        try:
            rows = {n: [cell.strip() for cell in row] for n, row in enumerate(reader, start=1)}
        except csv.Error:  # a quote that is never closed, under this separator
            continue
        width = max(map(len, rows.values()), default=0)
        rows = {line: row + [""] * (width - len(row)) for line, row in rows.items() if any(row)}
        for column in range(width):
            cells = [row[column] for row in rows.values()]
            has_endings = any(cell.lower().endswith(tuple(IMAGE_SUFFIXES)) for cell in cells)
            found = len(stems & {_parts(cell)[-1] for cell in cells})
            if (fit := (has_endings, found, width > 1)) > best[0]:
                best = fit, rows, column
    return best[1:]


def _column_of_groups(
    path: Path, headings: list[list[str]], rows: list[list[str]], of_names: int
) -> int:
    """The one that is headed "group", or else the only other one that is filled."""
    for heading in reversed(headings):
        for column, cell in enumerate(heading):
            if column != of_names and re.sub(r"[\W_]+", " ", cell.casefold()) in _GROUP_HEADINGS:
                return column
    filled = [at for at in range(len(rows[0])) if at != of_names and any(row[at] for row in rows)]
    if len(filled) != 1:
        raise UserError(
            f"{path} has {len(filled)} columns beside the images' names. Give it one, or put the "
            "heading `group` above the right one."
        )
    return filled[0]
