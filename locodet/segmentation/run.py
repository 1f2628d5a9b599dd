"""``loco segment``: a linear probe for semantic segmentation as an evaluation."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from locodet.backbones.store import FeatureStore
from locodet.common.backbone_request import BackboneRequest, Layer
from locodet.common.errors import RunError, UserError, counted
from locodet.common.files import StrPath
from locodet.common.plain_data import as_plain
from locodet.common.processes.cores import sharing_cores
from locodet.common.processes.devices import select_device
from locodet.common.processes.distributed import on_first
from locodet.convert.any_backbone import OpenedBackbone
from locodet.data.checks.label_maps import check_semantic_data
from locodet.data.images.decoding import read_header
from locodet.data.label_maps import SemanticData, find_semantic_data, has_label_maps
from locodet.data.reading import Reading
from locodet.data.tiling import Tiling
from locodet.results.records.record import Training
from locodet.runs.contract import CheckedData, Choice, Outcome, Probe, Setup
from locodet.runs.life import run
from locodet.runs.model import SavedRun, TrainedModel
from locodet.runs.request import RunRequest, register_evaluation
from locodet.runs.trial import Trial
from locodet.scoring.semantic import Areas, semantic_scores
from locodet.segmentation.baselines import baseline_scores
from locodet.segmentation.features import PatchFeatures, build_head
from locodet.segmentation.linear import train_linear
from locodet.segmentation.model import TrainedProbe
from locodet.segmentation.pixels import CELL, PixelHead, fit_pixels, pixel_logits, sample_cells
from locodet.segmentation.prediction import patch_logits, predict_all, time_probe
from locodet.segmentation.protocols import INCIDENTAL, PROTOCOLS, Linear, Quick, RankCpu, Settings
from locodet.segmentation.quick import train_quick, training_sample
from locodet.segmentation.regions import Regions
from locodet.tasks.segmentation import PIXELS, SEMANTIC, write_areas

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
    layer: Layer | None = None,
    settings: Mapping[str, Any] | None = None,
    reading: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Train a linear probe for semantic segmentation, and return its ``result.json``.

    ``protocol`` is "rank_cpu", "rank_gpu", "linear" or "quick", and ``settings`` overrides its
    values. ``reading`` has the options for reading data. The rest is as in
    ``locodet.detection.train``.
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
        self.is_parallel = not isinstance(self.settings, Quick)
        self.reads_four_depths = isinstance(self.settings, RankCpu)

    @classmethod
    def choose_protocol(cls, root: Path, reading: Reading, gpus: int) -> Choice | None:
        if not has_label_maps(root):
            return None
        task = "semantic segmentation, because the labels are maps of classes"
        if gpus:
            reason = f"this machine has {counted(gpus, 'GPU')}"
            return Choice("segment:rank_gpu", task, reason, ("segment:linear", "segment:quick"))
        reason = "this machine has no GPU"
        return Choice("segment:rank_cpu", task, reason, ("segment:quick", "segment:linear"))

    @classmethod
    def load_model(cls, run: SavedRun) -> TrainedModel:
        return TrainedProbe(run)

    def check_processes(self, processes: int) -> None:
        super().check_processes(processes)
        if isinstance(self.settings, Linear) and self.settings.batch_size % processes:
            raise UserError(
                f"The batch of {self.settings.batch_size} cannot be split evenly over {processes} "
                "processes. It is part of the protocol, so change their number."
            )

    def check_data(self) -> CheckedData:
        data = find_semantic_data(self.root, self.reading)
        checked = check_semantic_data(data, self.root, self.reading)
        described = CheckedData(
            name=self.root.resolve().name,
            annotations=checked.described,
            classes=data.classes,
            pixel_range=checked.pixel_range,
        )
        regions = Regions(data.splits["train"])
        if not isinstance(self.settings, RankCpu):
            cautions = regions.cautions(self.protocol, self.settings)
            return replace(described, cautions=cautions)
        self._tiling, choices = regions.choose_scale(self.settings, data.splits["val"])
        cautions = regions.cautions(self.protocol, self.settings, self._tiling)
        return replace(described, choices=choices, cautions=cautions)

    def set_up(self, backbone: OpenedBackbone, file: Path, seed: int, folder: Path) -> Setup:
        setup, settings = super().set_up(backbone, file, seed, folder), self.settings
        if isinstance(settings, Linear):
            return replace(setup, batch_pixels=settings.batch_size * settings.crop**2)
        if isinstance(settings, Quick):
            return replace(setup, batch_pixels=4 * settings.most_patches)
        scale = {f"scale.{name}": value for name, value in as_plain(self._tiling).items()}
        channels = sum(backbone.backbone.architecture.channels)
        train, val = (self.data.annotations[role].images for role in ("train", "val"))
        return replace(
            setup,
            task=PIXELS,
            backbone_pixels=(min(train, settings.train_images) + val) * settings.tile**2,
            other_work=settings.steps
            * settings.cells
            * channels
            * max(60, 2 * len(self.data.classes)),
            settings={**setup.settings, **scale},
            config={**setup.config, "tiling": as_plain(self._tiling)},
            batch_pixels=settings.cells * channels // 250,
        )

    @classmethod
    def train_and_score(cls, trial: Trial) -> Outcome:
        settings = cls.settings_of(trial)
        data = find_semantic_data(trial.data_root, trial.reading)
        train = _train_on_pixels if isinstance(settings, RankCpu) else _train_on_patches
        with sharing_cores() as fit_threads:
            try:
                areas, training = train(trial, settings, data, fit_threads)
            except torch.OutOfMemoryError as error:
                raise RunError("The batch does not fit on the GPU. Use more processes.") from error
        if not areas.true.any():
            raise UserError("Every pixel of the validation images is ignored.")
        on_first(trial.keep_backbone)
        on_first(lambda: write_areas(trial.folder, areas))
        metrics, ious = semantic_scores(areas, data.classes)
        pixels = dict(zip(ious, areas.true.sum(0), strict=True))
        labelled = {name: iou if pixels[name] else None for name, iou in ious.items()}
        per_class = {"miou": ious, "miou_present": labelled}
        if isinstance(settings, RankCpu):
            metrics.update(baseline_scores(data, settings, trial.reading.pixel_range))
        photos = data.splits["val"].images
        training = replace(training, images_evaluated=len(photos))
        return Outcome(metrics=metrics, per_class=per_class, training=training, photos=photos)


def _train_on_patches(
    trial: Trial, settings: Linear | Quick, data: SemanticData, fit_threads: Callable[[], None]
) -> tuple[Areas, Training]:
    """Train a head on patches, and count its pixels on each validation image."""
    train, val = data.splits["train"], data.splits["val"]
    features = PatchFeatures(trial.frozen_backbone(select_device()), trial.warn, fit_threads)
    head = build_head(features.channels, len(data.classes), trial.seed).to(features.device)
    store: FeatureStore | str
    if isinstance(settings, Linear):
        store, images = "no crop comes twice", len(train.images)
        train_linear(trial, settings, features, train, head)
    else:
        store, images = "it is turned off", len(training_sample(len(train.images), settings))
        if settings.store:
            pixels = (images + len(val.images)) * _USUAL_ASPECT * settings.short_side**2
            store = features.use_store(pixels)
        train_quick(trial, settings, features, train, head)
    logits_of = partial(patch_logits, settings=settings, features=features, head=head)
    return predict_all(trial, logits_of, val), Training(
        steps=settings.steps,
        batch_size=settings.batch_size,
        store=store if isinstance(store, str) else store.counts(),
        images_trained_on=images,
        seconds_per_image=time_probe(trial, logits_of, val, store),
    )


def _train_on_pixels(
    trial: Trial, settings: RankCpu, data: SemanticData, fit_threads: Callable[[], None]
) -> tuple[Areas, Training]:
    """Do the same for a head on cells of pixels. A resumed run has been fitted already."""
    train, val, tiling = data.splits["train"], data.splits["val"], Tiling(**trial.config["tiling"])
    features = PatchFeatures(trial.frozen_backbone(select_device()), trial.warn, fit_threads, CELL)
    head = PixelHead(features.widths, features.strides, len(data.classes)).to(features.device)
    images = min(len(train.images), settings.train_images)
    store: FeatureStore | str = "it is turned off"
    if settings.store:
        views = tiling.views(*read_header(val.images[0])[:2])
        store = features.use_store(
            (images + len(val.images)) * sum(math.prod(v.size) for v in views)
        )
    if trial.resumed:
        saved = trial.load()
        head.load_state_dict(saved["head"])
        losses = saved["losses"]
    else:
        cells = sample_cells(trial, settings, tiling, features, head, train)
        losses = fit_pixels(trial, settings, cells, head)
        on_first(lambda: trial.save(losses, {"head": head.state_dict()}))
    if (
        min(losses[: len(losses) * 2 // 3 + 1]) > 1.01 * min(losses)
        and len(losses) >= settings.steps
    ):
        trial.warn(f"The probe's loss was still falling after {settings.steps} steps. Raise them.")
    logits_of = partial(pixel_logits, tiling=tiling, features=features, head=head)
    return predict_all(trial, logits_of, val), Training(
        steps=len(losses),
        store=store if isinstance(store, str) else store.counts(),
        images_trained_on=images,
        seconds_per_image=time_probe(trial, logits_of, val, store),
    )
