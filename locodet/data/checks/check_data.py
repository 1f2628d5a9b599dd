"""``loco check-data``: what a data set holds. A fault raises, as it would before training."""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from locodet.common.errors import UserError, counted, counted_with, first_few
from locodet.common.files import StrPath
from locodet.common.processes.memory import no_collection
from locodet.common.progress import say
from locodet.data.annotations import Annotations, read_annotations
from locodet.data.checks.dataset import (
    MAX_DETECTIONS,
    Limits,
    check_dataset,
    check_file,
    check_scored_objects,
    check_split,
)
from locodet.data.checks.findings import Findings
from locodet.data.checks.label_maps import check_map_files
from locodet.data.cityscapes import instance_file, read_instance_ids
from locodet.data.class_folders import describe_splits, has_class_folders, read_splits
from locodet.data.drawing import Painter, picture_name, save_picture, save_row, tinted
from locodet.data.groups.data_sets import annotated_images, groups_in, images_below
from locodet.data.groups.finding import Groups, ListedImage, find_groups
from locodet.data.images.decoding import PixelRange, read_header, read_rgb
from locodet.data.images.files import ImageList
from locodet.data.images.pixel_range import choose_range, range_warnings
from locodet.data.label_maps import ROLES, find_semantic_data, has_label_maps
from locodet.data.layout import Split, find_split
from locodet.data.objects import why_untrainable
from locodet.data.reading import Reading
from locodet.data.splits import draw_positions
from locodet.data.tiling import fixed_sample

_SHOWN = 12  # images of each split
_GROUPS_SHOWN = 6  # and as many images of each


@no_collection()
def check_data(
    data: StrPath,
    images: StrPath | None = None,
    *,
    reading: Mapping[str, Any] | None = None,
    max_detections: int = MAX_DETECTIONS,
    show: StrPath | None = None,
    groups: StrPath | None = None,
) -> str:
    """Check a data set's folder, in any layout, or one annotation file and its ``images``.

    Returns a description. Unlike the check before training, this decodes every image. ``reading``
    has the options of docs/data.md, such as ``{"boxes": "corners"}``. The folder ``show`` gets a
    sample of the images with their labels, as training will see them, and of the images that
    belong together. ``groups`` states those: a pattern on the names, a table or "none".
    """
    path, options, findings = Path(data).expanduser(), Reading.of(reading), Findings()
    if path.is_dir():
        if images is not None:
            raise UserError("--images goes with an annotation file, not with a folder.")
        checked = _check_folder(path, options, max_detections, findings)
        found: Groups | None = groups_in(path, checked.images, groups, options)
    else:
        checked = _check_one_file(path, images, options, max_detections, findings)
        found = find_groups(checked.images, groups, options.encoding) if checked.images else None
        if not found and (show is not None or groups is not None):
            option = "--groups" if show is None else "--show"
            raise UserError(f"{option} needs the images. Name their folder with --images.")

    lines = [checked.description]
    if found:
        lines.append(found.describe())
        findings.warn(path, *found.warnings())
    if checked.has_boxes_alone:
        lines.append("It has boxes alone, so it suits the protocols for boxes.")
    if show is not None and found:
        folder = Path(show).expanduser()
        count = checked.draw(folder) + _show_groups(found, folder, checked.pixel_range)
        lines.append(f"{show} has {counted(count, 'picture')}.")
    verdict = _verdict(findings)
    return "\n".join(
        [*lines, verdict if found else f"{verdict} To check the images too, pass --images."]
    )


@dataclass(frozen=True)
class _Checked:
    description: str
    images: list[ListedImage]
    pixel_range: PixelRange | None
    draw: Callable[[Path], int]  # saves pictures of a sample in a folder, and counts them
    has_boxes_alone: bool = False


def _check_folder(
    root: Path, reading: Reading, max_detections: int, findings: Findings
) -> _Checked:
    """Check all the labels that any evaluation would read, with the code that it reads them by."""
    if has_class_folders(root):
        return _check_class_folders(root, reading, findings)
    is_cityscapes = (root / "gtFine").is_dir()
    lacks_label_ids = is_cityscapes and not any(root.glob("gtFine/*/*/*_labelIds.png"))
    if lacks_label_ids or not has_label_maps(root):
        objects = _check_objects(root, reading, max_detections, findings)
        if not is_cityscapes:
            return objects
        _check_instance_maps(root, objects.images)
        if lacks_label_ids:
            say(f"{root} has no labelIds files, which `loco segment` would need.")
            return objects
        maps = _check_maps(root, reading, findings)
        return replace(objects, description=f"{objects.description}\n{maps.description}")
    maps = _check_maps(root, reading, findings)
    if not (root / "annotations/train.json").exists():
        return maps
    objects = _check_objects(root, reading, max_detections, findings)  # an import has both
    return replace(maps, description=f"{maps.description}\n{objects.description}")


