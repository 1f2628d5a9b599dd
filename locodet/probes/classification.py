"""Linear and kNN accuracy of a frozen encoder."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from locodet.common.errors import RunError, UserError, first_few
from locodet.common.files import StrPath, write_atomically
from locodet.common.json_files import digest
from locodet.common.processes.distributed import require_single_process
from locodet.common.progress import say
from locodet.common.settings import convert_fields, from_mapping
from locodet.data.images.files import fingerprint, shared_files
from locodet.data.images.pixel_range import range_for_training
from locodet.probes.classifiers import accuracy, fit_linear, knn_votes
from locodet.probes.encoders import FrozenEncoder, open_encoder
from locodet.probes.features import LabelledImages
from locodet.probes.labelled import read_splits
from locodet.results.records.tasks import CLASSIFICATION

_FORMAT = {"format": "loco-probe", "format_version": 1}


@dataclass(frozen=True, kw_only=True)
class _Settings:
    """The probe's settings. The linear probe's defaults are the paper's protocol."""

    epochs: int = 100
    learning_rate: float = 30.0
    batch_size: int = 256
    augment: bool = True  # random crops and flips; without them, features are computed only once
    k: int = 20  # neighbours that vote in kNN
    seed: int = 0
    workers: int = 0  # loader processes; `probe` starts from the encoder's number

    def __post_init__(self) -> None:
        convert_fields(self)
        for name in ("epochs", "learning_rate", "batch_size", "k"):
            if getattr(self, name) == 0:
                raise UserError(f"{name} must be above 0.")


def probe(
    checkpoint: StrPath,
    data: StrPath,
    *,
    out: StrPath | None = None,
    linear: bool = True,
    untrained: bool = False,
    settings: Mapping[str, Any] | None = None,
    arch: str | None = None,
    layer: int | None = None,
    pixel_range: Sequence[float] | None = None,
) -> dict[str, Any]:
    """Classify the held-out images in ``data`` from a frozen encoder's features.

    ``checkpoint`` is whatever ``load_backbone`` takes, with its ``arch`` and ``layer``.
    Returns a record whose ``metrics`` are accuracies in points, and writes it to ``out`` as JSON.
    ``untrained`` gives the baseline: the same network with random weights. ``pixel_range`` is as
    in ``pretrain.train``.
    """
    require_single_process("the probe")
    if out is not None:
        _require_writable(Path(out))
    encoder = open_encoder(checkpoint, untrained, arch, layer)
    chosen = from_mapping(_Settings, {"workers": encoder.workers, **(settings or {})})
    splits = dict(zip(("train", "val"), read_splits(Path(data)), strict=True))
    classes = splits["train"].classes
    if shared := shared_files(splits["val"].paths, splits["train"].paths):
        names = first_few([path.name for path in shared])
        say(f"Warning: {len(shared)} held-out images are also training images: {names}.")
    pixels = range_for_training(splits["train"].paths, pixel_range)
    images = {role: LabelledImages(split, encoder, pixels) for role, split in splits.items()}
    if encoder.is_untrained:
        encoder.estimate_norm_statistics(images["train"].random_batches(32, chosen.workers))
    metrics = _measure(encoder, images, len(classes), chosen, linear)

    warnings = list(encoder.provenance.get("backbone", {}).get("warnings", []))
    if absent := sorted({*range(len(classes))} - {*splits["val"].labels}):
        warnings.append(f"No held-out images of: {first_few([classes[i] for i in absent])}.")
    if linear and metrics["linear_top1"] < 0.9 * metrics["knn_top1"]:
        warnings.append("The linear probe is well below kNN. Its rate may not suit these features.")
    for warning in warnings:
        say(f"Warning: {warning}")
    used = {key: value for key, value in asdict(chosen).items() if linear or key == "k"}
    record: dict[str, Any] = {
        **_FORMAT,
        "task": CLASSIFICATION.name,
        "method": encoder.method,
        "arch": encoder.arch,
        "parameters": encoder.parameters,
        "pretrain_epochs": encoder.epochs,
        "unfinished": encoder.is_unfinished,
        "dataset": Path(data).resolve().name,
        "seed": chosen.seed,
        "metrics": metrics,
        "departures": [
            {"setting": key, "protocol": getattr(_Settings, key), "run": value}
            for key, value in used.items()
            if key not in ("seed", "workers") and value != getattr(_Settings, key)
        ],
        "warnings": warnings,
        "settings": {**used, "pixel_range": list(pixels)} if pixels else used,
        **encoder.provenance,
        "classes": len(classes),
        "data": {
            role: {
                "folder": split.folder.name,
                "images": len(split.paths),
                "unreadable": len(images[role].unreadable),
                "fingerprint": fingerprint(split.paths),
                "labels_sha256": digest(split.labels),
            }
            for role, split in splits.items()
        },
    }
    record["data"]["val"]["also_in_train"] = len(shared)
    if out is not None:
        write_atomically(Path(out), json.dumps(record, indent=2) + "\n")
    return record


def _require_writable(path: Path) -> None:
    """Raise now if the record could not be written after the work, which can take a day."""
    if path.exists():
        raise UserError(f"{path} exists. Choose another --out, or delete it.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise UserError(f"Cannot write {path}: {folder} is not a writable folder.")


def _measure(
    encoder: FrozenEncoder,
    images: dict[str, LabelledImages],
    classes: int,
    settings: _Settings,
    linear: bool,
) -> dict[str, float]:
    """Compute the accuracies, and print each at once, so that a later failure does not lose it."""
    bank, bank_labels = images["train"].all_features(encoder, settings.workers, "training features")
    queries, labels = images["val"].all_features(encoder, settings.workers, "held-out features")
    if not all(part.isfinite().all() for part in (*bank.split(4096), queries)):
        raise RunError("The encoder's features are not finite, so no accuracy can be given.")
    votes = knn_votes(bank, bank_labels, queries, settings.k, classes, encoder.device)
    metrics = {"knn_top1": accuracy(votes, labels)}
    say(f"kNN accuracy: {metrics['knn_top1']:.2f}")
    if linear:
        scores = _train_linear(encoder, images["train"], bank, bank_labels, classes, settings)(
            queries
        )
        metrics.update(
            linear_top1=accuracy(scores, labels), linear_top5=accuracy(scores, labels, 5)
        )
        say(f"Linear accuracy: {metrics['linear_top1']:.2f}")
    return metrics


def _train_linear(
    encoder: FrozenEncoder,
    images: LabelledImages,
    features: Tensor,
    labels: Tensor,
    classes: int,
    settings: _Settings,
) -> torch.nn.Linear:
    generator = torch.Generator().manual_seed(settings.seed)

    def one_epoch() -> Iterable[tuple[Tensor, Tensor]]:
        count = len(images.labels) if settings.augment else len(labels)
        order = torch.randperm(count, generator=generator)
        if not settings.augment:
            return ((features[part], labels[part]) for part in order.split(settings.batch_size))
        keys = torch.stack([order, torch.randint(2**32, (count,), generator=generator)], dim=1)
        batches = [part.tolist() for part in keys.split(settings.batch_size)]
        return ((encoder(x), y) for x, y in images.batches(batches, settings.workers))

    torch.manual_seed(settings.seed)
    layer = torch.nn.Linear(encoder.dimension, classes, device=encoder.device)
    fit_linear(layer, one_epoch, settings.epochs, settings.learning_rate)
    return layer.cpu().requires_grad_(False)
