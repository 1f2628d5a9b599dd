"""Linear and kNN accuracy of a frozen encoder, and ``loco probe``, which saves them as one file."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from locodet.common.backbone_request import BackboneRequest, Layer
from locodet.common.errors import RunError, UserError, first_few
from locodet.common.files import StrPath, write_atomically
from locodet.common.plain_data import as_plain
from locodet.common.processes.distributed import require_single_process
from locodet.common.progress import progress_bar, say
from locodet.common.settings import convert_fields, from_mapping
from locodet.data.class_folders import ClassFolders, describe_splits, read_splits
from locodet.data.images.decoding import PixelRange
from locodet.data.images.pixel_range import range_for_training
from locodet.probes.classifiers import (
    accuracy,
    fit_logistic,
    fit_one_epoch,
    hits,
    knn_votes,
    linear_rate,
)
from locodet.probes.encoders import FrozenEncoder, open_encoder
from locodet.probes.features import LabelledImages
from locodet.results.records.record import Departure, list_departures
from locodet.tasks.classification import CLASSIFICATION

if TYPE_CHECKING:
    from locodet.runs.trial import Trial

_MAY_BE_ZERO = ("augment", "seed", "workers", "image_size", "train_images")


@dataclass(frozen=True, kw_only=True)
class ProbeSettings:
    k: int = 20  # neighbours that vote in kNN
    workers: int = 0  # loader processes; unless it is set, there is a number for the machine

    def __post_init__(self) -> None:
        convert_fields(self)
        for field in fields(self):
            if getattr(self, field.name) == 0 and field.name not in _MAY_BE_ZERO:
                raise UserError(f"{field.name} must be above 0.")


@dataclass(frozen=True, kw_only=True)
class PaperProbe(ProbeSettings):
    """The paper's linear probe."""

    epochs: int = 100
    learning_rate: float = 30.0
    batch_size: int = 256
    augment: bool = True  # random crops and flips; without them, features are computed only once


@dataclass(frozen=True, kw_only=True)
class _SeededProbe(PaperProbe):
    seed: int = 0


@dataclass(frozen=True, kw_only=True)
class Logistic(ProbeSettings):
    """A logistic regression that is solved to its optimum, so it has no rate to suit a backbone."""

    penalty: float = 0.1
    steps: int = 2000  # passes over the features, at most
    image_size: int = 0  # the side of the central crop, for every backbone; 0 for the usual one
    train_images: int = 0  # the most to train on; 0 for all


