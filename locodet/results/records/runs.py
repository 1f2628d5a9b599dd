"""Detection and probe records in one form: what was evaluated, how, and with which seeds."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from locodet.common.backbone_meta import Pretraining
from locodet.common.errors import counted
from locodet.results.records.seeds import Seeds, name_seeds
from locodet.results.records.tasks import Task

PROBE_PROTOCOL = "probe"  # as tables call it, since a probe's record names none


@dataclass(frozen=True)
class Subject:
    """The backbone under test, or one recipe's backbones of several seeds: a table's row."""

    method: str
    arch: str
    epochs: int | None
    identity: str = ""  # tells apart backbones with equal labels
    unfinished: str | None = None  # how far its pretraining got, as in "100 of 800 epochs"

    @property
    def length(self) -> str | None:
        """How long it was pretrained, in words. None if that is unknown."""
        if self.epochs is None:
            return self.unfinished
        return self.unfinished or counted(self.epochs, "epoch")


@dataclass(frozen=True)
class Condition:
    """How a backbone was evaluated: a table's group of columns. Runs pool only within one."""

    task: Task
    protocol: str
    dataset: str = field(compare=False)  # a folder's name, which proves nothing
    images: int = 0  # with labels, for training; 0 for a published figure
    is_split: bool = False
    departures: tuple[str, ...] = ()
    hashes: tuple[tuple[str, str], ...] = ()  # of the settings and data, by what they stand for
    tuned: bool = field(default=False, compare=False)  # whether the protocol tunes the backbone


@dataclass(frozen=True)
class Run:
    path: Path
    record: dict[str, Any]
    subject: Subject
    condition: Condition
    seeds: Seeds
    warnings: tuple[str, ...]  # of its backbone
    data_warnings: tuple[str, ...] = ()
    checkpoint: str = ""  # a hash of the pretrained weights' file; empty for random ones
    pretraining: Pretraining | None = None
    labels: str | None = None  # a hash of a probe's, if its record has one

    @property
    def seeds_name(self) -> str:
        return name_seeds(self.seeds, self.condition.task)

    @property
    def parameters(self) -> int | None:
        """The number of the backbone's, which records without the field do not tell."""
        return self.record.get("parameters")

    @property
    def multiply_adds(self) -> int | None:
        """Of the backbone on a 224x224 image, if the record tells."""
        return self.record.get("multiply_adds")

    @property
    def neck(self) -> str | None:
        return self.record.get("neck") or self.record.get("settings", {}).get("model.neck.type")
