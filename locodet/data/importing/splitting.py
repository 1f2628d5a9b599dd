"""Deciding which images train and which validate."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from locodet.common.errors import UserError, counted, first_few
from locodet.data.fields import in_order
from locodet.data.groups.finding import Groups, ListedImage, find_groups
from locodet.data.groups.names import ROBOFLOW_MARK, original_of
from locodet.data.images.files import IMAGE_SUFFIXES
from locodet.data.importing.records import Account, ImportRequest, Sample
from locodet.data.reading import read_text
from locodet.data.splits import draw_positions, split_size

LIST_ROLES = {"train": "train", "val": "val", "valid": "val", "test": "test"}


def find_lists(folder: Path) -> dict[str, list[Path]]:
    """The files like train.txt in ``folder``, by role."""
    lists = defaultdict(list)
    for name, role in LIST_ROLES.items():
        if (folder / f"{name}.txt").is_file():
            lists[role].append(folder / f"{name}.txt")
    if not lists["train"] and (folder / "trainval.txt").is_file():
        lists["train"].append(folder / "trainval.txt")
    return {role: files for role, files in lists.items() if files}


def apply_image_sets(
    samples: Sequence[Sample], task: str, request: ImportRequest, account: Account
) -> None:
    """Take the splits from VOC's ImageSets/``task``, or from lists at the top of the source."""
    folders = [request.root / "ImageSets" / task, request.root / "ImageSets", request.root]
    folders[2:2] = sorted(request.root.glob(f"*/ImageSets/{task}"))
    folders[2:2] = sorted(request.root.glob(f"*/*/ImageSets/{task}"))
    found = [lists for lists in map(find_lists, folders) if "train" in lists or "val" in lists]
    if len(found) > 1:
        files = [next(iter(lists.values()))[0] for lists in found]
        raise UserError(
            f"{request.root} has several sets of split lists: {first_few(files)}. Import the "
            "folder of one data set at a time."
        )
    if found:
        apply_members(samples, found[0], request, account)


def apply_members(
    samples: Sequence[Sample],
    members: Mapping[str, list[Path]],
    request: ImportRequest,
    account: Account,
) -> None:
    """Set the roles from ``members``: for each role, folders of images or files that list them."""
    chosen: dict[str, set[Path]] = {role: set() for role in ("test", "train", "val")}
    images = [sample.image for sample in samples]
    for role, paths in members.items():
        for path in paths:
            if path.is_dir():
                chosen[role].update(image for image in images if image.is_relative_to(path))
            else:
                chosen[role].update(_listed(path, images, request, account))
    if chosen["val"] and chosen["val"] == chosen["train"]:
        account.note("The source validates on its training images, so that split is not used.")
        chosen["val"] = set()
    for image in sorted(chosen["train"] & chosen["val"]):
        account.warn("images in both splits were kept for validation only", image)
    roles = {image: role for role, found in chosen.items() for image in found}
    for sample in samples:
        by_folder = None if chosen.get(sample.role or "") else sample.role
        sample.role = roles.get(sample.image, by_folder)


def _listed(
    file: Path, images: Sequence[Path], request: ImportRequest, account: Account
) -> set[Path]:
    """The images in a list of stems or paths. The paths are often those of another machine."""
    by_ending = defaultdict(list)
    for image in images:
        parts = (*image.parts[:-1], image.stem)
        for start in range(len(parts)):
            by_ending[parts[start:]].append(image)
    listed = set()
    for number, line in enumerate(read_text(file, request.encoding).splitlines(), start=1):
        entry = PurePosixPath(line.strip().replace("\\", "/"))
        if not entry.name:
            continue
        parts = (entry.with_suffix("") if entry.suffix.lower() in IMAGE_SUFFIXES else entry).parts
        endings = (parts[start:] for start in range(len(parts)))
        found = next((by_ending[ending] for ending in endings if ending in by_ending), [])
        if len(found) > 1:
            raise UserError(
                f"{file}, line {number}: {entry} could be {first_few(found)}. Name the right "
                "folder with --images."
            )
        if not found:
            account.warn("listed images are missing or have no labels", f"{file}, line {number}")
        listed.update(found)
    return listed


def relative_names(samples: Sequence[Sample]) -> list[str]:
    """Each image's path from the innermost folder that holds them all."""
    top = os.path.commonpath([sample.image.parent for sample in samples])
    return [sample.image.relative_to(top).as_posix() for sample in samples]


