"""The part of a run that every process takes: train under the guards, evaluate and record."""

import time
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import torch

from locodet.backbones.file import read_backbone
from locodet.backbones.store import FeatureStore
from locodet.common.errors import RunError, UserError
from locodet.common.processes.cores import sharing_cores
from locodet.common.processes.devices import select_device
from locodet.common.processes.distributed import from_all, on_first, processes
from locodet.common.processes.environment import hardware, versions
from locodet.convert.profiling import profile_backbone
from locodet.data.label_maps import SemanticData, find_semantic_data
from locodet.results.records.areas import write_areas
from locodet.results.records.result import CHECKPOINT, write_result
from locodet.scoring.semantic import Areas, semantic_scores
from locodet.segmentation.features import PatchFeatures
from locodet.segmentation.head import build_head
from locodet.segmentation.job import Job
from locodet.segmentation.linear import train_linear
from locodet.segmentation.prediction import predict_all
from locodet.segmentation.protocols import Linear
from locodet.segmentation.quick import train_quick, training_sample

_USUAL_ASPECT = 1.5  # of a photo, for the size that its features may take


def train_and_record(job: Job) -> None:
    with sharing_cores() as fit_threads:
        backbone = read_backbone(Path(job.backbone_file))
        data = find_semantic_data(Path(job.data_root), job.reading)
        areas, training = _train(job, data, PatchFeatures(backbone, select_device(), fit_threads))
    on_first(lambda: _write_record(job, data, areas, training))


def _train(job: Job, data: SemanticData, features: PatchFeatures) -> tuple[Areas, dict[str, Any]]:
    """The validation images' counts, and the record's ``training``."""
    started, settings = time.monotonic(), job.settings
    train, val = data.splits["train"], data.splits["val"]
    features.require_unchanged("Before the first step")
    head = build_head(features.channels, len(data.classes), job.seed).to(features.device)
    resumed = on_first((job.folder / CHECKPOINT).exists)
    store: FeatureStore | str
    try:
        if isinstance(settings, Linear):
            store, images = "no crop comes twice", len(train.images)
            train_linear(job, settings, features, train, head)
        else:
            store, images = "it is turned off", len(training_sample(len(train.images), settings))
            if settings.store:
                pixels = (images + len(val.images)) * _USUAL_ASPECT * settings.short_side**2
                store = features.use_store(pixels)
            train_quick(job, settings, features, train, head)
        areas = predict_all(job, features, head, val)
    except torch.OutOfMemoryError as error:
        raise RunError("The batch does not fit on the GPU. Use more processes.") from error
    features.require_unchanged("After training")
    return areas, {
        "steps": settings.steps,
        "batch_size": settings.batch_size,
        "processes": processes(),
        "store": store if isinstance(store, str) else store.counts(),
        "warnings": from_all(features.warnings),  # by now, every process has passed its guards
        "images_trained_on": images,
        "images_evaluated": len(val.images),
        "resumed": resumed,
        "seconds": round(time.monotonic() - started, 1),
        "finished_at": datetime.now(timezone.utc).isoformat(timespec="seconds"),
    }


def _write_record(job: Job, data: SemanticData, areas: Areas, training: dict[str, Any]) -> None:
    """Write what the report needs, and then ``result.json``, which marks the run as finished."""
    if not areas.true.any():
        raise UserError("Every pixel of the validation images is ignored.")
    write_areas(job.folder, areas)
    scores = semantic_scores(areas, job.record["classes"])
    measured = {**scores, "training": training, "versions": versions(), "hardware": hardware()}
    images, pixel_range = data.splits["val"].images, job.reading.pixel_range
    cost = profile_backbone(Path(job.backbone_file), images, pixel_range, job.folder)
    write_result(job.folder, {**job.record, **cost, **measured})
