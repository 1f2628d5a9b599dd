"""Deciding which images train and which validate."""

import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from locodet.common.errors import UserError, counted, first_few
from locodet.data.fields import in_order
from locodet.data.groups.finding import Groups, ListedImage, find_groups
from locodet.data.groups.names import ROBOFLOW_MARK, original_of
from locodet.data.images.files import IMAGE_SUFFIXES
from locodet.data.importing.patterns import ROLE_WORDS
from locodet.data.importing.records import Account, ImportRequest, Sample
from locodet.data.reading import read_text
from locodet.data.splits import draw_positions, split_size

_LIST = re.compile(
    rf"(?:autosplit_)?({'|'.join(ROLE_WORDS)}|trainval)"
    r"(?:[_-]?(?:list|set|split|ids|files|images))?\.(?:txt|list|lst)",
    re.IGNORECASE,
)
_FIRST_COLUMN = re.compile(
    rf"(.*?(?:{'|'.join(map(re.escape, sorted(IMAGE_SUFFIXES)))}))[\s,]", re.IGNORECASE
)


def find_lists(folder: Path) -> dict[str, list[Path]]:
    """The files like train.txt and val_list.txt in ``folder``, by role."""
    lists = defaultdict(list)
    for path in sorted(folder.glob("*.*")):
        if (match := _LIST.fullmatch(path.name)) and path.is_file():
            lists[ROLE_WORDS.get(match[1].lower(), "trainval")].append(path)
    if both := lists.pop("trainval", None):
        lists.setdefault("train", both)
    plain = {role: [f for f in files if f.stem in ROLE_WORDS] for role, files in lists.items()}
    return {role: plain[role] or files for role, files in lists.items()}


def apply_image_sets(
    samples: Sequence[Sample], task: str, request: ImportRequest, account: Account
) -> None:
    """Take the splits from VOC's ImageSets/``task``, or from lists near the top of the source."""
    root = request.root
    folders = [root / "ImageSets" / task, root / "ImageSets", root, root / "splits", root / "lists"]
    folders[2:2] = sorted(root.glob(f"*/ImageSets/{task}"))
    folders[2:2] = sorted(root.glob(f"*/*/ImageSets/{task}"))
    found = [lists for lists in map(find_lists, folders) if "train" in lists or "val" in lists]
    if request.val_list:
        return
    found.sort(key=lambda lists: "val" not in lists)
    if len(found) > 1:
        images = [sample.image for sample in samples]
        first, *others = (members_of(images, lists, request, Account()) for lists in found)
        for other in others:
            if any(other[role] not in (set(), first[role]) for role in ("train", "val")):
                files = [next(iter(lists.values()))[0] for lists in found]
                raise UserError(
                    f"{root} has several sets of split lists, which differ: {first_few(files)}. "
                    "Import one data set at a time, or name the validation list with --val."
                )
    for lists in found[1:]:  # they agree with the first
        account.use(*(path for paths in lists.values() for path in paths))
    if found:
        apply_members(samples, found[0], request, account)


def members_of(
    images: Sequence[Path],
    members: Mapping[str, list[Path]],
    request: ImportRequest,
    account: Account,
) -> dict[str, set[Path]]:
    """The images of each role, from its folders and the files that list them."""
    chosen: dict[str, set[Path]] = {role: set() for role in ("test", "train", "val")}
    for role, paths in members.items():
        for path in paths:
            if path.is_dir():
                chosen[role].update(image for image in images if image.is_relative_to(path))
            else:
                chosen[role].update(_listed(path, images, request, account))
    return chosen


def apply_val_list(
    samples: Sequence[Sample], file: Path, request: ImportRequest, account: Account
) -> None:
    """Validate on the images that ``file`` lists, and train on all others but a test split."""
    listed = _listed(file, [sample.image for sample in samples], request, account)
    if not 0 < len(listed) < len(samples):
        raise UserError(f"--val {file} lists {len(listed)} of the {len(samples)} labelled images.")
    for sample in samples:
        if sample.image in listed:
            sample.role = "val"
        elif sample.role != "test":
            sample.role = "train"


def apply_members(
    samples: Sequence[Sample],
    members: Mapping[str, list[Path]],
    request: ImportRequest,
    account: Account,
) -> None:
    """Set the roles from ``members``: for each role, folders of images or files that list them."""
    chosen = members_of([sample.image for sample in samples], members, request, account)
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

    def named_by(text: str) -> list[Path]:
        entry = PurePosixPath(text.strip(" \t\"'").replace("\\", "/"))
        parts = (entry.with_suffix("") if entry.suffix.lower() in IMAGE_SUFFIXES else entry).parts
        endings = (parts[start:] for start in range(len(parts)))
        return next((by_ending[ending] for ending in endings if ending in by_ending), [])

    listed = set()
    for number, line in enumerate(read_text(file, request.encoding).splitlines(), start=1):
        if not (entry := line.strip()):
            continue
        # A second column has the label file, or something else that is not needed.
        first = _FIRST_COLUMN.match(entry)
        found = named_by(first[1] if first else entry) or named_by(re.split(r"[\s,]", entry)[0])
        if len(found) > 1:
            raise UserError(
                f"{file}, line {number}: {entry} could be {first_few(found)}. Name the right "
                "folder with --images."
            )
        if not found:
            account.warn("listed images are missing or have no labels", f"{file}, line {number}")
        listed.update(found)
    if listed:
        account.use(file, file.with_stem("trainval"))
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
    unread: Sequence[Path] = ()  # descriptions that were not understood, and may name a split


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
        account.drop_warnings_about(_files_of(test) - _files_of([*train, *val]))
    for sample in by_role.get(None, []):
        account.warn("images in none of the source's splits were left out", sample.image)
    if val:
        account.note("The source's own splits are kept.")
    else:
        cause = "The source has no validation split"
        if draw.unread:
            names = first_few([path.name for path in draw.unread])
            cause = f"Warning: a validation split may be stated in {names}, but none could be read"
        account.note(f"{cause}, so {draw.size} is drawn, with seed {draw.seed}.")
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


def _files_of(samples: Sequence[Sample]) -> set[Path]:
    return {file for sample in samples for file in (sample.image, sample.label) if file}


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
        images = counted(len(drawn), "validation image")
        account.note(f"Each group is kept whole, which gives {images}.")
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
    if not draw.groups and not all(sample.record for sample in pool):  # a dry run of a large set
        account.note("The import itself will keep groups whole, so it may draw other images.")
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
