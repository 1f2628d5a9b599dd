"""Checking the data of a run, once. Later runs on the same files find the outcome in the cache."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path

from locodet.common.cache import Entry
from locodet.common.errors import UserError
from locodet.common.files import sha256_of
from locodet.common.json_files import digest
from locodet.common.plain_data import as_plain, from_plain
from locodet.common.progress import say, transcribed
from locodet.data.annotations import Annotations, parse_annotations, read_annotations
from locodet.data.checks.dataset import Limits, check_dataset
from locodet.data.checks.findings import Findings, SplitFacts
from locodet.data.compact import keep_compact, require_unchanged
from locodet.data.fields import Record
from locodet.data.images.files import file_stats, fingerprint, hash_contents
from locodet.data.layout import Split
from locodet.data.reading import Reading
from locodet.data.splits import Sampler, split_bytes

# Inside ``reusing_samplers``: the latest sampler, by what it was read from.
_SAMPLERS: ContextVar[dict[tuple[object, ...], Sampler]] = ContextVar("samplers")


@dataclass(frozen=True)
class DataRequest:
    """All that decides the outcome of a check, besides the contents of the files."""

    splits: dict[str, Split]  # "train" and "val"
    masks: bool  # whether every object needs one
    reading: Reading
    limits: Limits
    split_size: int | str | None = None  # of a limited-label split to draw from "train"
    split_seed: int = 0


@dataclass(frozen=True)
class Inspection:
    """What a run needs to know of its checked data, in plain values."""

    classes: list[str]
    described: dict[str, SplitFacts]  # by role
    found_by_name: list[str] = field(default_factory=list)  # roles whose paths lead nowhere
    pixel_range: list[int | float] | None = None
    split: Record | None = None  # how the training images were drawn, if they were
    drawn: bytes = b""  # the file of a split that was drawn for this run


@contextmanager
def reusing_samplers() -> Iterator[None]:
    """Inside this block, a parsed training file is kept for drawing more splits from it."""
    token = _SAMPLERS.set({})
    try:
        yield
    finally:
        _SAMPLERS.reset(token)


def inspect_data(request: DataRequest) -> Inspection:
    """Check the data, unless the same annotations and untouched images have passed before."""
    hashes = {}
    for role, split in request.splits.items():
        if not split.annotation_file.is_file():
            raise UserError(f"{split.annotation_file} is not a file.")
        hashes[role] = sha256_of(split.annotation_file)
    entry = Entry(["checked", repr(request), hashes])
    if known := _recall(entry, request):
        return known
    with entry.turn():
        if known := _recall(entry, request):
            return known
        with transcribed() as said:
            found, watched = _check(request, hashes)
        if not found.found_by_name:  # there, any new file below the folder could change the outcome
            entry.write([{**as_plain(found), "drawn": ""}, watched, said], found.drawn)
    return found


def describe_file(split: Split, file: Annotations, sha256: str, findings: Findings) -> SplitFacts:
    facts = SplitFacts(
        sha256=sha256,
        image_fingerprint=fingerprint(file.paths(split.image_folder)),
        images_sha256=hash_contents(file.paths(split.image_folder)),
        images=len(file.images),
        instances=len(file.annotations),
        classes=len(file.used_names()),
    )
    return findings.added_to(facts, split.annotation_file)


def _recall(entry: Entry, request: DataRequest) -> Inspection | None:
    stored = entry.read()
    if stored is None:
        return None
    (fields, watched, said), drawn = stored
    for role, (names, state) in watched.items():
        if _state(request.splits[role].image_folder, names) != state:
            return None
    for message in said:
        say(message)
    return from_plain(Inspection, {**fields, "drawn": drawn})


def _state(folder: Path, names: list[str]) -> str:
    return digest(file_stats([folder / name for name in names]))


def _check(
    request: DataRequest, hashes: dict[str, str]
) -> tuple[Inspection, dict[str, tuple[list[str], str]]]:
    """The outcome, and by role the images that it depends on, with their state before the check."""
    splits, reading, findings = request.splits, request.reading, Findings()
    train, whole, drawn = _training_annotations(request, hashes["train"])
    val = read_annotations(splits["val"].annotation_file, request.masks, reading)
    files, watched = {"train": train, "val": val}, {}
    for role, file in {"train": whole or train, "val": val}.items():
        require_unchanged(splits[role].annotation_file, hashes[role])
        names = [image["file_name"] for image in file.images]
        watched[role] = names, _state(splits[role].image_folder, names)
    # Validation images are decoded now, since a damaged one would show when training is over.
    checked = check_dataset(splits, files, ["val"], findings, reading, request.limits, whole)

    if drawn:
        hashes = {**hashes, "train": hashlib.sha256(drawn).hexdigest()}
    described = {}
    for role, file in files.items():
        keep_compact(file, hashes[role], reading)
        described[role] = describe_file(splits[role], checked.files[role], hashes[role], findings)
    described["val"] = replace(described["val"], also_in_train=findings.also_in_train)
    moved = [role for role, file in files.items() if checked.files[role] is not file]
    found = Inspection(list(train.categories), described, moved, split=train.split, drawn=drawn)
    if checked.pixel_range:
        found = replace(found, pixel_range=list(checked.pixel_range))
    return found, watched


def _training_annotations(
    request: DataRequest, sha256: str
) -> tuple[Annotations, Annotations | None, bytes]:
    """What to train on. For a split that is drawn now, also its source and its own file."""
    path, reading = request.splits["train"].annotation_file, request.reading
    if request.split_size is None:
        return read_annotations(path, request.masks, reading), None, b""
    samplers = _SAMPLERS.get({})
    key = (path, sha256, request.masks, reading)
    if key not in samplers:
        samplers.clear()  # each may hold gigabytes
        samplers[key] = Sampler(path, request.masks, reading)
    sampler = samplers[key]
    if sampler.source.split:
        return sampler.source, None, b""
    content = sampler.draw(sampler.count(request.split_size), request.split_seed)
    return parse_annotations(content, path, False, reading), sampler.source, split_bytes(content)
