"""Checking that a data set's boxes, masks, images and splits agree, and can be learned from."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from locodet.common.errors import UserError, agreeing, counted, counted_with, first_few
from locodet.common.progress import say
from locodet.data import fields
from locodet.data.annotations import Annotations
from locodet.data.checks.findings import Findings, also_in_training
from locodet.data.checks.images import check_images, with_found_images
from locodet.data.fields import Record
from locodet.data.images.decoding import PixelRange
from locodet.data.images.files import shared_files
from locodet.data.images.pixel_range import choose_range, range_warnings
from locodet.data.layout import Split
from locodet.data.masks import read_by_row
from locodet.data.objects import are_fractions, why_untrainable
from locodet.data.reading import Reading

MAX_DETECTIONS = 100  # in an image, for COCO's detectors and its AP

_MOST_SHARED = 0.05  # of the validation images; public data sets have a few duplicates
STEP_OF_RECALL = 0.01  # of COCO's AP; a smaller loss is mentioned, but is no warning
_CROWD_ADVICE = "If they are single objects, as CVAT's brush masks are, pass --crowds-as-objects."
_LEAST_IOU = 0.7  # of a box and the box around its mask
_SAMPLE = 200  # objects on which a likely cause is tried
_CAUSES = {
    "corners": "The boxes look like corners, x1, y1, x2, y2. Pass --boxes corners",
    "centres": "The boxes look like they start at their centre, as YOLO's do. Pass --boxes centres",
}
_OVERRIDE = "--boxes as-is overrides this check."


@dataclass(frozen=True)
class Limits:
    """What a protocol leaves out."""

    min_size: int = 32  # of a training image's sides
    max_detections: int = MAX_DETECTIONS
    drops_empty: bool = True  # whether training skips images without annotations


@dataclass(frozen=True)
class CheckedSplits:
    files: dict[str, Annotations]  # by role, with their images found
    pixel_range: PixelRange | None


def check_dataset(
    splits: dict[str, Split],
    files: dict[str, Annotations],
    decode: Collection[str],
    findings: Findings,
    reading: Reading,
    limits: Limits,
    whole_train: Annotations | None = None,
) -> CheckedSplits:
    """Check the splits "train" and "val". The images of those in ``decode`` are read whole.

    If "train" was drawn from ``whole_train``, that sets the pixel range, so all splits share one.
    """
    train_path, val_path = (splits[role].annotation_file for role in ("train", "val"))
    require_classes(files["val"], val_path, files["train"].categories, str(train_path))
    checked = {
        role: check_split(split, files[role], role in decode, findings, reading)
        for role, split in splits.items()
    }
    train, val = checked["train"], checked["val"]
    learned = _check_training_objects(train, train_path, findings, limits)
    scored = check_scored_objects(val, val_path, findings, limits.max_detections)
    if unseen := [name for name in scored if name not in learned]:
        findings.warn(
            train_path, f"these classes are scored but have no training object: {first_few(unseen)}"
        )
    if unscored := [name for name in learned if name not in scored]:
        say(f"These classes have no validation object, and so no AP: {first_few(unscored)}")

    folder = splits["train"].image_folder
    if whole_train and train is not files["train"]:
        whole_train = with_found_images(whole_train, folder)
    training_images = (whole_train or train).paths(folder)
    pixel_range = choose_range(training_images, reading.pixel_range)
    images = {role: checked[role].paths(split.image_folder) for role, split in splits.items()}
    for role, split in splits.items():
        findings.warn(split.annotation_file, *range_warnings(images[role], pixel_range))
    count_shared_images(images["train"], images["val"], findings, val_path)
    return CheckedSplits(checked, pixel_range)


def check_file(file: Annotations, path: Path, findings: Findings, reading: Reading) -> None:
    """Report what the reader found, and check that the boxes, masks and image sizes agree."""
    findings.note_repair(path, *file.repairs)
    findings.warn(path, *file.warnings)
    findings.warn(path, *check_agreement(file, path, reading))
    crowds = sum(item["iscrowd"] for item in file.annotations)
    finding = (
        f"{crowds} of {len(file.annotations)} annotations {agreeing(crowds, 'have')} iscrowd 1, "
        f"and {agreeing(crowds, 'are')} neither trained on nor scored."
    )
    if crowds == len(file.annotations):
        raise UserError(f"In {path}, {finding} {_CROWD_ADVICE}")
    if crowds > 0.2 * len(file.annotations):
        findings.warn(path, f"{finding} {_CROWD_ADVICE}")


def check_split(
    split: Split, file: Annotations, decode: bool, findings: Findings, reading: Reading
) -> Annotations:
    """Check a file and its images, and return it with those images found."""
    file = with_found_images(file, split.image_folder)
    check_file(file, split.annotation_file, findings, reading)
    check_images(file.images, split.image_folder, decode)
    return file


def check_scored_objects(
    file: Annotations, path: Path, findings: Findings, max_detections: int
) -> list[str]:
    """Warn of objects that no detector could be credited with. Returns the classes with an AP."""
    objects = [item for item in file.annotations if not item["iscrowd"]]
    check_limit(file, path, findings, max_detections)
    used = {item["category_id"] for item in objects}
    scored = [name for name, key in file.categories.items() if key in used]
    if only_crowds := [name for name in file.used_names() if name not in scored]:
        findings.warn(
            path,
            f"these classes have only crowds, and so no AP: {first_few(only_crowds)}. "
            f"{_CROWD_ADVICE}",
        )
    return scored


def check_limit(file: Annotations, path: Path, findings: Findings, max_detections: int) -> None:
    """Warn of images with more objects than a detector may report."""
    objects = [item for item in file.annotations if not item["iscrowd"]]
    by_image = Counter(item["image_id"] for item in objects)
    if crowded := [key for key, count in by_image.items() if count > max_detections]:
        beyond = sum(by_image[key] - max_detections for key in crowded)
        finding = (
            f"{beyond} of {len(objects)} objects {agreeing(beyond, 'are')} beyond the limit of "
            f"{max_detections} detections an image, so even a perfect detector scores below 100: "
            "image "
            f"{first_few(crowded)}. The most is {max(by_image.values())}, and --max-detections N "
            "raises the limit."
        )
        if beyond >= STEP_OF_RECALL * len(objects):
            findings.warn(path, finding)
        else:
            say(f"In {path}, {finding}")


def _check_training_objects(
    file: Annotations, path: Path, findings: Findings, limits: Limits
) -> list[str]:
    """Say what training leaves out, and return the classes that it has objects of."""
    if limits.drops_empty and (empty := file.without_objects()):
        left_out = counted(len(empty), "image")
        say(f"Training leaves out {left_out} without annotations: ids {first_few(empty)}")
    images = {i["id"]: i for i in file.images if min(i["width"], i["height"]) >= limits.min_size}
    if small := [image["id"] for image in file.images if image["id"] not in images]:
        finding = f"{counted_with(len(small), 'image')} a side below {limits.min_size} pixels"
        if not images:
            raise UserError(
                f"In {path}, all {finding}, so no training image is left. Lower the limit with "
                "--cfg-options train_dataloader.dataset.filter_cfg.min_size=N."
            )
        findings.warn(path, f"{finding}, and training leaves them out: ids {first_few(small)}")
    used = set()
    for item in file.annotations:
        if item["category_id"] not in used and not item["iscrowd"]:
            image = images.get(item["image_id"])
            if image and not why_untrainable(item, image):
                used.add(item["category_id"])
    if not used:
        raise UserError(
            f"In {path}, no object is left to train on: each is a crowd, below one pixel, outside "
            "its image or in too small an image."
        )
    return [name for name, key in file.categories.items() if key in used]


def require_classes(file: Annotations, path: Path, classes: Collection[str], owner: str) -> None:
    if unknown := [name for name in file.used_names() if name not in classes]:
        raise UserError(
            f"{path} has objects of classes that {owner} does not list: {first_few(unknown)}."
        )


def count_shared_images(train: list[Path], val: list[Path], findings: Findings, path: Path) -> None:
    """Count the validation images that have the bytes of a training image. Many are an error."""
    val = list(dict.fromkeys(val))
    shared = [file.name for file in shared_files(val, train)]
    finding = f"{also_in_training(len(shared), len(val))}: {first_few(shared)}."
    if len(shared) > _MOST_SHARED * len(val):
        raise UserError(f"{finding} Remove them from one split.")
    if shared:
        say(f"Warning: in {path}, {finding}")
    findings.also_in_train = len(shared)


def check_agreement(file: Annotations, path: Path, reading: Reading) -> list[str]:
    """Return warnings if a few objects disagree, and raise if most do or a known mistake fits."""
    may_stop = reading.boxes != "as-is"
    masks = [item["segmentation"] for item in file.annotations if item["segmentation"]]
    if masks and all(isinstance(m, list) and all(map(fields.is_degenerate, m)) for m in masks):
        raise UserError(
            f"In {path}, no polygon encloses anything, so there is no mask to train on or score. "
            "If the data have boxes alone, export them without `segmentation`."
        )
    warnings = _with_masks(file, path, may_stop) + _with_images(file, path, may_stop)
    if not masks and reading.boxes is None:
        warnings += _signs_of_another_form(file)
    return warnings


def _with_masks(file: Annotations, path: Path, may_stop: bool) -> list[str]:
    masked = [item for item in file.annotations if item["segmentation"]]
    wrong = [item for item in masked if not _agree(item, file.image_of(item))]
    if not wrong:
        return []
    fault = "does not fit its mask" if len(wrong) == 1 else "do not fit their masks"
    finding = (
        f"{len(wrong)} of {len(masked)} boxes {fault}: annotation "
        f"{first_few([file.name_of(item) for item in wrong])}"
    )
    share = len(wrong) / len(masked)
    cause = _likely_cause(file, wrong[:_SAMPLE])
    if may_stop and (share > 0.5 or (cause and share > 0.2)):
        cause = cause or (
            "One of the two may be at another scale, or have x and y swapped. If the masks are "
            "right, pass --boxes from-masks"
        )
        raise UserError(f"In {path}, {finding}. {cause}; {_OVERRIDE}")
    return [finding]


def _likely_cause(file: Annotations, sample: list[Record]) -> str | None:
    """The other reading under which nearly all of these objects would agree, if there is one."""
    nearly_all = 0.9 * len(sample)
    for form, cause in _CAUSES.items():
        if sum(_agree(item, file.image_of(item), boxes=form) for item in sample) >= nearly_all:
            return f"{cause}, or from-masks if the other split's are right"
    outlines = [item["segmentation"] for item in sample if isinstance(item["segmentation"], list)]
    if sum(are_fractions(filter(None, polygons)) for polygons in outlines) >= nearly_all:
        return "Their polygons run from 0 to 1, unlike the others. Export them in pixels"
    with_runs = [item for item in sample if isinstance(item["segmentation"], dict)]
    if sum(_agree(item, file.image_of(item), by_row=True) for item in with_runs) >= nearly_all:
        return "The masks' run lengths look like they go along rows. Pass --masks by-row"
    return None


def _agree(item: Record, image: Record, boxes: str | None = None, by_row: bool = False) -> bool:
    """Whether an object's box fits its mask, when they are read in these forms."""
    box = fields.in_form(item["bbox"], boxes)
    mask = read_by_row(item["segmentation"], image) if by_row else item["segmentation"]
    around = fields.mask_box(mask, image)
    if all(abs(a - b) <= 2 for a, b in zip(box, around, strict=True)):  # as tools round
        return True
    first, second = _corners_inside(box, image), _corners_inside(around, image)
    common = (*map(max, first[:2], second[:2]), *map(min, first[2:], second[2:]))
    shared = _area(common)
    return shared >= _LEAST_IOU * (_area(first) + _area(second) - shared)


