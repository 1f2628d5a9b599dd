"""The two formats of label maps: those of classes, and those of instance ids."""

import io
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from locodet.common.errors import UserError, counted
from locodet.common.progress import say
from locodet.data.images.decoding import LabelMap, read_map
from locodet.data.importing import legends, objects
from locodet.data.importing.legends import IGNORE, Legend
from locodet.data.importing.map_survey import WHITE, MapSurvey, runs_of, survey_maps
from locodet.data.importing.pairing import (
    leave_out,
    map_files,
    new_samples,
    pair_files,
    require_size,
)
from locodet.data.importing.recognise import images_and_maps
from locodet.data.importing.records import Account, ImportRequest, Sample, SourceData
from locodet.data.importing.splitting import apply_image_sets

_DRY_RUN_MAPS = 24
_BY_RANGE = " Or give each class a range, as in --classes background=0-127 object=128-255."


def read_class_masks(request: ImportRequest, account: Account) -> SourceData:
    """Read classes by index, palette or colour. Each connected region becomes an object."""
    samples, read = _samples_with_maps(request, "SegmentationObject", account)
    takes_jpeg = legends.has_ranges(request.classes)
    survey = survey_maps([_map_of(sample) for sample in read], takes_jpeg, account)
    if not legends.covers_blends(request.classes):
        survey.require_sharp(_BY_RANGE, account)
    legend = legends.choose_legend(survey, request, account)
    blanks = map_files(partial(_read_classes, legend, takes_jpeg), read, "read maps")
    _note_blanks(read, blanks, account)
    _describe(legend, survey, account)
    apply_image_sets(samples, "Segmentation", request, account)
    map_classes, categories = [], []
    for index, name in enumerate(legend.names):
        values = [legends.spell(value, legend.by_colour) for value in legend.values_of(index)]
        map_classes.append({"index": index, "name": name, "source_values": values})
        if not legends.is_background(name):
            categories.append({"id": index + 1, "name": name})
    return SourceData(samples, categories, map_classes)


