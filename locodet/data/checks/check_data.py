"""``loco check-data``: what a data set holds. A fault raises, as it would before training."""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from locodet.common.errors import UserError, counted, first_few
from locodet.common.files import StrPath
from locodet.common.processes.memory import no_collection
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
from locodet.data.drawing import Painter, save_row
from locodet.data.groups.data_sets import annotated_images, groups_in
from locodet.data.groups.finding import Groups, find_groups
from locodet.data.images.decoding import PixelRange, read_rgb
from locodet.data.images.pixel_range import choose_range, range_warnings
from locodet.data.layout import Split, find_split
from locodet.data.objects import why_untrainable
from locodet.data.reading import Reading
from locodet.data.splits import draw_positions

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
    """Check a data set's folder, or one annotation file and the folder of its ``images``.

    Returns a description. Unlike the check before training, this decodes every image. ``reading``
    has the options of docs/data.md, such as ``{"boxes": "corners"}``. The folder ``show`` gets a
    sample of the images with their labels, as training will see them, and of the images that
    belong together. ``groups`` states those: a pattern on the names, a table or "none".
    """
    path, options, findings = Path(data).expanduser(), Reading.of(reading), Findings()
    if path.is_dir():
        if images is not None:
            raise UserError("--images goes with an annotation file, not with a folder.")
        splits = {role: find_split(path, role) for role in ("train", "val")}
        files = {
            role: _read(split.annotation_file, options, findings) for role, split in splits.items()
        }
        unmasked = [role for role, file in files.items() if not _has_masks(file)]
        if len(unmasked) == 1:
            warning = "there are no masks, so only the protocols for boxes take this set"
            findings.warn(splits[unmasked[0]].annotation_file, warning)
        limits = Limits(max_detections=max_detections)
        checked = check_dataset(splits, files, splits, findings, options, limits)
        named = {
            str(splits[role].annotation_file.relative_to(path)): checked.files[role]
            for role in files
        }
        painters = {
            role: Painter(checked.files[role], splits[role].image_folder, checked.pixel_range)
            for role in files
        }
        listed = [
            image
            for role, painter in painters.items()
            for image in annotated_images(role, painter.truth, painter.folder)
        ]
        found: Groups | None = groups_in(path, listed, groups, options)
    else:
        file, painters, found = _read(path, options, findings), {}, None
        folder = Path(images).expanduser() if images is not None else _image_folder(path)
        if folder is not None:
            file = check_split(Split(path, folder), file, True, findings, options)
            pixel_range = choose_range(file.paths(folder), options.pixel_range)
            findings.warn(path, *range_warnings(file.paths(folder), pixel_range))
            painters["image"] = Painter(file, folder, pixel_range)
            found = find_groups(annotated_images("", file, folder), groups, options.encoding)
        elif show is not None or groups is not None:
            option = "--groups" if show is None else "--show"
            raise UserError(f"{option} needs the images. Name their folder with --images.")
        else:
            check_file(file, path, findings, options)
        check_scored_objects(file, path, findings, max_detections)
        named = {path.name: file}

    lines = [_describe(named)]
    if found:
        lines.append(found.describe())
        findings.warn(path, *found.warnings())
    if not any(map(_has_masks, named.values())):
        lines.append("It has boxes alone, so use loco_quick_boxes or loco_custom_boxes.")
    if show is not None:
        count = sum(
            _show(painter, Path(show).expanduser() / role) for role, painter in painters.items()
        )
        if found:
            pixel_range = next(iter(painters.values())).pixel_range
            count += _show_groups(found, Path(show).expanduser(), pixel_range)
        lines.append(f"{show} has {counted(count, 'picture')}.")
    verdict = _verdict(findings)
    return "\n".join(
        [*lines, verdict if painters else f"{verdict} To check the images too, pass --images."]
    )


def _read(path: Path, reading: Reading, findings: Findings) -> Annotations:
    """Read a file with or without masks, and warn if only some objects have one."""
    file = read_annotations(path, masks=False, reading=reading)
    without = [file.name_of(item) for item in file.annotations if not item["segmentation"]]
    if 0 < len(without) < len(file.annotations):
        findings.warn(
            path,
            f"{len(without)} annotations have no mask, so only the protocols for boxes take it: "
            f"{first_few(without)}",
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
            f"{name}: {len(file.images)} images, {len(file.annotations)} instances "
            f"({crowds} crowd), {len(file.used_names())} of {len(file.categories)} classes used"
        )
        if empty := file.without_objects():
            lines.append(f"  {len(empty)} images have no annotation: ids {first_few(empty, 5)}")
        by_id = Counter(item["category_id"] for item in file.annotations)
        counts.append({name: by_id[key] for name, key in file.categories.items()})
    where = ", in train and val" if len(files) > 1 else ""
    lines.append(f"\nInstances by class{where}:")
    for name in dict.fromkeys(name for by_name in counts for name in by_name):
        shown = name if name.isprintable() else repr(name)
        lines.append("".join(f"{by_name.get(name, 0):>8}" for by_name in counts) + f"  {shown}")
    return "\n".join(lines) + "\n"
