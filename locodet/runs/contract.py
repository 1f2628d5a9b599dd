"""What an evaluation states and does. CONTRIBUTING.md shows how to add one."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from locodet.common.backbone_request import BackboneRequest
from locodet.common.errors import UserError, suggest
from locodet.common.files import check_format_version
from locodet.common.json_files import digest, json_text
from locodet.common.progress import say
from locodet.common.settings import from_mapping
from locodet.common.tensor_files import load_tensors
from locodet.convert.any_backbone import OpenedBackbone, open_backbone, usual_baseline
from locodet.data.checks.findings import SplitFacts
from locodet.data.images.decoding import PixelRange
from locodet.data.reading import Reading
from locodet.results.records.record import (
    Departure,
    RunDescription,
    Scores,
    Training,
    list_departures,
)
from locodet.results.records.result import CONFIG, SETTINGS
from locodet.results.records.tasks import Task
from locodet.runs.model import SavedRun, TrainedModel
from locodet.runs.request import RunRequest
from locodet.runs.trial import CHECKPOINT_VERSION, Trial


class Choice(NamedTuple):
    """The protocol that ``loco rank`` picks for some data, and why."""

    protocol: str  # as a plan names it
    task: str  # such as "detection of boxes, because the objects have no masks"
    reason: str  # for this protocol of the task; it follows "because"
    earlier: tuple[str, ...] = ()  # that releases picked for this task; first, on this machine
    tuned: str | None = None  # the same protocol with the backbone tuned, if there is one


@dataclass(frozen=True, kw_only=True)
class CheckedData:
    """What a record says of a run's data."""

    name: str  # of the data folder
    annotations: dict[str, SplitFacts]  # of "train" and "val"
    classes: list[str] = field(default_factory=list)
    split: str = "full"
    pixel_range: PixelRange | None = None
    choices: list[str] = field(default_factory=list)  # what was fitted to the labels, and why
    cautions: list[str] = field(default_factory=list)  # why the protocol may not suit them


@dataclass(frozen=True, kw_only=True)
class Setup:
    """One run, as its evaluation will do it."""

    task: Task
    settings: dict[str, Any]  # all that can change a result, by name
    departures: list[Departure]
    config: dict[str, Any]  # for ``train_and_score``, in plain values
    files: dict[str, bytes]  # to save in the run's folder first, by name
    batch_pixels: int = 0  # of a detector's batch that would need about as much memory
    backbone_pixels: float = 0  # that the backbone sees in all; for a rough time, as is the next
    other_work: float = 0  # in multiply-adds of a convolution
    tuned: bool = False
    neck: str | None = None
    image_size: int | None = None  # if it depends on the backbone


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What a run measured. Only the first process needs to have the scores."""

    metrics: Scores
    per_class: dict[str, Scores] = field(default_factory=dict)
    curve: list[Scores] | None = None  # each ``step`` at which it was scored, with some metrics
    threshold: float | None = None  # of a detection's score, which has the best F1
    training: Training
    photos: list[Path]  # the validation images; the report shows the features of a few
    hardware: dict[str, str | int] = field(default_factory=dict)  # further facts of it


class Evaluation(ABC):
    """The runs of one protocol on one data set, for any backbones and seeds.

    Making one reads the protocol and its options, and neither data nor backbones. Only
    ``train_and_score`` writes files, so a sweep can check all its runs before it starts any.
    """

    name: ClassVar[str]  # before the colon in a plan's "NAME:PROTOCOL"
    checkpoint_format: ClassVar[str]
    trains: ClassVar[str] = "this kind of probe"  # for a message about another checkpoint
    new_tasks: ClassVar[tuple[Task, ...]] = ()  # those that are not in ``locodet.tasks``

    protocol: str  # as records name it
    reading = Reading()  # the user's options for reading the data
    has_splits = False  # whether it trains on a limited-label split
    is_parallel = False  # whether several processes can share a run
    reads_four_depths = False  # of a plain ViT whose user names no layer

    def __init__(self, request: RunRequest) -> None:
        self.request = request

    @classmethod
    def choose_protocol(cls, root: Path, reading: Reading, gpus: int) -> Choice | None:
        """Pick the protocol for ranking on the data in ``root``, if their labels suit."""
        return None

    @classmethod
    def read_checkpoint(cls, path: Path) -> dict[str, Any]:
        checkpoint = load_tensors(path)
        cls.check_checkpoint(checkpoint, path)
        return checkpoint

    @classmethod
    def check_checkpoint(cls, checkpoint: Mapping[str, Any], path: Path) -> None:
        if checkpoint.get("format") != cls.checkpoint_format:
            raise UserError(f"{path} is not {cls.trains}.")
        check_format_version(checkpoint, CHECKPOINT_VERSION, path)

    @classmethod
    def load_model(cls, run: SavedRun) -> TrainedModel:
        """Rebuild a run's model from its folder alone, and without running any code from there."""
        raise UserError(
            f"{run.folder} holds a run of {run.record.protocol}, which gives no boxes, masks or "
            "label maps to predict."
        )

    def check_processes(self, processes: int) -> None:
        """Refuse settings that cannot run on this many processes."""
        if processes > 1 and not self.is_parallel:
            raise UserError(
                f"The protocol {self.request.protocol} runs on one process. Start it without "
                "torchrun."
            )

    def check_device(self) -> None:  # noqa: B027
        """Refuse settings that cannot run on this machine. A sweep leaves this to its runs."""

    def open_backbone(self, request: BackboneRequest, seed: int) -> OpenedBackbone:
        """Open a backbone. A random one is drawn from the run's seed."""
        return open_backbone(request, usual_baseline(seed))

    def readout(self, opened: OpenedBackbone, request: BackboneRequest) -> OpenedBackbone:
        """The backbone, at the layers that this protocol reads unless the request names some."""
        usual = opened.backbone.architecture.evenly_spaced_layers
        if request.layer is not None or not usual:
            return opened
        if self.request.vit_layer is not None:
            return OpenedBackbone(opened.backbone.at_layer(self.request.vit_layer), opened.name)
        if self.reads_four_depths and len(usual) > 1:
            # Its weights stay the same, so the run can still load them from the user's file.
            return OpenedBackbone(opened.backbone.at_layer(usual), opened.name, opened.path)
        return opened

    @functools.cached_property
    def data(self) -> CheckedData:
        data = self.check_data()
        for line in (*data.choices, *(f"Warning: {text}" for text in data.cautions)):
            say(line)
        return data

    @abstractmethod
    def check_data(self) -> CheckedData:
        """Check the data, and describe them. Read ``data``, which calls this once."""

    @abstractmethod
    def set_up(self, backbone: OpenedBackbone, file: Path, seed: int, folder: Path) -> Setup:
        """Fit the protocol to a backbone, which the run will find in ``file``."""

    def rehearse(self, setup: Setup) -> None:  # noqa: B027
        """For a sweep's check: find the faults that a run would only meet after it started."""

    def fingerprint(self, record: RunDescription) -> str:
        """Hash all that decides a run's result. Run folders hold this, so it must never change."""
        inputs = [record.protocol, record.seed, record.settings_sha256]
        inputs += [record.backbone.hash_for_fingerprint, record.classes, *data_hashes(record)]
        return digest(inputs)

    @classmethod
    @abstractmethod
    def train_and_score(cls, trial: Trial) -> Outcome:
        """Train, from the checkpoint if ``trial.resumed``, and score. Every process calls this.

        It must put the backbone under ``trial.guard``, and save what its task's ``predictions``
        read.
        """


