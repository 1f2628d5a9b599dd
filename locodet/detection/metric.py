"""The evaluator that the configs name."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mmdet.evaluation import CocoMetric
from mmdet.registry import METRICS
from mmengine.logging import MMLogger

from locodet.common.json_files import write_detections
from locodet.common.processes.memory import no_collection
from locodet.data.annotations import Annotations
from locodet.data.checks.dataset import MAX_DETECTIONS
from locodet.data.compact import load_compact
from locodet.data.fields import Id, Record
from locodet.data.reading import Reading
from locodet.scoring.cityscapes import match_frame, official_scores
from locodet.scoring.coco import Scores, coco_matches, coco_scores, require_limit, require_scorer
from locodet.tasks.detection_pictures import at_best_threshold


@METRICS.register_module()
class ExactCocoMetric(CocoMetric):
    """mmdet's predictions, scored without rounding and on the images that were evaluated.

    The stock metric rounds to a tenth of a point, returns nothing when there are no detections,
    and counts the objects of images that the data loader left out as missed. With the folder of
    instanceIds files as ``cityscapes``, this one adds the official mask AP.
    """

    def __init__(
        self,
        ann_file: str,
        outfile_prefix: str | None = None,
        scorer: str = "hotcoco",
        cityscapes: str | None = None,
        masks: bool = True,
        reading: Mapping[str, Any] | None = None,
        max_detections: int = MAX_DETECTIONS,
    ) -> None:
        # "gpu" means through the process group, on any device. "cpu" needs a shared folder.
        super().__init__(
            metric=["bbox", "segm"] if masks else ["bbox"],
            outfile_prefix=outfile_prefix,
            collect_device="gpu",
            prefix="coco",
        )
        require_scorer(scorer)
        require_limit(max_detections)
        self._masks, self._max_detections = masks, max_detections
        self._compact = load_compact(Path(ann_file), Reading.of(reading))
        self._coco_api = self._compact  # with this set, process() asks for no ground truth
        self._images = {image["id"]: image for image in self._compact.outline.images}
        self._scorer, self._cityscapes = scorer, cityscapes
        self.evaluations = 0
        self.scores: Scores = {}  # of the latest evaluation, on the first process
        self._latest: tuple[list[Record], list[Id]] = [], []  # detections, and their images
        self.per_class: dict[str, Scores] = {}

    @functools.cached_property
    def truth(self) -> Annotations:
        """All the annotations, which only the process that scores needs."""
        return self._compact.expanded()

    def process(self, data_batch: Any, data_samples: list[dict[str, Any]]) -> None:
        super().process(data_batch, data_samples)
        if self._cityscapes:  # here, so that all processes share the work
            for _, output in self.results[-len(data_samples) :]:
                names = [self.dataset_meta["classes"][label] for label in output["labels"]]
                found = zip(names, output["scores"].tolist(), output["masks"], strict=True)
                image = self._images[output["img_id"]]
                output["matches"] = match_frame(image, Path(self._cityscapes), found)

    def evaluate(self, size: int) -> dict[str, float]:
        self.evaluations += 1
        return super().evaluate(size)

    @no_collection()
    def compute_metrics(self, results: list[tuple[dict, dict]]) -> dict[str, float]:
        outputs = [output for _, output in results]
        image_ids = [output["img_id"] for output in outputs]
        detections = self._detections(outputs)
        if not detections["bbox"]:
            MMLogger.get_current_instance().warning("The detector found nothing, so AP is 0.")
        self._latest, found = (detections[self.metrics[-1]], image_ids), {}
        for kind in self.metrics:
            prefix = "mask" if kind == "segm" else kind
            if self.outfile_prefix:
                write_detections(Path(f"{self.outfile_prefix}.{kind}.json"), detections[kind])
            found[prefix] = coco_scores(
                self.truth, detections[kind], kind, image_ids, self._scorer, self._max_detections
            )
        if self._cityscapes:
            found["cityscapes_mask"] = official_scores([o["matches"] for o in outputs])
        metrics = {
            f"{p}_{name}": v for p, (summary, _) in found.items() for name, v in summary.items()
        }
        self.per_class = {f"{prefix}_ap": by_class for prefix, (_, by_class) in found.items()}
        self.scores = metrics
        return {name: value for name, value in metrics.items() if value is not None}

    def best_threshold(self) -> float | None:
        """The score with the best F1 in the latest evaluation, on the first process."""
        detections, ids = self._latest
        if not detections:
            return None
        matches = coco_matches(self.truth, detections, self.metrics[-1], ids, self._max_detections)
        return at_best_threshold("", [], matches, len(ids)).threshold

    def _detections(self, outputs: list[dict[str, Any]]) -> dict[str, list[Record]]:
        """In COCO's results format. A class that the validation file does not list has no id."""
        ids = [self.truth.categories.get(name) for name in self.dataset_meta["classes"]]
        boxes, masks = [], []  # apart: pycocotools would judge a mask's size by a box beside it
        for output in outputs:
            places = output["bboxes"].astype(np.float64)
            places[:, 2:] -= places[:, :2]
            columns = (output["labels"].tolist(), output["scores"].tolist(), places.tolist())
            for index, (label, score, box) in enumerate(zip(*columns, strict=True)):
                if ids[label] is None:
                    continue
                both = {"image_id": output["img_id"], "category_id": ids[label], "score": score}
                boxes.append({**both, "bbox": box})
                if self._masks:
                    mask = output["masks"][index]
                    runs = {"size": mask["size"], "counts": mask["counts"].decode()}
                    masks.append({**both, "segmentation": runs})
        return {"bbox": boxes, "segm": masks}