@dataclass(frozen=True)
class Draw:
    """How to draw a validation split, where the source has none."""

    size: int | str
    seed: int
    groups: Groups | None  # of all the samples, if the user has stated them
    ignores_groups: bool  # as releases did, for a folder that one of them imported


def as_images(samples: Sequence[Sample]) -> list[ListedImage]:
    names = relative_names(samples)
    return [ListedImage("", name, each.image) for name, each in zip(names, samples, strict=True)]


def divide(samples: Sequence[Sample], draw: Draw, account: Account) -> dict[str, list[Sample]]:
    """The source's own splits. Where it has no validation split, one is drawn from training."""
    by_role = defaultdict(list)
    for sample in samples:
        by_role[sample.role].append(sample)
    train = by_role.pop("train", None) or by_role.pop(None, [])
    val = by_role.pop("val", [])
    if not train:
        train, val = val or by_role.pop("test"), []
        account.note(f"The source has only a {train[0].role} split, which is divided anew.")
    if test := by_role.get("test"):
        account.note(f"The test split, of {counted(len(test), 'image')}, is left out.")
    for sample in by_role.get(None, []):
        account.warn("images in none of the source's splits were left out", sample.image)
    if val:
        account.note("The source's own splits are kept, so --val and --seed have no effect.")
    else:
        account.note(
            f"The source has no validation split, so {draw.size} is drawn, with seed {draw.seed}."
        )
        train, val = _draw(train, draw, account)
    originals = {original_of(s.image.name) for s in train if ROBOFLOW_MARK in s.image.name}
    for sample in val:
        if ROBOFLOW_MARK in sample.image.name and original_of(sample.image.name) in originals:
            account.warn(
                "validation images seem to be Roboflow's copies of training images, which would "
                "inflate AP",
                sample.image,
            )
    return {"train": train, "val": val}


def _draw(pool: list[Sample], draw: Draw, account: Account) -> tuple[list[Sample], list[Sample]]:
    """Take whole groups in the order of their lots, each if it brings the size nearer."""
    try:
        count = split_size(draw.size, len(pool), "the source")
    except UserError as error:
        raise UserError(f"{error} Choose another --val.") from error
    if count == len(pool):
        raise UserError(f"--val {draw.size} leaves none of the {len(pool)} images to train on.")
    names = relative_names(pool)
    ids = [sample.record.get("id", name) for sample, name in zip(pool, names, strict=True)]
    members = _members(pool, draw, account)
    # One image draws the lot for its group, so that large groups are no likelier than small ones.
    firsts = [min((ids[position] for position in own), key=in_order) for own in members]
    order = [members[at] for at in draw_positions(firsts, len(firsts), draw.seed)]
    drawn: set[int] = set()
    for own in order:
        if len(drawn) + len(own) / 2 <= count and len(drawn) + len(own) < len(pool):
            drawn.update(own)
    if not drawn:  # every group is too large
        smallest = min(order, key=len)
        drawn = set(smallest)
    if len(members) < len(pool):
        account.note(f"Each group is kept whole, which gives {len(drawn)} validation images.")
    train = [sample for position, sample in enumerate(pool) if position not in drawn]
    return train, [pool[position] for position in sorted(drawn)]


def _members(pool: list[Sample], draw: Draw, account: Account) -> list[list[int]]:
    """The positions in each group. There are at least two groups."""
    alone = [[position] for position in range(len(pool))]
    if draw.ignores_groups:
        account.note(
            "An earlier release drew this folder's split without regard to groups, and it is kept. "
            "To keep each group whole, choose another --out."
        )
        return alone
    groups = draw.groups or find_groups(as_images(pool))
    numbers = dict(zip((image.path for image in groups.images), groups.numbers, strict=True))
    members = defaultdict(list)
    for position, sample in enumerate(pool):
        members[numbers[sample.image]].append(position)
    if len(members) < len(pool):
        account.note(groups.describe())
    if len(members) > 1:
        return list(members.values())
    if draw.groups:
        raise UserError("--groups puts all images in one group, so no split can keep it whole.")
    account.warn(
        "all images seem to belong together, so the split divides one group, which inflates the "
        "scores",
        pool[0].image.parent,
    )
    return alone
