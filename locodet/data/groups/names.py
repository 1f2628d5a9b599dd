"""Telling from their names which images have one source, such as a video or a slide."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import PurePosixPath
from statistics import median

ROBOFLOW_MARK = ".rf."  # between the name of the original and the hash of a copy

_GAP = r"[\s_.\-/]"
_OLD_ENDINGS = re.compile(r"(?:[_.](?:jpe?g|png|bmp|tiff?|webp))+$")  # in Roboflow's names
_SOURCE_WORDS = "video|vid|clip|sequence|seq|scene|slide|wsi|patient|subject|case"
_PART_WORDS = "frame|frm|tile|patch|crop|chip|slice|aug|augmented|mp4|mov|avi|mkv"
_PART_NAMES = [  # the first that fits gives the source
    re.compile(pattern)
    for pattern in (
        rf"((?:.*{_GAP})?(?:{_SOURCE_WORDS}){_GAP}?\d+){_GAP}.*\d.*",  # video3_0012
        rf"(.+?)(?:{_GAP}+|(?<=\d))(?:{_PART_WORDS}){_GAP}*\d+(?:{_GAP}+[a-z]?\d+)*",  # a_tile_2_3
        rf"(.+?){_GAP}+(?:x|y|r|row){_GAP}?\d+{_GAP}*(?:x|y|c|col){_GAP}?\d+",  # a_x512_y0
        r"(.+?)__[\d.]+__\d+___\d+",  # DOTA's tiles
    )
]
_SPLIT_WORDS = re.compile(rf"(?:(?:train|training|val|valid|validation|test|images?){_GAP}*)*")
_COUNTERS = [  # a row and a column, or one number
    re.compile(rf"((?:.*/)?[^/]*\d[^/]*?)[\s_.-](\d+){more}") for more in (r"[\s_.-]\d+", "")
]
_FEWEST_SOURCES, _MOST_PARTS = 4, 50  # of names that have a bare counter


def original_of(name: str) -> str:
    """A path without its ending, and without what Roboflow adds to that of each copy."""
    original, mark, _ = name.casefold().rpartition(ROBOFLOW_MARK)
    if mark:
        return _OLD_ENDINGS.sub("", original)
    return name.casefold().removesuffix(PurePosixPath(name.casefold()).suffix)


def sources_by_name(names: Sequence[str]) -> list[str | None]:
    """The source that each name points to, if any. Names are paths below their split's folder.

    If all have one source, as in ``my_frame_001``, that is taken for plain numbering.
    """
    originals = [original_of(name) for name in names]
    sources = {original: source for original in originals if (source := _marked(original))}
    if len({sources.get(original) for original in originals}) == 1:
        sources = {}
    for pattern in _COUNTERS:
        sources.update(_counted({*originals} - {*sources}, pattern))
    return [
        sources.get(original, original if ROBOFLOW_MARK in name.casefold() else None)
        for name, original in zip(names, originals, strict=True)
    ]


def _marked(name: str) -> str | None:
    """The source, if a word or a pair of coordinates says that the name is of a part."""
    for pattern in _PART_NAMES:
        if match := pattern.fullmatch(name):
            return None if _SPLIT_WORDS.fullmatch(match[1]) else match[1]
    return None


def _counted(names: set[str], pattern: re.Pattern[str]) -> dict[str, str]:
    """The sources of names such as ``IMG_0747_1``, whose last number starts anew in each source.

    The sources must differ in their digits alone, so that ``cat_1`` and ``dog_1`` have none. A
    year or a class before a running number has too many images, or too few that start at 0 or 1.
    """
    by_form: dict[str, dict[str, dict[str, int]]] = defaultdict(lambda: defaultdict(dict))
    for name in names:
        match = pattern.fullmatch(name)
        if match and not _repeats_its_folder(match[1]):
            by_form[re.sub(r"\d+", "#", match[1])][match[1]][name] = int(match[2][-9:])
    found = {}
    for sources in by_form.values():
        starts = [min(counters.values()) for counters in sources.values()]
        is_small = median(map(len, sources.values())) <= _MOST_PARTS
        if len(sources) >= _FEWEST_SOURCES and median(starts) <= 1 and is_small:
            found.update({name: source for source, own in sources.items() for name in own})
    return found


def _repeats_its_folder(source: str) -> bool:
    """As in ``n01/n01``, which is the name of a class."""
    path = PurePosixPath(source)
    return path.name == path.parent.name