def probe(
    checkpoint: StrPath,
    data: StrPath,
    *,
    out: StrPath | None = None,
    linear: bool = True,
    untrained: bool = False,
    settings: Mapping[str, Any] | None = None,
    arch: str | None = None,
    layer: Layer | None = None,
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
    encoder = open_encoder(BackboneRequest.of(checkpoint, arch, layer), untrained)
    chosen = from_mapping(_SeededProbe, {"workers": encoder.workers, **(settings or {})})
    splits = read_splits(Path(data))
    facts = describe_splits(splits)
    pixels = range_for_training(splits["train"].paths, pixel_range)
    found = Measurement(encoder, splits, pixels, chosen)
    if linear:
        found.add_paper_probe(chosen, chosen.seed)

    warnings = [*encoder.warnings, *found.warnings]
    for warning in warnings:
        say(f"Warning: {warning}")
    used = {key: value for key, value in asdict(chosen).items() if linear or key == "k"}
    compared = {key: value for key, value in used.items() if key not in ("seed", "workers")}
    released = {key: getattr(PaperProbe, key) for key in compared}
    record: dict[str, Any] = {
        "format": CLASSIFICATION.file_format,
        "format_version": 1,
        "task": CLASSIFICATION.name,
        "method": encoder.method,
        "arch": encoder.arch,
        "parameters": encoder.parameters,
        "pretrain_epochs": encoder.epochs,
        "unfinished": encoder.is_unfinished,
        "dataset": Path(data).resolve().name,
        "seed": chosen.seed,
        "metrics": {metric: accuracy(own) for metric, own in found.hits.items()},
        "departures": as_plain(in_usual_order(list_departures(released, compared))),
        "warnings": warnings,
        "settings": {**used, "pixel_range": list(pixels)} if pixels else used,
        **encoder.provenance,
        "classes": len(splits["train"].classes),
        "data": {
            role: {
                "folder": own.image_folder,
                "images": own.images,
                "unreadable": len(found.images[role].unreadable),
                "fingerprint": own.image_fingerprint,
                "images_sha256": own.images_sha256,
                "labels_sha256": own.sha256,
            }
            for role, own in facts.items()
        },
    }
    record["data"]["val"]["also_in_train"] = facts["val"].also_in_train
    if out is not None:
        write_atomically(Path(out), json.dumps(record, indent=2) + "\n")
    return record


def in_usual_order(departures: list[Departure]) -> list[Departure]:
    """Order them as the released records do, with which a run pools only if its list is equal."""
    places = {"epochs": -4, "learning_rate": -3, "batch_size": -2, "augment": -1}
    return sorted(departures, key=lambda departure: places.get(departure.setting, 0))


def _require_writable(path: Path) -> None:
    """Raise now if the record could not be written after the work, which can take a day."""
    if path.exists():
        raise UserError(f"{path} exists. Choose another --out, or delete it.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise UserError(f"Cannot write {path}: {folder} is not a writable folder.")


class Measurement:
    """Classifies the held-out images by kNN, and then by whichever linear classifier is added.

    Each accuracy is printed at once, so that a later failure does not lose it.
    """

    def __init__(
        self,
        encoder: FrozenEncoder,
        splits: dict[str, ClassFolders],
        pixel_range: PixelRange | None,
        settings: ProbeSettings,
    ) -> None:
        self._encoder, self._classes, workers = encoder, splits["train"].classes, settings.workers
        self.images = {
            r: LabelledImages(split, encoder, pixel_range) for r, split in splits.items()
        }
        train, val = self.images["train"], self.images["val"]
        if encoder.is_untrained:
            encoder.estimate_norm_statistics(train.random_batches(32, workers))
        self._bank, self.trained_on = train.all_features(encoder, workers, "training features")
        self._queries, self.labels = val.all_features(encoder, workers, "held-out features")
        if not all(part.isfinite().all() for part in (*self._bank.split(4096), self._queries)):
            raise RunError("The encoder's features are not finite, so no accuracy can be given.")
        classes, device = len(self._classes), encoder.device
        votes = knn_votes(self._bank, self.trained_on, self._queries, settings.k, classes, device)
        self.hits = {"knn_top1": hits(votes, self.labels)}  # by metric, for each readable image
        say(f"kNN accuracy: {accuracy(self.hits['knn_top1']):.2f}")
        self.warnings = []
        if absent := sorted({*range(classes)} - {*splits["val"].labels}):
            names = first_few([self._classes[label] for label in absent])
            self.warnings.append(f"No held-out images of: {names}.")

    def add_paper_probe(
        self, settings: PaperProbe, seed: int, trial: "Trial | None" = None
    ) -> None:
        """Train the paper's probe. With a ``trial``, it saves each epoch, and resumes."""
        generator, losses = torch.Generator().manual_seed(seed), []
        torch.manual_seed(seed)
        layer = self._new_layer()
        nn.init.normal_(layer.weight, std=0.01)
        nn.init.zeros_(layer.bias)
        if trial and trial.resumed:
            saved = trial.load()
            layer.load_state_dict(saved["head"])
            generator.set_state(saved["random_state"])
            losses = saved["losses"]
        if trial:
            bar = trial.progress_bar(settings.epochs, len(losses), unit="epoch")
        else:
            bar = progress_bar("linear probe", settings.epochs, unit="epoch")
        with bar:
            for epoch in range(len(losses), settings.epochs):
                rate = linear_rate(epoch, settings.epochs, settings.learning_rate)
                losses.append(fit_one_epoch(layer, self._batches(settings, generator), rate))
                if trial:
                    state = {"head": layer.state_dict(), "random_state": generator.get_state()}
                    trial.save(losses, state)
                bar.update()
        self._score(layer)
        if accuracy(self.hits["linear_top1"]) < 0.9 * accuracy(self.hits["knn_top1"]):
            self.warnings.append(
                "The linear probe is well below kNN. Its rate may not suit these features."
            )

    def add_logistic(self, settings: Logistic, trial: "Trial") -> None:
        layer, most = self._new_layer(), settings.steps
        losses = fit_logistic(layer, self._bank, self.trained_on, settings.penalty, most)
        if not layer.weight.isfinite().all():
            raise RunError("The logistic regression's weights are not finite.")
        if len(losses) >= most:
            self.warnings.append(f"The logistic regression did not converge in {most} passes.")
        trial.save(losses, {"head": layer.state_dict()})
        self._score(layer)

    def _new_layer(self) -> nn.Linear:
        return nn.Linear(self._encoder.dimension, len(self._classes), device=self._encoder.device)

    def _batches(
        self, settings: PaperProbe, generator: torch.Generator
    ) -> Iterable[tuple[Tensor, Tensor]]:
        """One epoch's features and labels."""
        images, size = self.images["train"], settings.batch_size
        count = len(images.labels) if settings.augment else len(self.trained_on)
        order = torch.randperm(count, generator=generator)
        if not settings.augment:
            return ((self._bank[part], self.trained_on[part]) for part in order.split(size))
        keys = torch.stack([order, torch.randint(2**32, (count,), generator=generator)], dim=1)
        batches = images.batches([part.tolist() for part in keys.split(size)], settings.workers)
        return ((self._encoder(crops), labels) for crops, labels in batches)

    def _score(self, layer: nn.Linear) -> None:
        scores = layer.cpu().requires_grad_(False)(self._queries)
        self.hits["linear_top1"] = hits(scores, self.labels)
        self.hits["linear_top5"] = hits(scores, self.labels, 5)
        say(f"Linear accuracy: {accuracy(self.hits['linear_top1']):.2f}")
