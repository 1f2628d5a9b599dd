"""The two formats of label maps: those of classes, and those of instance ids."""

import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from locodet.common.errors import UserError, first_few
from locodet.data.images.decoding import LabelMap, read_map
from locodet.data.importing import objects
from locodet.data.importing.pairing import (
    FilePair,
    find_pictures,
    leave_out,
    maps_among,
    new_sample,
    pair_files,
    require_size,
)
from locodet.data.importing.records import Account, ImportRequest, Sample, SourceData
from locodet.data.importing.splitting import apply_image_sets

IGNORE = 255
_ENTRY = re.compile(r"(.*)=\s*(?:#([0-9a-fA-F]{6})|(-?[0-9]+))\s*")


class Legend(NamedTuple):
    names: list[str]
    indices: dict[int, int]  # from a stored value to a position in names, or to IGNORE


def read_class_masks(request: ImportRequest, account: Account) -> SourceData:
    """Read classes by index, palette or colour. Each connected region becomes an object."""
    from scipy import ndimage

    pairs = _pair_maps(request, account)
    seen, by_colour = _survey(pairs, _names_colours(request.classes))
    classes = request.classes
    for name in ("classes.txt", "class_names.txt"):
        if classes is None and not by_colour and (request.root / name).is_file():
            classes = objects.read_names(request.root / name, request.encoding, account)
            if classes[:1] == ["__ignore__"]:  # labelme gives that entry the number -1
                classes = classes[1:]
    legend = _make_legend(seen, by_colour, classes)
    stored = np.array(sorted(legend.indices))
    lookup = np.array([legend.indices[value] for value in stored.tolist()], np.uint8)
    things = {index: name for index, name in enumerate(legend.names) if not _is_background(name)}

    samples = []
    for pair in pairs:
        label_map = read_map(pair.label)
        sample = _sample_for(pair, label_map, request)
        values = label_map.colours() if by_colour else label_map.values
        indices = lookup[np.searchsorted(stored, values)]
        for index in np.unique(indices).tolist():
            if index in things:
                regions, _ = ndimage.label(indices == index, objects.EIGHT_NEIGHBOURS)
                sample.objects += objects.from_regions(regions, index + 1, (0, 0), regions.shape)
        file = io.BytesIO()
        Image.fromarray(indices).save(file, "PNG")
        sample.label_map = file.getvalue()
        samples.append(sample)

    meanings = [
        f"{_spell(value, by_colour)} is {'ignored' if index == IGNORE else legend.names[index]}"
        for value, index in legend.indices.items()
    ]
    account.note(f"In the maps, {first_few(meanings, 30)}. --classes changes that.")
    account.note(
        "In the COCO files, each connected region of a class other than the background is one "
        "object. Objects that touch are thus merged, and those in pieces are split."
    )
    apply_image_sets(samples, "Segmentation", request, account)
    map_classes = [
        {
            "index": index,
            "name": name,
            "source_values": [
                _spell(value, by_colour) for value, to in legend.indices.items() if to == index
            ],
        }
        for index, name in enumerate(legend.names)
    ]
    categories = [{"id": index + 1, "name": name} for index, name in things.items()]
    return SourceData(samples, categories, map_classes)


def _survey(pairs: Sequence[FilePair], by_colour: bool) -> tuple[dict[int, Path], bool]:
    """A file for each value that occurs, and whether the values are colours.

    Palettes are read by index, unless the files disagree on an index's colour, as they do once a
    PNG optimiser has renumbered them.
    """
    numbers: dict[int, Path] = {}
    colours: dict[int, Path] = {}
    palette: dict[int, int] = {}
    for _, label in pairs:
        label_map = read_map(label)
        _require_sharp(label_map.values, label)
        present = label_map._replace(values=np.unique(label_map.values))
        by_colour = by_colour or label_map.is_colour
        for value, colour in zip(present.values.tolist(), present.colours().tolist(), strict=True):
            numbers.setdefault(value, label)
            colours.setdefault(colour, label)
            if label_map.palette is not None and palette.setdefault(value, colour) != colour:
                by_colour = True
    return (colours if by_colour else numbers), by_colour


def _names_colours(classes: Sequence[str] | None) -> bool:
    return any((match := _ENTRY.fullmatch(entry)) and match[2] for entry in classes or [])


def _spell(value: int, by_colour: bool) -> str:
    return f"#{value:06x}" if by_colour else str(value)


def _is_background(name: str) -> bool:
    return name.strip("_").lower() == "background"


