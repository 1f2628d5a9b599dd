"""The tasks of detectors, and COCO AP on resampled images from the detections that runs store.

An image that is drawn w times counts w times: its objects, and its true and false detections.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from locodet.common.errors import UserError
from locodet.common.files import StrPath, check_format_version, sha256_of
from locodet.common.json_files import read_json, write_json
from locodet.data.annotations import read_annotations
from locodet.data.checks.dataset import MAX_DETECTIONS
from locodet.data.checks.images import with_found_images
from locodet.data.drawing import Painter
from locodet.data.fields import Id, Record, in_order
from locodet.data.predictions import read_predictions
from locodet.data.reading import Reading
from locodet.results.records.predictions import Gallery, Predictions, Resampled, TrivialGuess
from locodet.results.records.record import RunRecord
from locodet.results.records.result import PREDICTIONS
from locodet.results.records.runs import Run
from locodet.results.records.tasks import GapShift, Metric, Task
from locodet.results.tables.formats import Table
from locodet.scoring.coco import coco_matches, error_gains
from locodet.tasks import paper
from locodet.tasks.detection_pictures import at_best_threshold, make_galleries

_RECALLS = np.linspace(0, 1, 101)
_MOST_ELEMENTS = 4_000_000  # in one array of resamples by detections
IOU_TYPES = {"bbox_ap": "bbox", "mask_ap": "segm"}
_GUESSED_CLASSES = 10  # the commonest ones, for which the trivial guess has a box
_FEWEST_BOXES = 20  # of such a class
_SIZES = ("small", "medium", "large")
_ALL_FROZEN = 4  # stages
_EVALUATED = "evaluated.json"
_VERSION = 1
_ERROR_NOTES = [
    "How much box AP50 would rise if one kind of error were put right, as in TIDE (Bolya et al. "
    "2020). The gains do not add up to the AP50 that is lacking.",
    "Class: the box fits an object of another class. Place: the class is right, but the IoU is "
    "only between 0.1 and 0.5. Both: the class and the place are wrong. Duplicate: a detection "
    "with a higher score has found that object. Missed: an object is not found, even with the "
    "wrong class or place. Background: no object has an IoU of 0.1 with the box.",
]


@dataclass(frozen=True)
class ClassMatches:
    """One class's detections, by falling score."""

    objects: np.ndarray  # (images,) how many each has
    images: np.ndarray  # (detections,) the position of its image
    true: np.ndarray  # (IoU thresholds, detections)
    ignored: np.ndarray  # likewise; such as those on a crowd


def by_class(matches: list[Record], images: int) -> dict[int, ClassMatches]:
    """Group the output of ``coco_matches`` by the position of each class that has objects."""
    grouped = defaultdict(list)
    for item in sorted(matches, key=lambda item: item["image_id"]):  # the order breaks ties
        grouped[item["category_id"] - 1].append(item)
    found = {}
    for position, items in grouped.items():
        objects = np.zeros(images)
        for item in items:
            objects[item["image_id"] - 1] = len(item["gtIgnore"]) - sum(item["gtIgnore"])
        if not objects.any():
            continue
        order = np.argsort([-s for item in items for s in item["dtScores"]], kind="stable")
        owners = [item["image_id"] - 1 for item in items for _ in item["dtScores"]]
        matched, ignored = (
            np.hstack([np.reshape(item[key], (10, -1)) > 0 for item in items])[:, order]
            for key in ("dtMatches", "dtIgnore")
        )
        owned = np.array(owners, dtype=int)[order]
        found[position] = ClassMatches(objects, owned, matched & ~ignored, ignored)
    return found


def weighted_ap(matches: ClassMatches, weights: np.ndarray) -> np.ndarray:
    """A class's AP in points for each row of ``weights``; NaN where no object is drawn."""
    parts = 1 + len(weights) * len(matches.images) // _MOST_ELEMENTS
    return np.concatenate([_ap(matches, part) for part in np.array_split(weights, parts)])