def _check_objects(
    root: Path, reading: Reading, max_detections: int, findings: Findings
) -> _Checked:
    splits = {role: find_split(root, role) for role in ROLES}
    files = {
        role: _read(split.annotation_file, reading, findings) for role, split in splits.items()
    }
    unmasked = [role for role, file in files.items() if not _has_masks(file)]
    if len(unmasked) == 1:
        warning = "there are no masks, so only the protocols for boxes take this set"
        findings.warn(splits[unmasked[0]].annotation_file, warning)
    # Whether training keeps images without objects depends on the protocol.
    limits = Limits(max_detections=max_detections, drops_empty=False)
    checked = check_dataset(splits, files, splits, findings, reading, limits)
    named, painters, images = {}, {}, []
    for role, file in checked.files.items():
        named[str(splits[role].annotation_file.relative_to(root))] = file
        painters[role] = Painter(file, splits[role].image_folder, checked.pixel_range)
        images += annotated_images(role, file, splits[role].image_folder)
    draw = partial(_show_objects, painters)
    return _Checked(_describe(named), images, checked.pixel_range, draw, len(unmasked) == 2)


def _check_one_file(
    path: Path, images: StrPath | None, reading: Reading, max_detections: int, findings: Findings
) -> _Checked:
    file, painters, listed, pixel_range = _read(path, reading, findings), {}, [], None
    folder = Path(images).expanduser() if images is not None else _image_folder(path)
    if folder is None:
        check_file(file, path, findings, reading)
    else:
        file = check_split(Split(path, folder), file, True, findings, reading)
        pixel_range = choose_range(file.paths(folder), reading.pixel_range)
        findings.warn(path, *range_warnings(file.paths(folder), pixel_range))
        painters["image"] = Painter(file, folder, pixel_range)
        listed = annotated_images("", file, folder)
    check_scored_objects(file, path, findings, max_detections)
    description, draw = _describe({path.name: file}), partial(_show_objects, painters)
    return _Checked(description, listed, pixel_range, draw, not _has_masks(file))


def _check_maps(root: Path, reading: Reading, findings: Findings) -> _Checked:
    data = find_semantic_data(root, reading)
    checked = check_map_files(data, root, reading, ROLES, findings)
    present, lines, images = checked.present or {}, [], []
    for role, split in data.splits.items():
        lines.append(
            f"{role}, as {data.layout}: {counted(len(split.images), 'image')}, "
            f"{len(present[role])} of {counted(len(data.classes), 'class')} used"
        )
        images += images_below(role, split.folder, split.images)

    def draw(folder: Path) -> int:
        count = 0
        for role, split in data.splits.items():
            for number, at in enumerate(fixed_sample(len(split.images), _SHOWN), start=1):
                photo = read_rgb(split.images[at], checked.pixel_range)
                name = picture_name(folder / f"{role}{number:02d}", split.images[at].name)
                save_picture(tinted(photo, split.read_labels(at)), name)
                count += 1
        return count

    return _Checked("\n".join(lines) + "\n", images, checked.pixel_range, draw)


def _check_instance_maps(root: Path, images: list[ListedImage]) -> None:
    """Read the files on which Cityscapes' official AP is scored."""
    for image in (image for image in images if image.role == "val"):
        path = instance_file(root / "gtFine/val", image.name)
        if read_instance_ids(path).shape[::-1] != read_header(image.path)[:2]:
            raise UserError(f"{path} does not have the size of its photo.")


