"""The evaluator that the configs name."""

import tempfile
from pathlib import Path
from typing import Any

from mmdet.evaluation import CocoMetric
from mmdet.registry import METRICS
from mmengine.logging import MMLogger

from locodet._json_files import read_json, write_json
from locodet.data._annotations import read_annotations
from locodet.detection._scoring import score


@METRICS.register_module()
class ExactCocoMetric(CocoMetric):
    """mmdet's predictions, scored without rounding and on the images that were evaluated.

    The stock metric rounds to a tenth of a point, returns nothing when there are no detections,
    and counts the objects of images that the data loader left out as missed.
    """

    def __init__(self, ann_file: str, outfile_prefix: str | None = None) -> None:
        super().__init__(metric=["bbox", "segm"], outfile_prefix=outfile_prefix, prefix="coco")
        self.truth = read_annotations(Path(ann_file))
        self._coco_api = self.truth  # with this set, process() asks for no ground truth
        self.scores: dict[str, Any] | None = None  # of the latest evaluation

    def compute_metrics(self, results: list[tuple[dict, dict]]) -> dict[str, float]:
        outputs = [output for _, output in results]
        image_ids = [output["img_id"] for output in outputs]
        if not any(len(output["labels"]) for output in outputs):
            MMLogger.get_current_instance().warning("The detector found nothing, so AP is 0.")
        self.cat_ids = self.truth.category_ids(self.dataset_meta["classes"])
        with tempfile.TemporaryDirectory() as folder:
            files = self.results2json(outputs, f"{folder}/predictions")
            predictions = {kind: read_json(Path(files[kind])) for kind in self.metrics}

        metrics, per_class = {}, {}
        for kind, prefix in (("bbox", "bbox"), ("segm", "mask")):
            if self.outfile_prefix:
                write_json(Path(f"{self.outfile_prefix}.{kind}.json"), predictions[kind])
            summary, by_class = score(self.truth, predictions[kind], kind, image_ids)
            metrics.update({f"{prefix}_{name}": value for name, value in summary.items()})
            per_class[f"{prefix}_ap"] = by_class
        self.scores = {"metrics": metrics, "per_class": per_class}
        return {name: value for name, value in metrics.items() if value is not None}