def _ap(matches: ClassMatches, weights: np.ndarray) -> np.ndarray:
    objects = weights @ matches.objects
    counts = weights[:, matches.images]  # (resamples, detections)
    seen = counts.cumsum(1)
    total = np.zeros(len(weights))
    for true, ignored in zip(matches.true, matches.ignored, strict=True):
        # Precision peaks at true detections, so only those places are needed.
        hits, skips = np.flatnonzero(true), np.flatnonzero(ignored)
        found = counts[:, hits].cumsum(1)
        skipped = np.pad(counts[:, skips].cumsum(1), [(0, 0), (1, 0)])
        judged = seen[:, hits] - skipped[:, np.searchsorted(skips, hits)]
        precision = np.maximum.accumulate((found / np.maximum(judged, 1))[:, ::-1], 1)[:, ::-1]
        reached = np.searchsorted(_RECALLS, found / np.maximum(objects, 1)[:, None], "right")
        total += (precision * np.diff(reached, axis=1, prepend=0)).sum(1)
    return np.where(objects > 0, 100 * total / (len(_RECALLS) * len(matches.true)), np.nan)


def write_evaluated(folder: Path, data_root: str, image_ids: list[Id]) -> None:
    """Save what a run was scored on, so that its detections can be used again."""
    content = {"format_version": _VERSION, "data_root": data_root, "image_ids": image_ids}
    write_json(folder / _EVALUATED, content)