def _corners_inside(box: list[float], image: Record) -> tuple[float, ...]:
    x, y, width, height = box
    return max(x, 0), max(y, 0), min(x + width, image["width"]), min(y + height, image["height"])


def _area(corners: tuple[float, ...]) -> float:
    left, top, right, bottom = corners
    return max(0, right - left) * max(0, bottom - top)


def _with_images(file: Annotations, path: Path, may_stop: bool) -> list[str]:
    objects = file.annotations
    outside = [item for item in objects if not _is_inside(item["bbox"], file.image_of(item))]
    if not outside:
        return []
    fault = (
        "reaches well beyond its image" if len(outside) == 1 else "reach well beyond their image"
    )
    finding = (
        f"{len(outside)} of {len(objects)} boxes {fault}: annotation "
        f"{first_few([file.name_of(item) for item in outside])}"
    )
    share, cause = len(outside) / len(objects), None
    if share > 0.1 and not any(item["segmentation"] for item in objects):  # else the masks tell
        for form in reversed(_CAUSES):
            fits = [_is_inside(fields.in_form(a["bbox"], form), file.image_of(a)) for a in objects]
            if sum(fits) >= 0.99 * len(objects):
                cause = _CAUSES[form]
    if may_stop and (cause or share > 0.5):
        cause = cause or "They may have been drawn on larger or rotated images. Export them again"
        raise UserError(f"In {path}, {finding}. {cause}; {_OVERRIDE}")
    return [finding]


