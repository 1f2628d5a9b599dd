"""The task of classification. Its runs pool with the single files that ``loco probe`` writes."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from locodet.common.errors import UserError
from locodet.common.files import StrPath, check_format_version
from locodet.common.json_files import digest
from locodet.common.plain_data import from_plain
from locodet.data.images.files import ImageList
from locodet.results.records.predictions import ImageScores, TrivialGuess, commonest_class_guess
from locodet.results.records.record import RecordedBackbone, RunRecord
from locodet.results.records.result import readable_backbone
from locodet.results.records.runs import Run, usage_of
from locodet.results.records.tasks import Metric, Task
from locodet.tasks import paper

PAPER_PROTOCOL = "probe"  # as records and tables call the paper's linear probe


class ClassifiedImages(ImageScores):
    def __init__(self, run: Run, data_root: StrPath | None) -> None:
        if not run.record.per_class:
            raise UserError(
                f"{run.folder} holds probe records, which have no predictions. Compare those with "
                "`loco table --baseline`."
            )
        super().__init__(run, data_root)

    def scored_among(self, listed: list[Path]) -> list[int]:
        readable = list(range(len(listed)))
        if len(listed) > self.images:  # the probe left out those that it could not read
            files = ImageList(listed)
            readable = [at for at in readable if files.read(at) is not None]
        return [readable[at] for at in super().scored_among([listed[at] for at in readable])]

    def trivial_guess(self, metric: str, weights: np.ndarray) -> TrivialGuess:
        labelled = self._read(self._first, metric)[1]
        scores = 100 * weights @ labelled[:, labelled.sum(0).argmax()] / weights.sum(1)
        return commonest_class_guess(scores, scores[0] / 100, "images")


class ClassificationTask(Task):
    """A backbone with no ``image_size`` is a checkpoint of ours, probed at its views' size."""

    def identify(self, backbone: RecordedBackbone) -> str:
        pretraining, size = backbone.pretraining, backbone.image_size
        if pretraining and size is None:
            if backbone.is_random:  # with the label of the architecture, its size is all it has
                return digest([pretraining.recipe["image_size"]])
            return replace(pretraining, step=None).identity()  # a single file lacks the step
        if backbone.is_random:
            return digest([size, backbone.arch])
        if pretraining:
            return digest([pretraining.identity(), [*usage_of(backbone), size]])
        return digest([backbone.sha256])

    def place(self, path: Path, record: RunRecord) -> Run:
        """Keep the labels' hash out of the condition, since the first release did not write it."""
        run, backbone = super().place(path, record), record.backbone
        train, val = record.annotations["train"], record.annotations["val"]
        hashes = (
            ("settings", record.settings_sha256),
            ("training data", train.image_fingerprint),
            ("validation data", val.image_fingerprint),
            ("classes", str(train.classes)),
        )
        run = replace(run, condition=replace(run.condition, hashes=hashes))
        if train.sha256 and val.sha256:
            run = replace(run, labels=digest([train.sha256, val.sha256]))
        if not backbone.is_random:
            at_view_size = backbone.image_size is None
            checkpoint = backbone.source_sha256 if at_view_size else backbone.sha256
            return replace(run, checkpoint=str(checkpoint))
        if backbone.pretraining:  # an untrained copy of a checkpoint, drawn from its seed
            return replace(run, seeds=run.seeds._replace(pretraining=backbone.pretraining.seed))
        return run

    def read_file(self, content: dict[str, Any], path: Path) -> RunRecord:
        check_format_version(content, 1, path)
        if not content["metrics"]:
            raise ValueError("it has no accuracy")
        settings = {k: v for k, v in content["settings"].items() if k not in ("seed", "workers")}
        if "pixel_range" in settings:
            settings["reading.pixel_range"] = settings.pop("pixel_range")
        annotations = {}
        for role in ("train", "val"):
            facts = content["data"][role]
            annotations[role] = {
                **facts,
                "image_folder": facts.get("folder"),
                "sha256": facts.get("labels_sha256", ""),
                "image_fingerprint": facts["fingerprint"],
                "classes": content["classes"],
            }
        backbone = content.get("backbone")
        if backbone is None:
            epochs, sha256 = content["pretrain_epochs"], content["checkpoint_sha256"]
            backbone = {"sha256": sha256}
            backbone["source_sha256"] = None if content["method"] == "random" else sha256
            recipe, data = content["recipe"], content["pretraining_data"]
            backbone["pretraining"] = {"recipe": recipe, "data": data, "epoch": epochs}
        record = {**content, "protocol": PAPER_PROTOCOL, "split": "full", "classes": []}
        record.update(backbone=readable_backbone(backbone), annotations=annotations, fingerprint="")
        record.update(settings=settings, settings_sha256=digest(settings))
        return from_plain(RunRecord, {**record, "training": {"warnings": content["warnings"]}})


CLASSIFICATION = ClassificationTask(
    name="classification",
    title="accuracy",
    metrics=(
        Metric("linear_top1", "Linear top-1", margin=1),
        Metric("linear_top5", "Linear top-5"),
        Metric("knn_top1", "kNN top-1", seeded=False),
    ),
    ranked_by="linear_top1",
    predictions=ClassifiedImages,
    shown=("linear_top1", "knn_top1"),
    benchmark_suffix=" probe",
    paper=(paper.TABLE_1, paper.TABLE_4, paper.TABLE_5, paper.TABLE_7),
    file_format="loco-probe",
    run_seed="with probe seed",
    usual_run_seed=0,
    names_pretraining_seed=True,
)
