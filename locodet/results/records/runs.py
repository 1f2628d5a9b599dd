"""A record's place in a table: what was evaluated, how, and with which seeds."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from locodet.common.backbone_meta import Pretraining
from locodet.common.backbone_request import layer_text
from locodet.common.corrections import corrected_faults
from locodet.common.errors import agreeing, counted
from locodet.common.json_files import digest
from locodet.results.records.record import RecordedBackbone, RunDescription, RunRecord

if TYPE_CHECKING:
    from locodet.results.records.tasks import Task

_ASSUMPTIONS = {
    "mean": "input normalisation",
    "std": "input normalisation",
    "channel_order": "channel order",
    "stride_on": "place of the strides",
}


class Seeds(NamedTuple):
    """The seeds that tell apart the runs of one row."""

    split: int | None  # None for a run on all labels
    run: int  # of the run's own training
    pretraining: int | None = None  # None if it is unknown, or goes without saying


def in_seed_order(seeds: Iterable[Seeds]) -> list[Seeds]:
    return sorted(seeds, key=lambda each: (each.pretraining or 0, each.split or 0, each.run))


def name_seeds(seeds: Seeds, task: "Task") -> str:
    """Name a run by its seeds, as in "split 3 seed 0"."""
    parts = []
    if seeds.pretraining is not None:
        parts.append(f"pretraining seed {seeds.pretraining}")
    if seeds.split is not None:
        parts.append(f"split {seeds.split}")
    if not parts:
        return f"seed {seeds.run}"
    if seeds.run != task.usual_run_seed:
        parts.append(f"{task.run_seed} {seeds.run}")
    return " ".join(parts)


@dataclass(frozen=True)
class Subject:
    """The backbone under test, or one recipe's backbones of several seeds: a table's row."""

    method: str
    arch: str
    epochs: int | None
    identity: str = ""  # tells apart backbones with equal labels
    unfinished: str | None = None  # how far its pretraining got, as in "100 of 800 epochs"
    plain_arch: str = field(default="", compare=False)  # for readers, where ``arch`` is a code

    @property
    def network(self) -> str:
        return self.plain_arch or self.arch

    @property
    def length(self) -> str | None:
        """How long it was pretrained, in words. None if that is unknown."""
        if self.epochs is None:
            return self.unfinished
        return self.unfinished or counted(self.epochs, "epoch")


@dataclass(frozen=True)
class Condition:
    """How a backbone was evaluated: a table's group of columns. Runs pool only within one."""

    task: "Task"
    protocol: str
    dataset: str = field(compare=False)  # a folder's name, which proves nothing
    images: int = 0  # with labels, for training; 0 for a published figure
    is_split: bool = False
    departures: tuple[str, ...] = ()
    hashes: tuple[tuple[str, str], ...] = ()  # of the settings and data, by what they stand for
    tuned: bool = field(default=False, compare=False)  # whether the backbone was tuned


@dataclass(frozen=True)
class Run:
    path: Path
    record: RunRecord
    subject: Subject
    condition: Condition
    seeds: Seeds
    warnings: tuple[str, ...]  # of its backbone and its training
    data_warnings: tuple[str, ...] = ()
    checkpoint: str = ""  # a hash of the pretrained weights' file; empty for random ones
    pretraining: Pretraining | None = None
    labels: str | None = None  # a hash of them, where the condition's hashes leave them out

    @property
    def folder(self) -> Path:
        return self.path.parent

    @property
    def seeds_name(self) -> str:
        return name_seeds(self.seeds, self.condition.task)


def usage_of(backbone: RecordedBackbone) -> list[object]:
    """What decides a backbone's features, besides its weights."""
    return [backbone.mean, backbone.std, backbone.channel_order, backbone.arch]


def subject_of(record: RunDescription, task: "Task") -> Subject:
    """The row of a run, which need not have its scores yet."""
    backbone = record.backbone
    pretraining = None if backbone.is_random else backbone.pretraining
    stopped_at = pretraining.stopped_at if pretraining else None
    identity = task.identify(backbone)
    epochs, plain_arch = record.pretrain_epochs, _plain_arch(backbone)
    return Subject(record.method, record.arch, epochs, identity, stopped_at, plain_arch)


def _plain_arch(backbone: RecordedBackbone) -> str:
    """A library's own name for the network, as in "dinov2 (layer 3,6,9,12)"."""
    arch = backbone.arch
    name = arch.get("name") or (arch.get("config") or {}).get("model_type")
    if arch.get("family") not in ("timm", "transformers") or not name:
        return ""
    name = str(name).removesuffix("_vision_model")
    has_own_layers = arch.get("layer") is not None or arch.get("earlier_layers")
    return (
        f"{name} (layer {layer_text(backbone.layers)})"
        if has_own_layers and backbone.layers
        else name
    )


def place_run(path: Path, record: RunRecord, task: "Task") -> Run:
    """Find a record's row, its columns and its seeds."""
    backbone, train = record.backbone, record.annotations["train"]
    split_seed = train.split_seed
    if split_seed is not None and train.images == train.source_images:
        split_seed = 0  # every seed draws the whole set, so these are not different splits
    warnings = [*(backbone.warnings or []), *corrected_faults(backbone), *record.training.warnings]
    assumed = dict.fromkeys(_ASSUMPTIONS[name] for name in backbone.assumed if name in _ASSUMPTIONS)
    if assumed:
        names = ", ".join(assumed)
        warnings.append(f"its conversion assumed what its source does not state: {names}")
    return Run(
        path,
        record,
        subject_of(record, task),
        _condition_of(record, task),
        Seeds(split_seed, record.seed),
        tuple(warnings),
        _data_warnings(record),
        "" if backbone.is_random else backbone.hash_for_fingerprint,
        None if backbone.is_random else backbone.pretraining,
    )


def _condition_of(record: RunRecord, task: "Task") -> Condition:
    def shown(value: object) -> object:
        return "not set" if value is None else value

    train, val = record.annotations["train"], record.annotations["val"]
    is_split = train.split_seed is not None
    if is_split and train.source_sha256 is None:
        raise ValueError("its split has no 'source_sha256'")
    labels = [train.source_sha256] if is_split else [train.sha256, train.image_fingerprint]
    hashes = (
        ("settings", record.settings_sha256),
        ("training data", digest(labels)),
        ("validation data", digest([val.sha256, val.image_fingerprint])),
    )
    departures = tuple(
        f"{item.setting} = {shown(item.run)} (protocol: {shown(item.protocol)})"
        for item in record.departures
        if (item.setting, item.protocol) != ("split.size", None)  # the name says so
    )
    protocol, tuned = record.protocol, bool(record.tuned)
    return Condition(
        task, protocol, record.dataset, train.images, is_split, departures, hashes, tuned
    )


def _data_warnings(record: RunRecord) -> tuple[str, ...]:
    found = []
    for role, name in (("train", "training"), ("val", "validation")):
        facts = record.annotations[role]
        if facts.unreadable:
            images = counted(facts.unreadable, f"unreadable {name} image")
            found.append(f"{images} {agreeing(facts.unreadable, 'were')} left out")
        for text in facts.warnings or []:
            # Records up to 1573f36 have this warning as text, beside the count ``also_in_train``.
            if "are also training images" not in text:
                found.append(f"in the {name} data, {text}")
    return tuple(found)