class Detections(Predictions):
    """Scores runs by their detections, against the validation annotations."""

    def __init__(self, run: Run, data_root: StrPath | None) -> None:
        super().__init__(run, data_root)
        folder, val = run.folder, run.record.annotations["val"]
        content = read_json(folder / _EVALUATED)
        if not isinstance(content, dict) or not isinstance(content.get("image_ids"), list):
            raise UserError(f"{folder / _EVALUATED} is damaged: it lists no images.")
        check_format_version(content, _VERSION, folder / _EVALUATED)
        self._root = root = Path(data_root or str(content.get("data_root"))).expanduser()
        file, self._image_folder = root / str(val.file), root / str(val.image_folder)
        if not file.is_file():
            raise UserError(f"{folder} was scored on {file}, which is not there. Pass --data-root.")
        if sha256_of(file) != val.sha256:
            raise UserError(
                f"{file} is not the file that {folder} was scored on: its hash differs."
            )
        self._reading = Reading.of_settings(run.record.settings)
        truth = read_annotations(file, masks=False, reading=self._reading)
        self._truth = with_found_images(truth, self._image_folder)
        self._ids: list[Id] = sorted(content["image_ids"], key=in_order)  # as matches number them
        self._limit = _rules(run)[1]
        self.images, self.classes = len(self._ids), list(truth.categories)

    def data_folder(self) -> Path:
        return self._root

    def scored_among(self, listed: list[Path]) -> list[int]:
        positions = {image["id"]: at for at, image in enumerate(self._truth.images)}
        return [positions[key] for key in self._ids]

    def file_of(self, run: Run, metric: str) -> Path:
        return run.folder / f"{PREDICTIONS}.{IOU_TYPES[metric]}.json"

    def score(self, run: Run, metric: str, weights: np.ndarray) -> Resampled:
        return self._score(self._read(run, metric), metric, weights)

    def trivial_guess(self, metric: str, weights: np.ndarray) -> TrivialGuess:
        """Put each class's median box into every image, and fill it as the mask.

        Rare classes get none, since the median of a few boxes would be one of those very boxes.
        """
        images, boxes = self._truth.images_by_id, defaultdict(list)
        for item in self._truth.annotations:
            image = images[item["image_id"]]
            boxes[item["category_id"]].append(np.divide(item["bbox"], _sides(image)))
        common = [key for key, own in boxes.items() if len(own) >= _FEWEST_BOXES]
        guesses = []
        for category in sorted(common, key=lambda key: -len(boxes[key]))[:_GUESSED_CLASSES]:
            usual = np.median(boxes[category], axis=0)
            for key in self._ids:
                x, y, width, height = box = (usual * _sides(images[key])).tolist()
                outline = [x, y, x + width, y, x + width, y + height, x, y + height]
                shape = {"bbox": box, "segmentation": [outline]}
                guesses.append({"image_id": key, "category_id": category, "score": 1.0, **shape})
        scores = self._score(guesses, metric, weights).mean
        return TrivialGuess("guessing the same boxes in every image", scores)

    def best_threshold(self, run: Run) -> float:
        metric = run.condition.task.ranked_by
        found = self._read(run, metric)
        return at_best_threshold("", found, self._matches(found, metric), self.images).threshold

    def galleries(self, runs: list[tuple[str, Run]]) -> list[Gallery]:
        metric, models = self._first.condition.task.ranked_by, []
        for title, run in runs:
            found = self._read(run, metric)
            matches = self._matches(found, metric)
            models.append(at_best_threshold(title, found, matches, self.images))
        painter = Painter(self._truth, self._image_folder, self._reading.pixel_range)
        return make_galleries(painter, self._ids, models, masks=IOU_TYPES[metric] == "segm")

    def error_table(self, title: str, runs: list[tuple[str, Run]]) -> Table:
        rows = []
        for name, run in runs:
            boxes = self._read(run, "bbox_ap")
            ap50, gains = error_gains(self._truth, boxes, self._ids, self._limit)
            recorded = run.record.metrics["bbox_ap50"] or 0
            if abs(ap50 - recorded) > 1e-4:
                path = self.file_of(run, "bbox_ap")
                raise UserError(f"{path} scores {ap50:.4f}, but {run.path} says {recorded:.4f}.")
            rows.append([name, f"{ap50:.1f}", *(f"{gain:.1f}" for gain in gains.values())])
        groups = [("", ["Box AP50"]), ("Gain without errors of this kind", list(gains))]
        return Table(title, ["Run"], groups, [("", rows)], _ERROR_NOTES)

    def _matches(self, found: list[Record], metric: str) -> list[Record]:
        return coco_matches(self._truth, found, IOU_TYPES[metric], self._ids, self._limit)

    def _score(self, found: list[Record], metric: str, weights: np.ndarray) -> Resampled:
        scores = np.full((len(weights), len(self.classes)), np.nan)
        labelled = np.zeros((self.images, len(self.classes)))
        for position, of_class in by_class(self._matches(found, metric), self.images).items():
            scores[:, position] = weighted_ap(of_class, weights)
            labelled[:, position] = of_class.objects
        return Resampled.over_classes(scores, labelled)

    def _read(self, run: Run, metric: str) -> list[Record]:
        if _rules(run) != _rules(self._first):
            raise UserError(
                f"{self._first.path} and {run.path} read their annotations differently, or had "
                "different limits of detections."
            )
        path = self.file_of(run, metric)
        found = read_predictions(path, self._truth, masks=IOU_TYPES[metric] == "segm")
        if not {item["image_id"] for item in found} <= {*self._ids}:
            raise UserError(f"{path} has detections on images that were not scored.")
        return found


def _sides(image: Record) -> list[int]:
    """What each number of a box is a share of."""
    return [image["width"], image["height"]] * 2


def _rules(run: Run) -> tuple[Reading, int]:
    """How a run read its annotations, and its limit of detections."""
    settings = run.record.settings
    reading = replace(Reading.of_settings(settings), pixel_range=None)
    return reading, settings.get("val_evaluator.max_detections", MAX_DETECTIONS)