def _signs_of_another_form(file: Annotations) -> list[str]:
    """Warn of patterns that boxes without masks rarely have, unless they are in another form."""
    boxes = [(item["bbox"], file.image_of(item)) for item in file.annotations]
    if len(boxes) < 30:
        return []
    beyond = sum(not _is_inside(box, image, margin=0) for box, image in boxes)
    if beyond >= max(5, len(boxes) / 100) and all(
        _is_inside(fields.in_form(box, "centres"), image, margin=0) for box, image in boxes
    ):
        crossing = counted_with(beyond, "box", "cross")
        sign = f"{crossing} the image's edge, and none would with --boxes centres"
    # One large object in the middle of each image has such a box too.
    elif len(boxes) > 1.5 * len(file.images_by_id) and all(
        w > x and h > y for (x, y, w, h), _ in boxes
    ):
        sign = "every box is wider than its x and higher than its y, as fits --boxes corners"
    elif all(
        max(x + w, y + h) <= 101 < min(i["width"], i["height"]) / 2 for (x, y, w, h), i in boxes
    ):
        sign = "no box reaches beyond 100, so they may be percentages. Export them in pixels"
    else:
        return []
    return [f"{sign}; {_OVERRIDE}"]


def _is_inside(box: list[float], image: Record, margin: float = 0.05) -> bool:
    """Whether a box lies in its image, give or take a pixel and this share of the image."""
    x, y, width, height = box
    across, down = 1 + margin * image["width"], 1 + margin * image["height"]
    return (
        min(width, height) >= 0
        and -across <= x <= x + width <= image["width"] + across
        and -down <= y <= y + height <= image["height"] + down
    )
