"""What a run records. docs/file-formats.md describes the keys."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from locodet.common.backbone_meta import BackboneMeta, FeatureDigest
from locodet.common.json_files import digest
from locodet.data.checks.findings import SplitFacts

Scores = dict[str, float | None]  # by metric or by class; None where there was nothing to score


@dataclass(frozen=True)
class Departure:
    """A setting that a run changed, with the protocol's value and its own."""

    setting: str
    protocol: Any
    run: Any


def list_departures(protocol: Mapping[str, object], run: Mapping[str, object]) -> list[Departure]:
    """Each setting in which the two differ. One that is absent counts as None."""
    return [
        Departure(key, protocol.get(key), run.get(key))
        for key in sorted({*protocol, *run})
        if protocol.get(key) != run.get(key)
    ]


@dataclass(frozen=True, kw_only=True)
class RecordedBackbone(BackboneMeta):
    file: str | None = None
    sha256: str
    plain_sha256: str | None = None
    features: FeatureDigest | None = None
    image_size: int | None = None  # of its input, where that depends on the backbone

    @property
    def hash_for_fingerprint(self) -> str:
        return self.plain_sha256 or self.sha256


@dataclass(frozen=True, kw_only=True)
class RunDescription:
    """The part of a record that is known before training. Checkpoints hold it too."""

    task: str | None = None  # the first release did not write it
    method: str
    arch: str
    pretrain_epochs: int | None
    protocol: str
    dataset: str
    split: str
    seed: int
    departures: list[Departure]
    tuned: bool | None = None
    parameters: int | None = None
    neck: str | None = None
    backbone: RecordedBackbone
    annotations: dict[str, SplitFacts]  # of "train" and "val"
    classes: list[str] = field(default_factory=list)
    choices: list[str] | None = None  # what the protocol fitted to the training labels, and why
    settings: dict[str, Any] = field(default_factory=dict)
    settings_sha256: str
    fingerprint: str


@dataclass(frozen=True, kw_only=True)
class Training:
    """How a run went. An evaluation states those fields that apply to it."""

    steps: int | None = None
    batch_size: int | None = None
    accumulate: int | None = None
    precision: str | None = None
    fast: list[str] | None = None
    store: str | dict[str, int] | None = None
    frozen_stages: int | None = None
    images_trained_on: int | None = None
    images_evaluated: int | None = None
    seconds_per_image: float | None = None  # of a prediction, without stored features
    # The run fills in the rest.
    processes: int | None = None
    warnings: list[str] = field(default_factory=list)
    resumed: bool | None = None
    seconds: float | None = None
    finished_at: str | None = None


@dataclass(frozen=True, kw_only=True)
class RunRecord(RunDescription):
    """The contents of ``result.json``."""

    metrics: Scores
    per_class: dict[str, Scores] = field(default_factory=dict)  # by metric
    curve: list[Scores] | None = None  # each ``step`` at which it was scored, with some metrics
    threshold: float | None = None  # of a detection's score, which has the best F1
    multiply_adds: int | None = None
    training: Training
    versions: dict[str, str | None] = field(default_factory=dict)
    hardware: dict[str, str | int | None] = field(default_factory=dict)


def contents_of(record: Mapping[str, Any]) -> str | None:
    """A hash of all the images of a record in plain values. Releases did not record it.

    It stands beside the fingerprint, which knows images by name and size and must never change.
    """
    splits = record.get("annotations") or {}
    hashes = [splits.get(role, {}).get("images_sha256") for role in ("train", "val")]
    return digest(hashes) if all(hashes) else None
