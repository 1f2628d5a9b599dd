"""Choosing the task from the data, and the protocol from the device."""

from pathlib import Path
from typing import NamedTuple

from locodet.common.errors import counted
from locodet.data.annotations import read_annotations
from locodet.data.label_maps import has_label_maps
from locodet.data.layout import find_split
from locodet.data.reading import Reading
from locodet.sweep.plan import SEGMENT

# From here on, 12 epochs show the detector more images than the steps of loco_small_frozen do.
LARGE_SET = 4000


class Choice(NamedTuple):
    protocol: str  # as a plan names it
    explanation: list[str]  # in lines


def choose_protocol(root: Path, reading: Reading, gpus: int) -> Choice:
    device = f"this machine has {counted(gpus, 'GPU') if gpus else 'no GPU'}"
    if has_label_maps(root):
        protocol = SEGMENT + ("linear" if gpus else "quick")
        task = "semantic segmentation, because the labels are maps of classes"
        return Choice(protocol, [f"Task: {task}.", f"Protocol: {protocol}, because {device}."])

    train, val = (
        read_annotations(find_split(root, role).annotation_file, masks=False, reading=reading)
        for role in ("train", "val")
    )
    objects = [*train.annotations, *val.annotations]
    without_mask = sum(item["segmentation"] is None for item in objects)
    if not without_mask:
        ending, task = "frozen", "instance segmentation, because every object has a mask"
    elif without_mask == len(objects):
        ending, task = "boxes", "detection of boxes, because the objects have no masks"
    else:
        lacking = f"masks are missing for {without_mask} of the {len(objects)} objects"
        ending, task = "boxes", f"detection of boxes, because {lacking}"

    images = len(train.images)
    if not gpus:
        protocol, reason = f"loco_quick_{ending}", device
    else:
        protocol = f"loco_{'small' if images < LARGE_SET else 'custom'}_{ending}"
        reason = f"{device} and the data have {counted(images, 'training image')}"
    lines = [f"Task: {task}.", f"Protocol: {protocol}, because {reason}."]
    if not gpus and images >= LARGE_SET:
        lines.append(
            f"Warning: {images} training images take hours or days on CPUs. To train on a part of "
            "them, give the plan's protocol a split_size."
        )
    return Choice(protocol, lines)