def _read_classes(legend: Legend, takes_jpeg: bool, sample: Sample) -> bool:
    """Give a sample its map of indices and its objects. Returns whether its map was resized."""
    from scipy import ndimage

    label_map, was_resized = _fitted(read_map(_map_of(sample), takes_jpeg), sample)
    of_runs, lengths = runs_of(label_map.values)
    if legend.by_colour:
        of_runs = label_map._replace(values=of_runs).colours()
    stored = np.array(sorted(legend.indices))
    lookup = np.array([legend.indices[value] for value in stored.tolist()], np.uint8)
    of_runs = lookup[np.searchsorted(stored, of_runs)]
    indices = np.repeat(of_runs, lengths).reshape(label_map.values.shape)
    for index in np.unique(of_runs).tolist():
        if index != IGNORE and not legends.is_background(legend.names[index]):
            inside = indices == index
            rows, columns = (np.flatnonzero(inside.any(axis)) for axis in (1, 0))
            part = inside[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
            regions, _ = ndimage.label(part, objects.EIGHT_NEIGHBOURS)
            origin = int(rows[0]), int(columns[0])
            sample.objects += objects.from_regions(regions, index + 1, origin, indices.shape)
    file = io.BytesIO()
    Image.fromarray(indices).save(file, "PNG")
    sample.label_map = file.getvalue()
    return was_resized


def _describe(legend: Legend, survey: MapSurvey, account: Account) -> None:
    meanings = [
        f"{legends.spell_all(values, legend.by_colour)} is {name}"
        for index, name in [*enumerate(legend.names), (IGNORE, "ignored")]
        if (values := legend.values_of(index))
    ]
    account.note(f"In the maps, {', '.join(meanings)}. --classes changes that.")
    account.note(
        "In the COCO files, each connected region of a class other than the background is one "
        "object. Objects that touch are thus merged, and those in pieces are split."
    )
    pixels = survey.pixels(legend.by_colour)
    ignored = sum(pixels[value] for value in legend.values_of(IGNORE))
    foreground = pixels.total()
    for index, name in enumerate(legend.names):
        if legends.is_background(name):
            foreground -= sum(pixels[value] for value in legend.values_of(index))
    if 2 * ignored > foreground:
        account.note(
            f"Warning: {ignored / foreground:.0%} of the pixels outside the background are "
            "ignored. If they are a class, name it with --classes."
        )


def read_instance_masks(request: ImportRequest, account: Account) -> SourceData:
    """Read instance ids: each value but 0 is one object, and all are of one class."""
    from scipy import ndimage

    names = request.classes or ["object"]
    if len(names) > 1:
        raise UserError(
            f"Maps of instance ids have one class, and --classes names {len(names)}. If the "
            "values are classes, pass --format class-masks."
        )
    samples, read = _samples_with_maps(request, "SegmentationClass", account)
    survey = survey_maps([_map_of(sample) for sample in read], False, account)
    survey.require_sharp("", account)
    has_outlines, in_pieces = survey.white_is_no_id(), []
    for look in survey.looks:
        ids = look.present.values
        if len(ids) > 1 and ids.min() > 0:
            account.warn("maps have no background of 0, so every pixel is an object's", look.path)
        if has_outlines and WHITE in ids:
            account.warn("maps have 255 for unlabelled pixels, which became background", look.path)

    def read_ids(sample: Sample) -> bool:
        label_map, was_resized = _fitted(read_map(_map_of(sample)), sample)
        of_runs, lengths = runs_of(label_map.values)
        if has_outlines:
            of_runs = np.where(of_runs == WHITE, 0, of_runs)
        ids = np.unique(of_runs[of_runs > 0])
        numbers = np.searchsorted(ids, of_runs, side="right").astype(np.int32)
        regions = np.repeat(numbers, lengths).reshape(label_map.values.shape)
        sample.objects = objects.from_regions(regions, 1, (0, 0), regions.shape)
        if len(ids) == 1 and ndimage.label(regions, objects.EIGHT_NEIGHBOURS)[1] > 1:
            in_pieces.append(_map_of(sample))
        return was_resized

    _note_blanks(read, map_files(read_ids, read, "read maps"), account)
    if 2 * len(in_pieces) > len(read) and all(len(sample.objects) <= 1 for sample in read):
        raise UserError(
            f"No map has more than one id, and most have several regions, as {min(in_pieces)} "
            "does. They seem to mark a class. Pass --format class-masks, which makes each region "
            "an object."
        )
    account.note(f"Each value above 0 in a map is one object of the class {names[0]!r}.")
    apply_image_sets(samples, "Segmentation", request, account)
    return SourceData(samples, objects.as_categories(names))


def _samples_with_maps(
    request: ImportRequest, other_kind: str, account: Account
) -> tuple[list[Sample], list[Sample]]:
    """All samples, and those to read. Of VOC's two folders of maps, ``other_kind`` is left."""
    images, maps = images_and_maps(request)
    maps = [path for path in maps if not path.parent.name.startswith(other_kind)] or maps
    pairs, unlabelled = pair_files(images, maps, request, account)
    leave_out(unlabelled, account)
    samples = new_samples(pairs, request, _DRY_RUN_MAPS)
    read = [sample for sample in samples if sample.record]
    say(f"Reading {counted(len(read), 'label map')}.")
    return samples, read


def _map_of(sample: Sample) -> Path:
    assert sample.label
    return sample.label


def _fitted(label_map: LabelMap, sample: Sample) -> tuple[LabelMap, bool]:
    """Require a map of the image's size. Roboflow writes blank ones at any, so those get it."""
    shape = sample.record["height"], sample.record["width"]
    if label_map.values.shape != shape and not label_map.values.any():
        return label_map._replace(values=np.zeros(shape, label_map.values.dtype)), True
    require_size(sample, label_map.values.shape[1], label_map.values.shape[0], _map_of(sample))
    return label_map, False


def _note_blanks(samples: list[Sample], were_resized: list[bool], account: Account) -> None:
    for sample, was_resized in zip(samples, were_resized, strict=True):
        if was_resized:
            account.warn("blank maps of another size were taken to show no object", sample.label)
