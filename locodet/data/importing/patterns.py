"""Patterns such as ``gt/{split}/{name}_mask.png``, which say how files pair, and guessing them."""

import itertools
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from locodet.common.errors import UserError

ROLE_WORDS = {
    "train": "train",
    "training": "train",
    "val": "val",
    "valid": "val",
    "validation": "val",
    "test": "test",
    "testing": "test",
}
_ROLE = "|".join(sorted(ROLE_WORDS, key=len, reverse=True))
_FIELD = re.compile(r"(\{[^{}/]*\}|\*\*/|\*)")
_TOKEN = re.compile(r"[^\W\d_]+|\d+|[\W_]")  # a word, a number, or a mark between them
_SPLIT = "\0"  # stands for {split} while a pattern is guessed, so that no affix cuts it
_MOST_KINDS = 6  # of files, on each side of a guess


class FileName(NamedTuple):
    """What a pattern reads from a path."""

    name: str
    role: str | None
    folders: tuple[str, ...]  # that its wildcards stand for


def is_pattern(text: str) -> bool:
    return _FIELD.search(text) is not None


class FilePattern:
    """``text`` is read from ``folder``. Without ``{name}``, it may stand for folders of files."""

    def __init__(self, folder: Path, text: str) -> None:
        self.text = text
        parts = Path(text).parts
        fixed = next((at for at, part in enumerate(parts) if is_pattern(part)), len(parts))
        self.top = folder.joinpath(*parts[:fixed]).resolve()  # all its files are below this
        expression, seen = "", set()
        for piece in _FIELD.split("/".join(parts[fixed:])):
            if piece == "{name}":
                expression += "(?P=name)" if piece in seen else "(?P<name>[^/]+)"
            elif piece == "{split}":
                expression += f"(?:{_ROLE})" if piece in seen else f"(?P<split>{_ROLE})"
                expression += r"\d*?"
            elif piece in ("*", "**/"):
                expression += "[^/]*" if piece == "*" else "(?:.*/)?"
            elif is_pattern(piece):
                raise UserError(f"{text} has {piece}. A pattern may have {{name}}, {{split}}, *.")
            else:
                expression += re.escape(piece)
            seen.add(piece)
        if "{name}" not in seen:
            expression += "(?:/.*)?"
        self._expression = re.compile(expression, re.IGNORECASE | re.DOTALL)
        self._fixed_folders = {part for part in parts[fixed:] if "*" not in part}

    def read(self, path: Path) -> FileName | None:
        """None if the path does not fit."""
        depth = len(self.top.parts)
        below = path.parts[depth:]
        match = path.parts[:depth] == self.top.parts and self._expression.fullmatch("/".join(below))
        if not match:
            return None
        fields = match.groupdict()
        role = ROLE_WORDS[fields["split"].lower()] if "split" in fields else None
        folders = tuple(
            folder
            for folder in below[:-1]
            if folder not in self._fixed_folders and _general(folder) not in self._fixed_folders
        )
        return FileName(fields.get("name", path.stem), role, folders)


def _general(folder: str) -> str:
    return _without_roles(folder).replace(_SPLIT, "{split}")


def _without_roles(text: str) -> str:
    return re.sub(rf"(?<![a-z])(?:{_ROLE})(?:20\d\d)?", _SPLIT, text, flags=re.IGNORECASE)


class PatternGuess(NamedTuple):
    images: FilePattern
    labels: FilePattern
    pairs: int


def guess_patterns(
    images: Sequence[Path], labels: Sequence[Path], root: Path
) -> PatternGuess | None:
    """The plainest two patterns that pair the most files, each with exactly one other."""
    best = None
    of_labels = [(pattern, _keys(pattern, own)) for pattern, own in _candidates(labels, root)]
    for image_pattern, own in _candidates(images, root):
        image_keys = _keys(image_pattern, own)
        for label_pattern, label_keys in of_labels:
            pairs = len(image_keys & label_keys)
            if pairs > (best.pairs if best else 0):
                best = PatternGuess(image_pattern, label_pattern, pairs)
    return best


def _keys(pattern: FilePattern, paths: Sequence[Path]) -> set[FileName]:
    counts = Counter(filter(None, map(pattern.read, paths)))
    return {key for key, count in counts.items() if count == 1}


def _candidates(paths: Sequence[Path], root: Path) -> Iterator[tuple[FilePattern, list[Path]]]:
    """Patterns for the commonest kinds of files, each with the files of its kind."""
    kinds = defaultdict(list)
    for path in paths:
        below = Path(os.path.relpath(path.parent, root)).parts
        folders = tuple(map(_without_roles, below))
        for form in dict.fromkeys([folders, _any_top(folders)]):
            kinds[form, path.suffix].append(path)
    for (folders, suffix), own in sorted(kinds.items(), key=lambda kind: -len(kind[1]))[
        :_MOST_KINDS
    ]:
        stems = [_without_roles(path.stem) for path in own]
        endings = [end[::-1] for end in _starts([stem[::-1] for stem in stems])]
        for start, end in itertools.product(_starts(stems), endings):
            if not is_pattern("/".join([*(name for name in folders if name != "*"), start, end])):
                text = "/".join([*folders, f"{start}{{name}}{end}{suffix}"])
                yield FilePattern(root, text.replace(_SPLIT, "{split}")), own


def _any_top(folders: tuple[str, ...]) -> tuple[str, ...]:
    """As for ``Tile 1/images`` and ``Tile 2/images``."""
    is_plain = len(folders) > 1 and folders[0] != ".." and _SPLIT not in folders[0]
    return ("*", *folders[1:]) if is_plain else folders


def _starts(stems: Sequence[str]) -> list[str]:
    """The starts that may be no part of a name: none, those of all stems, and frequent words."""
    shared = [_shared_start(list(map(_TOKEN.findall, stems))), _shared_start(stems)]
    return list(dict.fromkeys(["", *shared, *frequent_starts(stems)]))


def _shared_start(texts: Sequence[Sequence[str]]) -> str:
    pairs = zip(min(map(list, texts)), max(map(list, texts)), strict=False)  # the rest lie between
    shared = itertools.takewhile(lambda pair: pair[0] == pair[1], pairs)
    return "".join(piece for piece, _ in shared) if len(texts) > 1 else ""


def frequent_starts(stems: Sequence[str]) -> list[str]:
    """The first words, each with the marks after it, that a fifth of the stems or more have."""
    found = (re.match(r"[^\W\d_]+[\W_]*", stem) for stem in stems)
    counts = Counter(match[0] for match in found if match)
    return [start for start, count in counts.most_common() if count >= max(2, len(stems) / 5)]
