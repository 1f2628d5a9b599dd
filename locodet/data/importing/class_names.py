"""Reading, checking and numbering class names."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from locodet.common.errors import UserError, first_few, suggest
from locodet.data.encodings import read_text
from locodet.data.importing.records import Account, Record, Sample


def clean_name(name: object, where: object) -> str:
    if isinstance(name, bool) or not isinstance(name, str | int) or not str(name).strip():
        raise UserError(f"{where}: a class has no name (found {name!r}). Give it one.")
    return unicodedata.normalize("NFC", str(name).strip())


def clean_names(names: Iterable[object], where: object) -> list[str]:
    cleaned = [clean_name(name, where) for name in names]
    if repeated := [name for name, count in Counter(cleaned).items() if count > 1]:
        raise UserError(
            f"{where}: two classes are named {first_few(repeated)}. Give distinct names with "
            "--classes."
        )
    return cleaned


def read_names(path: Path, encoding: str | None) -> list[str]:
    """The names in a file that has one on each line."""
    lines = read_text(path, encoding).rstrip().splitlines()
    for number, line in enumerate(lines, start=1):
        if not line.strip() or "\0" in line:
            raise UserError(
                f"{path}, line {number} is empty or not text, so the numbers of the classes are "
                "in doubt. Give the names in order with --classes."
            )
    return clean_names(lines, path)


def as_categories(names: Sequence[str]) -> list[Record]:
    return [{"id": index, "name": name} for index, name in enumerate(names, start=1)]


def require_known(name: str, classes: Sequence[str] | None, where: str) -> None:
    if classes is not None and name not in classes:
        raise UserError(
            f"{where}: the class {name!r} is not in --classes. {suggest(name, classes)}"
        )


def number_classes(
    samples: Sequence[Sample], classes: Sequence[str] | None, account: Account
) -> list[Record]:
    """Replace each object's ``name`` with a category id, and return the categories."""
    objects = [item for sample in samples for item in sample.objects]
    names = list(classes or sorted({item["name"] for item in objects}))
    ids = {name: index for index, name in enumerate(names, start=1)}
    for item in objects:
        item["category_id"] = ids[item.pop("name")]
    spellings = Counter(name.casefold() for name in names)
    for name in names:
        if spellings[name.casefold()] > 1:
            account.warn("class names that differ only in case were kept apart", name)
    return as_categories(names)
