"""Checking that a data set's splits fit their images and each other, and can be learned from."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from locodet.common.errors import UserError, first_few
from locodet.common.progress import say
from locodet.data.annotations import Annotations
from locodet.data.checks.agreement import check_agreement
from locodet.data.checks.findings import Findings
from locodet.data.checks.images import check_images, with_found_images
from locodet.data.images.decoding import PixelRange
from locodet.data.images.files import shared_files
from locodet.data.images.pixel_range import choose_range, range_warnings
from locodet.data.layout import Split
from locodet.data.objects import why_untrainable
from locodet.data.reading import Reading

MAX_DETECTIONS = 100  # in an image, for COCO's detectors and its AP

_MOST_SHARED = 0.05  # of the validation images; public data sets have a few duplicates
_STEP_OF_RECALL = 0.01  # of COCO's AP; a smaller loss is mentioned, but is no warning
_CROWD_ADVICE = "If they are single objects, as CVAT's brush masks are, pass --crowds-as-objects."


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
        f"{crowds} of {len(file.annotations)} annotations have iscrowd 1, so they are neither "
        "trained on nor scored."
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
    by_image = Counter(item["image_id"] for item in objects)
    if crowded := [key for key, count in by_image.items() if count > max_detections]:
        beyond = sum(by_image[key] - max_detections for key in crowded)
        finding = (
            f"{beyond} of {len(objects)} objects are beyond the limit of {max_detections} "
            f"detections an image, so even a perfect detector scores below 100: image "
            f"{first_few(crowded)}. The most is {max(by_image.values())}, and --max-detections N "
            "raises the limit."
        )
        if beyond >= _STEP_OF_RECALL * len(objects):
            findings.warn(path, finding)
        else:
            say(f"In {path}, {finding}")
    used = {item["category_id"] for item in objects}
    scored = [name for name, key in file.categories.items() if key in used]
    if only_crowds := [name for name in file.used_names() if name not in scored]:
        findings.warn(
            path,
            f"these classes have only crowds, and so no AP: {first_few(only_crowds)}. "
            f"{_CROWD_ADVICE}",
        )
    return scored


def _check_training_objects(
    file: Annotations, path: Path, findings: Findings, limits: Limits
) -> list[str]:
    """Say what training leaves out, and return the classes that it has objects of."""
    if limits.drops_empty and (empty := file.without_objects()):
        say(f"Training leaves out {len(empty)} images without annotations: ids {first_few(empty)}")
    images = {i["id"]: i for i in file.images if min(i["width"], i["height"]) >= limits.min_size}
    if small := [image["id"] for image in file.images if image["id"] not in images]:
        finding = f"{len(small)} images have a side below {limits.min_size} pixels"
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
    finding = (
        f"{len(shared)} of the {len(val)} validation images are also training images, which "
        f"inflates the scores: {first_few(shared)}."
    )
    if len(shared) > _MOST_SHARED * len(val):
        raise UserError(f"{finding} Remove them from one split.")
    if shared:
        say(f"Warning: in {path}, {finding}")
    findings.also_in_train = len(shared)
