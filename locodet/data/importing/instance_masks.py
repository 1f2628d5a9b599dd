"""Maps of instance ids: each value but 0 is one object, and all are of one class."""

import numpy as np

from locodet.common.errors import UserError
from locodet.data.importing import objects
from locodet.data.importing.class_names import as_categories
from locodet.data.importing.maps import (
    EIGHT_NEIGHBOURS,
    LabelMap,
    pair_maps,
    read_map,
    require_sharp,
    sample_for,
)
from locodet.data.importing.records import Account, Request, Source
from locodet.data.importing.splitting import apply_image_sets


def read_instance_masks(request: Request, account: Account) -> Source:
    from scipy import ndimage

    names = request.classes or ["object"]
    if len(names) > 1:
        raise UserError(
            f"Maps of instance ids have one class, and --classes names {len(names)}. If the "
            "values are classes, pass --format class-masks."
        )
    samples, in_pieces = [], []
    for pair in pair_maps(request, account):
        label_map = read_map(pair.label)
        sample, values = sample_for(pair, label_map, request), label_map.values
        require_sharp(values, pair.label)
        if values.min() > 0 and values.min() != values.max():
            account.warn("maps have no background of 0, so every pixel is an object's", pair.label)
        if _has_void(label_map):
            account.warn("maps have 255 for unlabelled pixels, which became background", pair.label)
            values = np.where(values == 255, 0, values)
        ids = np.unique(values[values > 0])
        regions = np.searchsorted(ids, values, side="right")
        sample.objects = [{**item, "category_id": 1} for item in objects.from_regions(regions)]
        if len(ids) == 1 and ndimage.label(regions, EIGHT_NEIGHBOURS)[1] > 1:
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
    return Source(samples, as_categories(names))


def _has_void(label_map: LabelMap) -> bool:
    """Whether 255 stands apart from ids that count from 1, as VOC's outlines of objects do."""
    ids = np.unique(label_map.values[label_map.values > 0])
    if label_map.is_colour or not 1 < len(ids) < 255 or ids[-1] != 255:
        return False
    return bool(ids[-2] == len(ids) - 1)
