"""Checking data for semantic segmentation, and describing them for the record."""

import hashlib
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from locodet.common.cache import Entry
from locodet.common.errors import UserError, first_few, first_lines
from locodet.common.json_files import digest
from locodet.common.progress import progress_bar
from locodet.data.checks.dataset import Limits, count_shared_images
from locodet.data.checks.findings import Findings, SplitFacts
from locodet.data.checks.inspection import DataRequest, inspect_data
from locodet.data.images.decoding import PixelRange, read_header, read_rgb
from locodet.data.images.files import file_stats, fingerprint, hash_contents
from locodet.data.images.pixel_range import checked_range, choose_range, range_warnings
from locodet.data.label_maps import IGNORED, MapFiles, PaintedObjects, SemanticData
from locodet.data.reading import Reading

_NO_LIMITS = Limits(min_size=0, max_detections=10**9, drops_empty=False)


class CheckedMaps(NamedTuple):
    described: dict[str, SplitFacts]  # by role
    pixel_range: PixelRange | None
    present: dict[str, list[str]] | None = None  # by role, the classes that its map files hold


def check_semantic_data(data: SemanticData, root: Path, reading: Reading) -> CheckedMaps:
    painted = {r: s.split for r, s in data.splits.items() if isinstance(s, PaintedObjects)}
    if painted:
        found = inspect_data(DataRequest(painted, True, reading, _NO_LIMITS))
        checked = CheckedMaps(found.described, checked_range(found.pixel_range))
    else:
        if unused := sorted(reading.stated().keys() - {"pixel_range", "encoding"}):
            raise UserError(f"The option {unused[0]} is for COCO files, and {root} has label maps.")
        # Validation images are decoded now, since a damaged one would show when training is over.
        checked = check_map_files(data, root, reading, ["val"], Findings())
    for role, facts in checked.described.items():
        checked.described[role] = replace(facts, layout=data.layout)
    return checked


def check_map_files(
    data: SemanticData, root: Path, reading: Reading, decode: Collection[str], findings: Findings
) -> CheckedMaps:
    """Check a layout of label maps. The images of the roles in ``decode`` are read whole."""
    described, present = {}, {}
    pixel_range = choose_range(data.splits["train"].images, reading.pixel_range)
    for role, split in data.splits.items():
        assert isinstance(split, MapFiles)
        labels_hash, positions = _survey(split, decode=role in decode)
        if not positions:
            raise UserError(f"In {root}, every pixel of the {role} maps is ignored.")
        present[role] = [data.classes[position] for position in positions]
        findings.warn(root / role, *range_warnings(split.images, pixel_range))
        described[role] = SplitFacts(
            sha256=digest([data.classes, labels_hash]),
            image_fingerprint=fingerprint(split.images),
            images_sha256=hash_contents(split.images),
            images=len(split.images),
            classes=len(positions),
        )
    if len(present["train"]) == 1:
        raise UserError(f"In {root}, the training maps have one class: {present['train'][0]}.")
    if unseen := [name for name in present["val"] if name not in present["train"]]:
        finding = f"these classes are scored but have no training pixel: {first_few(unseen)}"
        findings.warn(root / "train", finding)
    train, val = (data.splits[role].images for role in ("train", "val"))
    count_shared_images(train, val, findings, root / "val")
    described["val"] = replace(described["val"], also_in_train=findings.also_in_train)
    described = {role: findings.added_to(facts, root / role) for role, facts in described.items()}
    return CheckedMaps(described, pixel_range, present)


def _survey(split: MapFiles, decode: bool) -> tuple[str, list[int]]:
    """A hash of the maps' classes, and which of those occur. Untouched files are read once."""
    paths = [*split.images, *split.maps]
    entry = Entry(
        ["maps", [*map(str, paths)], file_stats(paths), [*split.meanings.items()], decode]
    )
    if known := entry.read():
        return tuple(known[0])

    def look_at(index: int) -> tuple[str, list[int]] | UserError:
        try:
            return _survey_one(split, index, decode)
        except UserError as error:
            return error

    hashes, present, faults = [], set(), []
    with (
        ThreadPoolExecutor(8) as pool,
        progress_bar("check maps", len(split.maps), unit="file", only_if_slow=True) as bar,
    ):
        for found in pool.map(look_at, range(len(split.maps))):
            if isinstance(found, UserError):
                faults.append(str(found))
            else:
                hashes.append(found[0])
                present.update(found[1])
            bar.update()
    if faults:
        raise UserError("\n".join(first_lines(faults, 5)))
    survey = digest(hashes), sorted(present)
    entry.write(survey)
    return survey


def _survey_one(split: MapFiles, index: int, decode: bool) -> tuple[str, list[int]]:
    labels, image = split.read_labels(index), split.images[index]
    width, height = read_rgb(image).size if decode else read_header(image)[:2]
    if labels.shape != (height, width):
        raise UserError(
            f"{image} is {width}x{height}, but its map {split.maps[index]} is "
            f"{labels.shape[1]}x{labels.shape[0]}."
        )
    contents = hashlib.sha256(labels.astype("<i2").tobytes()).hexdigest()
    present = np.flatnonzero(np.bincount(labels[labels != IGNORED]))
    return f"{width}x{height} {contents}", present.tolist()
