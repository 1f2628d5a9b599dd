"""What a record can measure. Tables, intervals and plots work from these descriptions."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from locodet.common.errors import UserError


@dataclass(frozen=True, kw_only=True, eq=False)
class Task:
    """A kind of evaluation: its metrics, and the words for its runs."""

    name: str  # a record's ``task``
    title: str  # completes "Measured ..." above a table
    benchmark_suffix: str = ""  # after the data set's name
    metrics: tuple[str, ...]  # that tables show by default
    headline_metrics: tuple[str, ...] = ()  # that every record must have
    by_class: tuple[str, ...] = ()  # those that are means over classes, and can be resampled
    ranked_by: str  # the one figure by which backbones are put in order
    # The metrics that are scored from stored detections, with their IoU types.
    iou_types: Mapping[str, str] = field(default_factory=dict)
    unseeded_metrics: tuple[str, ...] = ()  # that do not depend on the run's own seed

    # How the run's own seed is named after its others, and a value at which it goes unnamed.
    run_seed: str
    usual_run_seed: int | None = None
    run_noise: str  # what that seed decides, as in "the interval covers ..."
    names_pretraining_seed: bool = False  # even in a row with a single checkpoint


MASKS = Task(
    name="masks",
    title="with Mask R-CNN",
    metrics=("bbox_ap", "mask_ap", "cityscapes_mask_ap"),
    headline_metrics=("bbox_ap", "bbox_ap50", "mask_ap", "mask_ap50"),
    by_class=("bbox_ap", "mask_ap"),
    ranked_by="mask_ap",
    iou_types={"bbox_ap": "bbox", "mask_ap": "segm"},
    run_seed="seed",
    run_noise="the detector's training",
)
BOXES = replace(
    MASKS,
    name="boxes",
    title="with Faster R-CNN",
    benchmark_suffix=" boxes",
    metrics=("bbox_ap",),
    headline_metrics=("bbox_ap", "bbox_ap50"),
    by_class=("bbox_ap",),
    ranked_by="bbox_ap",
    iou_types={"bbox_ap": "bbox"},
)
SEMANTIC = Task(
    name="semantic",
    title="with a linear probe",
    benchmark_suffix=" segmentation",
    metrics=("miou",),
    headline_metrics=("miou",),
    by_class=("miou",),
    ranked_by="miou",
    run_seed="seed",
    run_noise="the probe's training",
)
CLASSIFICATION = Task(
    name="classification",
    title="accuracy",
    benchmark_suffix=" probe",
    metrics=("linear_top1", "knn_top1"),
    ranked_by="linear_top1",
    unseeded_metrics=("knn_top1",),
    run_seed="with probe seed",
    usual_run_seed=0,
    run_noise="the probe's training",
    names_pretraining_seed=True,
)
TASKS = (MASKS, BOXES, SEMANTIC, CLASSIFICATION)  # in the order of their tables
DEFAULT_METRICS = tuple(dict.fromkeys(metric for task in TASKS for metric in task.metrics))


def task_of(record: Mapping[str, Any], path: Path, allowed: tuple[Task, ...]) -> Task:
    """The task that a record names. Without the field, it has the first that its format allows."""
    name = record.get("task", allowed[0].name)
    for task in allowed:
        if task.name == name:
            return task
    raise UserError(
        f"{path} has the task {name!r}, which this release cannot read. Upgrade locodet."
    )
