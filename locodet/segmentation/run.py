"""``loco segment``: a linear probe for semantic segmentation as an evaluation."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from locodet.backbones.store import FeatureStore
from locodet.common.backbone_request import BackboneRequest
from locodet.common.errors import RunError, UserError, counted
from locodet.common.files import StrPath
from locodet.common.processes.cores import sharing_cores
from locodet.common.processes.distributed import on_first
from locodet.convert.any_backbone import OpenedBackbone
from locodet.data.checks.label_maps import check_semantic_data
from locodet.data.label_maps import find_semantic_data, has_label_maps
from locodet.data.reading import Reading
from locodet.results.records.record import Training
from locodet.runs.contract import CheckedData, Choice, Outcome, Probe, Setup
from locodet.runs.life import run
from locodet.runs.request import RunRequest, register_evaluation
from locodet.runs.trial import Trial
from locodet.scoring.semantic import semantic_scores
from locodet.segmentation.features import PatchFeatures, build_head
from locodet.segmentation.linear import train_linear
from locodet.segmentation.prediction import predict_all
from locodet.segmentation.protocols import INCIDENTAL, PROTOCOLS, Linear, Settings
from locodet.segmentation.quick import train_quick, training_sample
from locodet.tasks.segmentation import SEMANTIC, write_areas

_USUAL_ASPECT = 1.5  # of a photo, for the size that its features may take


def segment(
    protocol: str,
    *,
    backbone: StrPath,
    data_root: StrPath,
    work_dir: StrPath | None = None,
    seed: int = 0,
    resume: bool = False,
    processes: int | None = None,
    arch: str | None = None,
    layer: int | None = None,
    settings: Mapping[str, Any] | None = None,
    reading: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Train a linear probe for semantic segmentation, and return its ``result.json``.

    ``protocol`` is ``"linear"`` or ``"quick"``, and ``settings`` overrides its values. ``reading``
    has the options for reading data. The rest is as in ``locodet.detection.train``.
    """
    request = RunRequest(
        evaluation=Segmentation.name,
        protocol=protocol,
        backbone=BackboneRequest.of(backbone, arch, layer),
        data_root=os.fspath(data_root),
        work_dir=None if work_dir is None else os.fspath(work_dir),
        seed=seed,
        options={"reading": reading, **(settings or {})},
        processes=processes,
    )
    return run(request, resume)


@register_evaluation
class Segmentation(Probe):
    name = "segment"
    checkpoint_format = "loco-segmentation-checkpoint"
    task, protocols, incidental = SEMANTIC, PROTOCOLS, INCIDENTAL
    settings: Settings

    def __init__(self, request: RunRequest) -> None:
        super().__init__(request)
        self.is_parallel = isinstance(self.settings, Linear)

    @classmethod
    def choose_protocol(cls, root: Path, reading: Reading, gpus: int) -> Choice | None:
        if not has_label_maps(root):
            return None
        task = "semantic segmentation, because the labels are maps of classes"
        if gpus:
            return Choice("segment:linear", task, f"this machine has {counted(gpus, 'GPU')}")
        return Choice("segment:quick", task, "this machine has no GPU")

    def check_processes(self, processes: int) -> None:
        super().check_processes(processes)
        if self.settings.batch_size % processes:
            raise UserError(
                f"The batch of {self.settings.batch_size} cannot be split evenly over {processes} "
                "processes. It is part of the protocol, so change their number."
            )

    def check_data(self) -> CheckedData:
        data = find_semantic_data(self.root, self.reading)
        checked = check_semantic_data(data, self.root, self.reading)
        return CheckedData(
            name=self.root.resolve().name,
            annotations=checked.described,
            classes=data.classes,
            pixel_range=checked.pixel_range,
        )

    def set_up(self, backbone: OpenedBackbone, file: Path, seed: int, folder: Path) -> Setup:
        if isinstance(self.settings, Linear):
            pixels = self.settings.batch_size * self.settings.crop**2
        else:
            pixels = 4 * self.settings.most_patches
        return replace(super().set_up(backbone, file, seed, folder), batch_pixels=pixels)

    @classmethod
    def train_and_score(cls, trial: Trial) -> Outcome:
        settings = cls.settings_of(trial)
        data = find_semantic_data(trial.data_root, trial.reading)
        train, val = data.splits["train"], data.splits["val"]
        store: FeatureStore | str
        with sharing_cores() as fit_threads:
            features = PatchFeatures(trial, fit_threads)
            head = build_head(features.channels, len(data.classes), trial.seed).to(features.device)
            try:
                if isinstance(settings, Linear):
                    store, images = "no crop comes twice", len(train.images)
                    train_linear(trial, settings, features, train, head)
                else:
                    store = "it is turned off"
                    images = len(training_sample(len(train.images), settings))
                    if settings.store:
                        pixels = (images + len(val.images)) * _USUAL_ASPECT * settings.short_side**2
                        store = features.use_store(pixels)
                    train_quick(trial, settings, features, train, head)
                areas = predict_all(trial, settings, features, head, val)
            except torch.OutOfMemoryError as error:
                raise RunError("The batch does not fit on the GPU. Use more processes.") from error
        if not areas.true.any():
            raise UserError("Every pixel of the validation images is ignored.")
        on_first(lambda: write_areas(trial.folder, areas))
        metrics, ious = semantic_scores(areas, data.classes)
        training = Training(
            steps=settings.steps,
            batch_size=settings.batch_size,
            store=store if isinstance(store, str) else store.counts(),
            images_trained_on=images,
            images_evaluated=len(val.images),
        )
        return Outcome(
            metrics=metrics, per_class={"miou": ious}, training=training, photos=val.images
        )
