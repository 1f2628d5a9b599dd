"""Telling a folder's label format from a few of its files."""

import contextlib
import os
import re
from collections import defaultdict, deque
from collections.abc import Sequence
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from locodet.common.errors import UserError
from locodet.data.images.decoding import read_map
from locodet.data.images.files import IMAGE_SUFFIXES
from locodet.data.importing.class_lists import find_class_lists
from locodet.data.importing.legends import is_background
from locodet.data.importing.map_survey import runs_of
from locodet.data.importing.objects import EIGHT_NEIGHBOURS
from locodet.data.importing.pairing import find_labels, find_pictures, image_stems, maps_among
from locodet.data.importing.patterns import frequent_starts
from locodet.data.importing.records import ImportRequest
from locodet.data.importing.yolo_settings import has_description

MASKS = "masks"  # label maps that could hold either instance ids or classes

_MOST_FOLDERS = 100
_MOST_ENTRIES = 1000  # in each folder
_MOST_FILES = 8  # that are opened, of each kind in each folder
_MOST_MAPS = 12
_MOST_PIXELS = 30_000_000  # after which no further map is decoded
_END_BYTES = 1 << 15
_LEAST_RUN = 4  # pixels of one value in a row, on average, in a map
_MOST_COLOURS = 64
_YOLO_LINE = re.compile(r"\s*\d+(\.0*)?([ \t]+-?[\d.,]+([eE][-+]?\d+)?){4,}\s")


def recognise_format(folder: Path) -> str | None:
    """The format of the labels in ``folder``, or None. It reads a few files, and never raises.

    Label maps whose meaning is unclear give ``MASKS``, which is not a format to import.
    """
    return next(iter(recognise_formats(folder)), None)


def formats_of_request(request: ImportRequest) -> list[str]:
    """Every format that an import could read. Unlike a look at a folder, this lists all files."""
    if request.label_pattern:
        some = _spread(
            find_labels(request, {".json", ".xml", ".txt"} | IMAGE_SUFFIXES), _MOST_FILES
        )
        found = sorted(filter(None, set(map(format_of_file, some))))
    else:
        found = recognise_formats(request.labels, reads_maps=False)
    if found:
        return found
    with contextlib.suppress(UserError):  # there may be no pictures
        if maps := images_and_maps(request)[1]:
            lists = find_class_lists(request).values()
            if any(
                is_background(classes[0].name) or classes[0].colour is not None for classes in lists
            ):
                return ["class-masks"]
            return [_kind_of_maps(_spread(maps, _MOST_MAPS))]
    return ["yolo"] if has_description(request) else []


def images_and_maps(request: ImportRequest) -> tuple[list[Path], list[Path]]:
    """Tell photos from label maps: by the user's options, by their names, or by their looks."""
    images, pictures = find_pictures(request), find_labels(request, IMAGE_SUFFIXES)
    if request.image_pattern or request.label_pattern:
        both = {*images} & {*pictures}
        maps = [path for path in pictures if path not in both or _fits_labels_better(path, request)]
    elif request.labels == request.images:
        maps = maps_among(pictures, request.labels) or _maps_by_looks(pictures)
    elif request.images.is_relative_to(request.labels):
        maps = [path for path in pictures if not path.is_relative_to(request.images)]
    else:
        maps = pictures
    return sorted({*images} - {*maps}), maps


def _fits_labels_better(path: Path, request: ImportRequest) -> bool:
    """x_mask.png fits both {name}.png and {name}_mask.png, and the second says more of it."""
    as_image, as_label = (
        pattern and pattern.read(path) for pattern in (request.image_pattern, request.label_pattern)
    )
    return not as_image or bool(as_label and len(as_label.name) < len(as_image.name))


def _maps_by_looks(pictures: Sequence[Path]) -> list[Path]:
    """Sort the pictures into kinds by their names, and open a few of each kind."""
    by_folder = defaultdict(list)
    for path in pictures:
        by_folder[path.parent, path.suffix.lower()].append(path)
    kinds = defaultdict(list)
    for place, paths in by_folder.items():
        starts = frequent_starts([path.stem for path in paths])
        ends = frequent_starts([path.stem[::-1] for path in paths])
        for path in paths:
            fits = [*map(path.stem.startswith, starts), *map(path.stem[::-1].startswith, ends)]
            kinds[place, tuple(fits)].append(path)
    likeness = {kind: min(map(_likeness, _spread(paths, 3))) for kind, paths in kinds.items()}
    of_photos = min(likeness.values(), default=0)
    return sorted(path for kind in kinds if likeness[kind] > of_photos for path in kinds[kind])


def _likeness(path: Path) -> int:
    """2 for flat areas of numbers, 1 for those of a few colours, and 0 for what is like a photo."""
    try:
        label_map = read_map(path)
    except UserError:
        return 0
    values = label_map.values
    of_runs = runs_of(values)[0]
    is_blank_photo = len(of_runs) == 1 and of_runs[0] != 0
    if is_blank_photo or _LEAST_RUN * len(of_runs) > values.size:
        return 0
    return int(len(np.unique(of_runs)) <= _MOST_COLOURS) if label_map.is_colour else 2


