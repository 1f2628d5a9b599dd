"""Deciding which images train and which validate."""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path, PurePosixPath

from locodet.common.errors import UserError, counted, first_few
from locodet.data.images.files import IMAGE_SUFFIXES
from locodet.data.importing.records import Account, ImportRequest, Sample
from locodet.data.reading import read_text
from locodet.data.splits import draw_positions, split_size

LIST_ROLES = {"train": "train", "val": "val", "valid": "val", "test": "test"}
_ROBOFLOW_MARK = ".rf."  # between the name of the original and the hash of a copy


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


def divide(
    samples: Sequence[Sample], size: int | str, seed: int, account: Account
) -> dict[str, list[Sample]]:
    """The source's own splits. Where it has no validation split, one is drawn from training."""
    groups = defaultdict(list)
    for sample in samples:
        groups[sample.role].append(sample)
    train = groups.pop("train", None) or groups.pop(None, [])
    val = groups.pop("val", [])
    if not train:
        train, val = val or groups.pop("test"), []
        account.note(f"The source has only a {train[0].role} split, which is divided anew.")
    if test := groups.get("test"):
        account.note(f"The test split, of {counted(len(test), 'image')}, is left out.")
    for sample in groups.get(None, []):
        account.warn("images in none of the source's splits were left out", sample.image)
    if val:
        account.note("The source's own splits are kept, so --val and --seed have no effect.")
    else:
        train, val = _draw(train, size, seed)
        account.note(f"The source has no validation split, so {size} is drawn, with seed {seed}.")
    originals = set(_originals(train))
    for sample in val:
        if originals.intersection(_originals([sample])):
            account.warn(
                "validation images seem to be Roboflow's copies of training images, which would "
                "inflate AP",
                sample.image,
            )
    return {"train": train, "val": val}


def _draw(pool: list[Sample], size: int | str, seed: int) -> tuple[list[Sample], list[Sample]]:
    try:
        count = split_size(size, len(pool), "the source")
    except UserError as error:
        raise UserError(f"{error} Choose another --val.") from error
    if count == len(pool):
        raise UserError(f"--val {size} leaves none of the {len(pool)} images to train on.")
    names = relative_names(pool)
    ids = [sample.record.get("id", name) for sample, name in zip(pool, names, strict=True)]
    drawn = set(draw_positions(ids, count, seed))
    train = [sample for position, sample in enumerate(pool) if position not in drawn]
    return train, [pool[position] for position in sorted(drawn)]


def _originals(samples: Iterable[Sample]) -> list[str]:
    names = [sample.image.name for sample in samples]
    return [name.partition(_ROBOFLOW_MARK)[0] for name in names if _ROBOFLOW_MARK in name]