class DetectionTask(Task):
    def complete(self, record: RunRecord) -> RunRecord:
        tuned = record.protocol.endswith("finetune") if record.tuned is None else record.tuned
        if record.training.frozen_stages is not None:  # releases wrote what the protocol asks for
            tuned = record.training.frozen_stages < _ALL_FROZEN
        neck = record.neck or record.settings.get("model.neck.type")
        if _may_have_pooled_wrongly(record):
            warnings = [*record.training.warnings, _WRONG_POOLING]
            record = replace(record, training=replace(record.training, warnings=warnings))
        return replace(record, tuned=tuned, neck=neck)


_WRONG_POOLING = (
    "Its scores may be wrong, so train it again. It ran on a GPU with mmcv's compiled RoIAlign, "
    "which misreads the channels-last maps that this backbone or neck can give"
)


def _may_have_pooled_wrongly(record: RunRecord) -> bool:
    """Whether an earlier release may have given channels-last maps to mmcv's RoIAlign."""
    if record.hardware.get("operators") != "mmcv" or not record.hardware.get("gpu"):
        return False
    has_channel_norm = record.settings.get("model.neck.norm_cfg.type") == "ChannelNorm"
    return has_channel_norm or record.backbone.arch.get("family") in ("timm", "transformers")


_SMALL_DETECTOR = GapShift(  # measured for frozen backbones with masks
    points=4,
    evidence=(
        "This detector is small. On two public sets, more steps, more width or another learning "
        "rate moved gaps between pretrained backbones by up to 4 points of mask AP, and reversed "
        "one verdict (docs/reference-results.md)."
    ),
)
MASKS = DetectionTask(
    name="masks",
    title="with Mask R-CNN",
    metrics=(
        Metric("bbox_ap", "Box AP", margin=1),
        Metric("bbox_ap50", "Box AP50"),
        Metric("bbox_ap75", "Box AP75"),
        Metric("mask_ap", "Mask AP", margin=1),
        Metric("mask_ap50", "Mask AP50"),
        Metric("mask_ap75", "Mask AP75"),
        *(Metric(f"bbox_ap_{size}", f"Box AP, {size}") for size in _SIZES),
        *(Metric(f"mask_ap_{size}", f"Mask AP, {size}") for size in _SIZES),
        Metric(
            "cityscapes_mask_ap", "Official mask AP", note="Box AP and mask AP are in COCO's style."
        ),
    ),
    ranked_by="mask_ap",
    predictions=Detections,
    shown=("bbox_ap", "mask_ap", "cityscapes_mask_ap"),
    resampled=("bbox_ap", "mask_ap"),
    required=("bbox_ap50", "mask_ap50"),
    by_size=tuple(f"mask_ap_{size}" for size in _SIZES),
    plain_names={
        "loco_coco_frozen": "COCO",
        "loco_cityscapes_frozen": "Cityscapes",
        "loco_coco_10k_finetune": "COCO-10K",
        "loco_coco_1k_finetune": "COCO-1K",
        "loco_coco_10k_frozen": "COCO-10K frozen",
        "loco_coco_1k_frozen": "COCO-1K frozen",
        "SimpleFeaturePyramid": "simple pyramid",
        "GatedPyramid": "gated pyramid",
    },
    other_necks="The necks differ too: a plain ViT has a pyramid of its own in place of the FPN.",
    gap_shifts={
        "loco_rank_cpu_masks": _SMALL_DETECTOR,
        "loco_rank_cpu_boxes": _SMALL_DETECTOR,
        "loco_rank_cpu_masks_finetune": _SMALL_DETECTOR,
        "loco_rank_cpu_boxes_finetune": _SMALL_DETECTOR,
    },
    paper=(paper.TABLE_2, paper.TABLE_3),
    loss_logs="*/vis_data/scalars.json",
    run_noise="the detector's training",
)
BOXES = replace(
    MASKS,
    name="boxes",
    title="with Faster R-CNN",
    ranked_by="bbox_ap",
    shown=("bbox_ap",),
    resampled=("bbox_ap",),
    required=("bbox_ap50",),
    by_size=tuple(f"bbox_ap_{size}" for size in _SIZES),
    benchmark_suffix=" boxes",
    paper=(),
)