def data_hashes(record: RunDescription) -> list[str]:
    train, val = record.annotations["train"], record.annotations["val"]
    return [train.sha256, train.image_fingerprint, val.sha256, val.image_fingerprint]


class Probe(Evaluation):
    """An evaluation of a frozen backbone, each of whose protocols is a dataclass of settings."""

    task: ClassVar[Task]
    protocols: ClassVar[Mapping[str, type]]  # their defaults never change after a release
    incidental: ClassVar[tuple[str, ...]] = ()  # the settings that cannot change a result

    def __init__(self, request: RunRequest) -> None:
        super().__init__(replace(request, seed=0) if request.seed is None else request)
        if request.protocol not in self.protocols:
            others = suggest(str(request.protocol), self.protocols)
            raise UserError(f"There is no protocol {request.protocol!r}. {others}")
        if request.data_root is None:
            raise UserError(f"{self.name}:{request.protocol} needs a data_root.")
        self.protocol = f"{self.name}_{request.protocol}"
        self.root = Path(request.data_root).expanduser().absolute()
        changes = dict(request.options)
        reading = changes.pop("reading", None) or {}
        if not isinstance(reading, Mapping):
            raise UserError(f"reading must be `key: value` lines, not {reading!r}.")
        for key in [key for key in changes if str(key).startswith("reading.")]:
            reading = {**reading, key.removeprefix("reading."): changes.pop(key)}
        self.reading = Reading.of(reading)
        self.settings: Any = from_mapping(self.protocols[request.protocol], changes)

    @classmethod
    def settings_of(cls, trial: Trial) -> Any:
        """A run's settings, in the dataclass of its protocol."""
        return cls.protocols[trial.config["protocol"]](**trial.config["settings"])

    def set_up(self, backbone: OpenedBackbone, file: Path, seed: int, folder: Path) -> Setup:
        if (folder / CONFIG).exists():
            raise UserError(f"{folder} holds a detector. Choose another --work-dir.")
        values, released = asdict(self.settings), asdict(type(self.settings)())
        stated = dict(protocol=self.request.protocol, data_root=str(self.root), settings=values)
        values = {name: value for name, value in values.items() if name not in self.incidental}
        reading = replace(self.reading, pixel_range=self.data.pixel_range).stated()
        return Setup(
            task=self.task,
            settings={**values, **{f"reading.{name}": value for name, value in reading.items()}},
            departures=list_departures({name: released[name] for name in values}, values),
            config=stated,
            files={SETTINGS: json_text(stated, indent=2).encode()},
        )
