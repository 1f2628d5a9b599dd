"""The user's options for reading a data set where its files are ambiguous, and decoding text."""

import codecs
import json
import re
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from locodet.common.errors import UserError, suggest
from locodet.common.json_files import read_json
from locodet.common.limits import read_limited
from locodet.common.progress import say
from locodet.common.settings import from_mapping
from locodet.data.images.decoding import PixelRange
from locodet.data.images.pixel_range import checked_range

_BOX_FORMS = ("corners", "centres", "from-masks", "as-is")
_MASK_FORMS = ("by-row",)

_NEXT_LIST = re.compile(rb'"(?:annotations|images|licenses|info)"\s*:')
_NAME = re.compile(rb'"name"\s*:\s*"([^"]*)"')
_COMMON = ("gbk", "shift_jis", "cp1251", "cp1252")
_WORD = re.compile(rb"[A-Za-z]*(?:[\x80-\xff][\x40-\x7e]*)+")  # with any second bytes of pairs
_WESTERN_LETTERS = set(range(0xC0, 0x100)) - {0xD7, 0xF7}


@dataclass(frozen=True)
class Reading:
    """docs/data.md explains these. A config has them under ``reading``."""

    encoding: str | None = None
    boxes: str | None = None
    masks: str | None = None
    crowds_as_objects: bool | None = None
    pixel_range: PixelRange | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None:
            check_encoding(self.encoding)
        for name, forms in (("boxes", _BOX_FORMS), ("masks", _MASK_FORMS)):
            if (form := getattr(self, name)) not in (None, *forms):
                raise UserError(f"There are no {name} {form!r}. {suggest(str(form), forms)}")
        if self.crowds_as_objects not in (None, True, False):
            raise UserError(f"crowds_as_objects is true or false, not {self.crowds_as_objects!r}.")
        object.__setattr__(self, "pixel_range", checked_range(self.pixel_range))

    @classmethod
    def of(cls, options: Mapping[str, Any] | None) -> "Reading":
        return from_mapping(cls, options or {})

    @classmethod
    def of_settings(cls, settings: Mapping[str, Any]) -> "Reading":
        """As a run read its data, from its record's ``settings``."""
        own = {
            key.removeprefix("reading."): v
            for key, v in settings.items()
            if key.startswith("reading.")
        }
        return cls.of(own)

    def stated(self) -> dict[str, str | bool | list[float]]:
        """The options that are set, as plain data."""
        return json.loads(json.dumps({key: value for key, value in asdict(self).items() if value}))


def read_coco_json(path: Path, encoding: str | None) -> tuple[Any, list[str]]:
    """Parse a COCO file, and return it with a warning if its encoding is a guess.

    If it is not Unicode, its class names decide whether to guess or to ask.
    """
    warnings: list[str] = []

    def decode(data: bytes) -> str:
        categories = _NEXT_LIST.split(data[data.rfind(b'"categories"') :], maxsplit=1)[0]
        names = b" ".join(_NAME.findall(categories))
        return decode_legacy(data, path, encoding, names, warnings.append)

    return read_json(path, decode), warnings


def check_encoding(encoding: object) -> None:
    try:
        b"a".decode(codecs.lookup(str(encoding)).name, "replace")
    except LookupError as error:
        raise UserError(
            f"There is no encoding {encoding!r}. Try one of: {', '.join(_COMMON)}."
        ) from error


def decode_legacy(
    data: bytes,
    path: Path,
    encoding: str | None,
    names: bytes | None = None,
    warn: Callable[[str], None] | None = None,
) -> str:
    """Decode bytes that are not UTF-8, by the stated ``encoding``.

    Bytes do not tell their code page. So without one, Windows-1252 is assumed only if every word in
    ``names``, by default all the text, looks Western. That warning is printed or given to ``warn``.
    """
    if encoding is not None:
        check_encoding(encoding)
        try:
            return data.decode(encoding)
        except UnicodeError as error:
            raise UserError(f"{path} is not in the encoding {encoding}: {error}.") from error
    for word in _WORD.findall(data if names is None else names):
        if not _looks_western(word):
            readings = [f"{name}: {word.decode(name, 'replace')!r}" for name in _COMMON]
            raise UserError(
                f"{path} is not UTF-8, so its names cannot be read without --encoding. One of them "
                f"would be, in {'; in '.join(readings)}."
            )
    warning = "the text is not UTF-8, so it is read as Windows-1252. --encoding names another."
    if warn:
        warn(warning)
    else:
        say(f"Warning: in {path}, {warning}")
    return data.decode("cp1252", errors="replace")


def _looks_western(word: bytes) -> bool:
    """Whether a word is a few accented letters among plain ones, in Windows-1252."""
    accented = [byte for byte in word if byte >= 0x80]
    if not set(accented) <= _WESTERN_LETTERS or len(word) < 3 or 2 * len(accented) > len(word) + 1:
        return False
    # A label such as "A" and one Chinese character has a pair of such bytes too.
    has_pair = re.search(rb"[\x80-\xff]{2}", word)
    return not has_pair or len(re.findall(rb"[a-z]", word)) >= 2


def read_text(path: Path, encoding: str | None = None, kind: str = "text") -> str:
    """Read a text file in UTF-8 or UTF-16, or else as ``decode_legacy`` does."""
    data = read_limited(path, kind)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return decode_legacy(data, path, encoding)