def _make_legend(
    seen: Mapping[int, Path], by_colour: bool, classes: Sequence[str] | None
) -> Legend:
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
        colours = first_few([_spell(value, True) for value in sorted(seen)], 20)
        raise UserError(
            f"The maps have colours, which have no order: {colours}. Say which is which, as in "
            f"--classes '{classes[-1]}={_spell(max(seen), True)}'."
        )
    elif IGNORE in seen and not void and len(classes) == 2:
        named = {0: classes[0], IGNORE: classes[1]}
    else:
        named = dict(enumerate(classes))
    named |= {value: "ignore" for value in void if value not in named}
    if unknown := [value for value in sorted(seen) if value not in named]:
        values = first_few([_spell(value, by_colour) for value in unknown], 10)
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
    return {value: _spell(value, by_colour) if value else "background" for value in values}


def _stated(classes: Sequence[str], by_colour: bool) -> dict[int, str]:
    named: dict[int, str] = {}
    for entry in classes:
        match = _ENTRY.fullmatch(entry)
        if not match or bool(match[2]) != by_colour:
            form = "NAME=#rrggbb" if by_colour else "NAME=NUMBER"
            raise UserError(f"--classes: for these maps, write {entry!r} and the others as {form}.")
        value = int(match[2], 16) if by_colour else int(match[3])
        if value in named:
            raise UserError(f"--classes gives {_spell(value, by_colour)} two names. Keep one.")
        named[value] = objects.clean_name(match[1], "--classes")
    return named


def read_instance_masks(request: ImportRequest, account: Account) -> SourceData:
    """Read instance ids: each value but 0 is one object, and all are of one class."""
    from scipy import ndimage

    names = request.classes or ["object"]
    if len(names) > 1:
        raise UserError(
            f"Maps of instance ids have one class, and --classes names {len(names)}. If the "
            "values are classes, pass --format class-masks."
        )
    samples, in_pieces = [], []
    for pair in _pair_maps(request, account):
        label_map = read_map(pair.label)
        sample, values = _sample_for(pair, label_map, request), label_map.values
        _require_sharp(values, pair.label)
        if values.min() > 0 and values.min() != values.max():
            account.warn("maps have no background of 0, so every pixel is an object's", pair.label)
        if _has_void(label_map):
            account.warn("maps have 255 for unlabelled pixels, which became background", pair.label)
            values = np.where(values == 255, 0, values)
        ids = np.unique(values[values > 0])
        regions = np.searchsorted(ids, values, side="right")
        sample.objects = objects.from_regions(regions, 1, (0, 0), regions.shape)
        if len(ids) == 1 and ndimage.label(regions, objects.EIGHT_NEIGHBOURS)[1] > 1:
            in_pieces.append(pair.label)
        samples.append(sample)
    if 2 * len(in_pieces) > len(samples) and all(len(item.objects) <= 1 for item in samples):
        raise UserError(
            f"No map has more than one id, and most have several regions, as {in_pieces[0]} does. "
            "They seem to mark a class. Pass --format class-masks, which makes each region an "
            "object."
        )
    account.note(f"Each value above 0 in a map is one object of the class {names[0]!r}.")
    apply_image_sets(samples, "Segmentation", request, account)
    return SourceData(samples, objects.as_categories(names))


def _pair_maps(request: ImportRequest, account: Account) -> list[FilePair]:
    pictures = find_pictures(request.labels, request)
    if request.labels == request.images:
        maps = maps_among(pictures, request.labels)
    else:
        images_inside = request.images.is_relative_to(request.labels)
        maps = [
            path for path in pictures if not (images_inside and path.is_relative_to(request.images))
        ]
    images = sorted(set(find_pictures(request.images, request)) - set(maps))
    pairs, unlabelled = pair_files(images, maps, request, account)
    leave_out(unlabelled, account)
    return pairs


def _sample_for(pair: FilePair, label_map: LabelMap, request: ImportRequest) -> Sample:
    sample = new_sample(pair.image, pair.label, request)
    height, width = label_map.values.shape
    require_size(sample, width, height, pair.label)
    return sample


def _require_sharp(values: np.ndarray, path: Path) -> None:
    """Raise if most of a map's values never fill 2x2 pixels, as on edges that were blended."""
    corner = values[:-1, :-1]
    filled = (corner == values[1:, :-1]) & (corner == values[:-1, 1:]) & (corner == values[1:, 1:])
    total, solid = len(np.unique(values)), len(np.unique(corner[filled]))
    if total - solid > max(8, solid):
        raise UserError(
            f"{path} has {total} values, and {total - solid} of them occur only in specks or thin "
            "lines. It may be a photo, or have been smoothed, resized or compressed. Name the "
            "original maps with --labels; resize maps by nearest neighbour only."
        )


def _has_void(label_map: LabelMap) -> bool:
    """Whether 255 stands apart from ids that count from 1, as VOC's outlines of objects do."""
    ids = np.unique(label_map.values[label_map.values > 0])
    if label_map.is_colour or not 1 < len(ids) < 255 or ids[-1] != 255:
        return False
    return bool(ids[-2] == len(ids) - 1)