def _check_class_folders(root: Path, reading: Reading, findings: Findings) -> _Checked:
    splits = read_splits(root)
    findings.also_in_train = describe_splits(splits)["val"].also_in_train or 0
    pixel_range = choose_range(splits["train"].paths, reading.pixel_range)
    lines, images = [], []
    for role, split in splits.items():
        findings.warn(split.folder, *range_warnings(split.paths, pixel_range))
        files = ImageList(split.paths, pixel_range)
        unreadable = {at for at in range(len(files)) if files.read(at) is None}
        files.require_few_unreadable(unreadable)
        if left_out := [split.paths[at] for at in sorted(unreadable)]:
            findings.warn(split.folder, f"these images cannot be read: {first_few(left_out)}")
        lines.append(
            f"{split.folder.name}/: {counted(len(files), 'image')}, "
            f"{len({*split.labels})} of {counted(len(split.classes), 'class')} used"
        )
        images += images_below(role, split.folder, split.paths)
    return _Checked("\n".join(lines) + "\n", images, pixel_range, lambda folder: 0)


def _read(path: Path, reading: Reading, findings: Findings) -> Annotations:
    """Read a file with or without masks, and warn if only some objects have one."""
    file = read_annotations(path, masks=False, reading=reading)
    without = [file.name_of(item) for item in file.annotations if not item["segmentation"]]
    if 0 < len(without) < len(file.annotations):
        findings.warn(
            path,
            f"{counted_with(len(without), 'annotation')} no mask, so only the protocols for boxes "
            f"take it: {first_few(without)}",
        )
    return file


def _has_masks(file: Annotations) -> bool:
    return any(item["segmentation"] for item in file.annotations)


def _verdict(findings: Findings) -> str:
    warnings, repairs = (
        sum(map(len, found.values())) for found in (findings.warnings, findings.repairs)
    )
    if findings.also_in_train:
        warnings += 1
    if not warnings and not repairs:
        return "No faults."
    return f"Usable, with {counted(warnings, 'warning')} and {counted(repairs, 'repair')}."


def _show_objects(painters: Mapping[str, Painter], folder: Path) -> int:
    return sum(_show(painter, folder / role) for role, painter in painters.items())


def _show(painter: Painter, start: Path) -> int:
    """Draw a fixed random sample of the images with objects, and return their number."""
    images = painter.truth.images_by_id
    objects = defaultdict(list)
    for item in painter.truth.annotations:
        if not why_untrainable(item, images[item["image_id"]]):
            objects[item["image_id"]].append(item)
    ids = list(objects)
    chosen = [ids[position] for position in draw_positions(ids, _SHOWN, seed=0)]
    for number, key in enumerate(chosen, start=1):
        name = start.with_name(f"{start.name}{number:02d}")
        painter.save_labelled(images[key], objects[key], name, in_colour=True)
    return len(chosen)


def _show_groups(groups: Groups, folder: Path, pixel_range: PixelRange | None) -> int:
    """Draw a few groups, each as a row of its images, and return their number."""
    members = groups.members()[:_GROUPS_SHOWN]
    for number, own in enumerate(members, start=1):
        one_of_each_split = {image.role: image for image in own}.values()
        shown = list(dict.fromkeys([*one_of_each_split, *own]))[:_GROUPS_SHOWN]
        photos = [(image.full_name, read_rgb(image.path, pixel_range)) for image in shown]
        save_row(photos, folder / f"group{number:02d}.jpg")
    return len(members)


def _image_folder(file: Path) -> Path | None:
    for root in file.absolute().parents[:2]:
        for role in ("train", "val"):
            with contextlib.suppress(UserError):
                split = find_split(root, role)
                if split.annotation_file.samefile(file) and split.image_folder.is_dir():
                    return split.image_folder
    return None


def _describe(files: dict[str, Annotations]) -> str:
    lines, counts = [], []
    for name, file in files.items():
        crowds = sum(item["iscrowd"] for item in file.annotations)
        lines.append(
            f"{name}: {counted(len(file.images), 'image')}, "
            f"{counted(len(file.annotations), 'instance')} ({crowds} crowd), "
            f"{len(file.used_names())} of {counted(len(file.categories), 'class')} used"
        )
        if empty := file.without_objects():
            lines.append(
                f"  {counted_with(len(empty), 'image')} no annotation: ids {first_few(empty, 5)}"
            )
        by_id = Counter(item["category_id"] for item in file.annotations)
        counts.append({name: by_id[key] for name, key in file.categories.items()})
    where = ", in train and val" if len(files) > 1 else ""
    lines.append(f"\nInstances by class{where}:")
    for name in dict.fromkeys(name for by_name in counts for name in by_name):
        shown = name if name.isprintable() else repr(name)
        lines.append("".join(f"{by_name.get(name, 0):>8}" for by_name in counts) + f"  {shown}")
    return "\n".join(lines) + "\n"
