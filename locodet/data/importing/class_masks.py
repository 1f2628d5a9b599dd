"""Maps of classes, by index, palette or colour. Each connected region becomes an object."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from locodet.common.errors import first_few
from locodet.data.importing import objects
from locodet.data.importing.class_names import read_names
from locodet.data.importing.legend import (
    IGNORE,
    is_background,
    make_legend,
    names_colours,
    spell,
)
from locodet.data.importing.maps import (
    EIGHT_NEIGHBOURS,
    pair_maps,
    read_map,
    require_sharp,
    sample_for,
)
from locodet.data.importing.pairing import Pair
from locodet.data.importing.records import Account, Record, Request, Source
from locodet.data.importing.splitting import apply_image_sets


def read_class_masks(request: Request, account: Account) -> Source:
    pairs = pair_maps(request, account)
    seen, by_colour = _survey(pairs, names_colours(request.classes))
    classes = request.classes
    for name in ("classes.txt", "class_names.txt"):
        if classes is None and not by_colour and (request.root / name).is_file():
            classes = read_names(request.root / name, request.encoding)
            if classes[:1] == ["__ignore__"]:  # labelme gives that entry the number -1
                classes = classes[1:]
    legend = make_legend(seen, by_colour, classes)
    stored = np.array(sorted(legend.indices))
    lookup = np.array([legend.indices[value] for value in stored.tolist()], np.uint8)
    things = {index: name for index, name in enumerate(legend.names) if not is_background(name)}

    samples = []
    for pair in pairs:
        label_map = read_map(pair.label)
        sample = sample_for(pair, label_map, request)
        values = label_map.colours() if by_colour else label_map.values
        indices = lookup[np.searchsorted(stored, values)]
        for index in np.unique(indices).tolist():
            if index in things:
                sample.objects += _regions(indices, index)
        file = io.BytesIO()
        Image.fromarray(indices).save(file, "PNG")
        sample.label_map = file.getvalue()
        samples.append(sample)

    meanings = [
        f"{spell(value, by_colour)} is {'ignored' if index == IGNORE else legend.names[index]}"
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
                spell(value, by_colour) for value, to in legend.indices.items() if to == index
            ],
        }
        for index, name in enumerate(legend.names)
    ]
    categories = [{"id": index + 1, "name": name} for index, name in things.items()]
    return Source(samples, categories, map_classes)


def _survey(pairs: Sequence[Pair], by_colour: bool) -> tuple[dict[int, Path], bool]:
    """A file for each value that occurs, and whether the values are colours.

    Palettes are read by index, unless the files disagree on an index's colour, as they do once a
    PNG optimiser has renumbered them.
    """
    numbers: dict[int, Path] = {}
    colours: dict[int, Path] = {}
    palette: dict[int, int] = {}
    for _, label in pairs:
        label_map = read_map(label)
        require_sharp(label_map.values, label)
        present = label_map._replace(values=np.unique(label_map.values))
        by_colour = by_colour or label_map.is_colour
        for value, colour in zip(present.values.tolist(), present.colours().tolist(), strict=True):
            numbers.setdefault(value, label)
            colours.setdefault(colour, label)
            if label_map.palette is not None and palette.setdefault(value, colour) != colour:
                by_colour = True
    return (colours if by_colour else numbers), by_colour


def _regions(indices: np.ndarray, index: int) -> list[Record]:
    from scipy import ndimage

    regions, _ = ndimage.label(indices == index, EIGHT_NEIGHBOURS)
    return [{**item, "category_id": index + 1} for item in objects.from_regions(regions)]