def recognise_formats(folder: Path, reads_maps: bool = True) -> list[str]:
    """Every format that a few of the files in ``folder`` show."""
    found: set[str | None] = set()
    pictures = []
    try:
        for files in _some_files(folder):
            pictures += [file for file in files if file.suffix.lower() in IMAGE_SUFFIXES]
            for suffix in (".json", ".xml", ".txt"):
                of_kind = [file for file in files if file.suffix.lower() == suffix]
                found.update(map(format_of_file, _spread(of_kind, _MOST_FILES)))
        if formats := sorted(name for name in found if name):
            return formats
        maps = _paired_maps(pictures, folder) if reads_maps else []
        return [_kind_of_maps(_spread(maps, _MOST_MAPS))] if maps else []
    except Exception:  # this is asked on the way to another error, which must not be hidden
        return []


def format_of_file(path: Path) -> str | None:
    """The format of one label file, judged by its two ends."""
    try:
        with path.open("rb") as file:
            data = file.read(_END_BYTES)
            file.seek(max(len(data), file.seek(0, os.SEEK_END) - _END_BYTES))
            data += file.read()
    except OSError:
        return None
    text = data.replace(b"\0", b"").decode("ascii", "ignore")  # enough for UTF-16 too
    suffix = path.suffix.lower()
    if suffix == ".xml" and re.search(r"<annotation[\s>]", text):
        return "voc"
    if suffix == ".txt" and _YOLO_LINE.match(text + "\n"):
        return "yolo"
    if suffix == ".json" and text.lstrip().startswith("{"):
        keys = set(re.findall(r'"(\w+)"\s*:', text))
        if "shapes" in keys and keys & {"imagePath", "points"}:
            return "labelme"
        if len(keys & {"images", "annotations", "categories", "file_name", "category_id"}) >= 3:
            return "coco"
    return None


def _some_files(top: Path) -> list[list[Path]]:
    """Some of the visible files in each of the folders nearest to ``top``."""
    waiting, listed = deque([top]), list[list[Path]]()
    while waiting and len(listed) < _MOST_FOLDERS:
        try:
            with os.scandir(waiting.popleft()) as entries:
                visible = [e for e in islice(entries, _MOST_ENTRIES) if not e.name.startswith(".")]
            visible.sort(key=lambda entry: entry.name)
            waiting.extend(Path(entry) for entry in visible if entry.is_dir())
            listed.append([Path(entry) for entry in visible if entry.is_file()])
        except OSError:
            listed.append([])
    return listed


def _spread(files: Sequence[Path], count: int) -> Sequence[Path]:
    return files[:: max(1, len(files) // count)][:count]


def _paired_maps(pictures: list[Path], folder: Path) -> list[Path]:
    maps = maps_among(pictures, folder)
    stems = {path.stem for path in set(pictures) - set(maps)}
    is_cut_short = len(pictures) >= _MOST_ENTRIES  # then the two lists need not overlap
    return [path for path in maps if is_cut_short or stems.intersection(image_stems(path))]


def _kind_of_maps(paths: Sequence[Path]) -> str:
    """Tell ids from classes where the evidence is strong.

    Ids are many, vary in number, and have one region each. Classes are few, and either have many
    regions or occur in any combination, while a map with the id 5 also has the ids 1 to 4.
    """
    from scipy import ndimage

    value_sets, pieces, pixels = [], [], 0
    for path in paths:
        try:
            values = read_map(path).values
        except Exception:  # the import itself will name the fault
            return MASKS
        present = np.unique(values[values > 0])
        regions = np.searchsorted(present, values, side="right")
        for region, window in enumerate(ndimage.find_objects(regions)[:300], start=1):
            pieces.append(ndimage.label(regions[window] == region, EIGHT_NEIGHBOURS)[1])
        value_sets.append(set(present.tolist()))
        if (pixels := pixels + values.size) > _MOST_PIXELS:
            break
    if not pieces:
        return MASKS
    value_sets.sort(key=len)
    counts, distinct = [len(values) for values in value_sets], len(set().union(*value_sets))
    is_nested = all(fewer <= more for fewer, more in pairwise(value_sets))
    share_whole = np.mean(np.array(pieces) == 1)
    if is_nested and share_whole >= 0.9 and counts[-1] >= 8 and len(set(counts)) >= 3:
        return "instance-masks"
    if distinct <= 2 and np.mean(pieces) >= 2:
        return "class-masks"
    if share_whole < 0.5 and np.mean(pieces) >= 4 and distinct <= 64:
        return "class-masks"
    if not is_nested and share_whole < 0.8 and distinct <= min(32, sum(counts) / 2):
        return "class-masks"
    return MASKS
