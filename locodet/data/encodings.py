"""Text that is not Unicode. Its code page cannot be told from its bytes, so the user is asked."""

import codecs
import re
from collections.abc import Callable
from pathlib import Path

from locodet.common.errors import UserError
from locodet.common.progress import say

_COMMON = ("gbk", "shift_jis", "cp1251", "cp1252")
_WORD = re.compile(rb"[A-Za-z]*(?:[\x80-\xff][\x40-\x7e]*)+")  # with any second bytes of pairs
_WESTERN_LETTERS = set(range(0xC0, 0x100)) - {0xD7, 0xF7}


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

    Without one, Windows-1252 is assumed only if every word in ``names``, by default all the text,
    looks Western European. The warning about that is printed, or given to ``warn``.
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


def read_text(path: Path, encoding: str | None = None) -> str:
    """Read a text file in UTF-8 or UTF-16, or else as ``decode_legacy`` does."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return decode_legacy(data, path, encoding)
