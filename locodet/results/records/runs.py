"""Detection and probe records in one form: what was evaluated, how, and with which seeds."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from locodet.common.errors import UserError, first_lines
from locodet.common.files import StrPath, check_format_version
from locodet.common.json_files import digest, read_json
from locodet.common.pretrainer import EXECUTION_FIELDS
from locodet.results.records.finding import PROBE_FORMAT, find_records
from locodet.results.records.result import RUN_TASKS, check_result
from locodet.results.records.tasks import CLASSIFICATION, Task, task_of

PROBE_PROTOCOL = "probe"  # as tables call it, since a probe's record names none


class Seeds(NamedTuple):
    outer: int | None  # of the split or, for a probe, of pretraining; None if there is neither
    run: int


@dataclass(frozen=True)
class Subject:
    """The backbone under test: a table's row."""

    method: str
    arch: str
    epochs: int | None
    identity: str = ""  # tells apart backbones with equal labels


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
    warnings: tuple[str, ...]

    @property
    def parameters(self) -> int | None:
        """The number of the backbone's, which records without the field do not tell."""
        return self.record.get("parameters")

    @property
    def neck(self) -> str | None:
        return self.record.get("neck") or self.record.get("settings", {}).get("model.neck.type")


def load_runs(places: StrPath | Iterable[StrPath]) -> tuple[list[Run], list[str]]:
    """Each finished run once, and a remark on each run that is left out."""
    paths, remarks = find_records(places)
    runs, faults = [], []
    for path in paths:
        try:
            runs.append(_read(path))
        except UserError as error:
            faults.append(str(error))
    if faults:
        raise UserError("\n".join(first_lines(faults)))
    kept: dict[tuple[Subject, Condition, Seeds], Run] = {}
    for run in sorted(runs, key=lambda run: (_finished_at(run), run.path)):
        first = kept.setdefault((run.subject, run.condition, run.seeds), run)
        if first.record["metrics"] != run.record["metrics"]:
            remarks.append(f"Left out: {run.path}, which repeats {first.path} with other figures.")
    _require_equal_splits(runs)
    return sorted(kept.values(), key=lambda run: run.path), remarks


def _require_equal_splits(runs: list[Run]) -> None:
    """Raise if two runs name one split but had different training images.

    A split's condition holds the hash of its source, which does not cover the images.
    """
    first: dict[tuple[Condition, int | None], Run] = {}
    for run in (run for run in runs if run.condition.is_split):
        other = first.setdefault((run.condition, run.seeds.outer), run)
        a, b = (each.record["annotations"]["train"] for each in (run, other))
        if a["image_fingerprint"] != b["image_fingerprint"]:
            raise UserError(
                f"{other.path} and {run.path} name the same split, but their training images "
                "differ. Tabulate them apart, or run one again."
            )


def in_seed_order(seeds: Iterable[Seeds]) -> list[Seeds]:
    return sorted(seeds, key=lambda pair: (pair.outer or 0, pair.run))


def name_seeds(seeds: Seeds, condition: Condition) -> str:
    """Name a run by its seeds, as in "split 3 seed 0"."""
    task = condition.task
    if seeds.outer is None:
        return f"seed {seeds.run}"
    name = f"{task.outer_seed} {seeds.outer}"
    if seeds.run != task.usual_run_seed:
        name += f" {task.run_seed} {seeds.run}"
    return name


def _finished_at(run: Run) -> str:
    return str(run.record.get("training", {}).get("finished_at"))


def _read(path: Path) -> Run:
    record = read_json(path)
    try:
        if isinstance(record, dict) and record.get("format") == PROBE_FORMAT:
            check_format_version(record, 1, path)
            run = _probe(path, record)
        else:
            run = _detection(path, check_result(record, path))
        for name, value in record["metrics"].items():
            if value is not None and (type(value) not in (int, float) or not 0 <= value <= 100):
                raise ValueError(f"{name} is {value!r}, not a figure from 0 to 100")
        numbers = [
            run.condition.images,
            run.subject.epochs or 0,
            run.seeds.outer or 0,
            run.seeds.run,
        ]
        numbers.append(run.parameters or 0)
        if not all(type(number) is int for number in numbers):
            raise ValueError("a seed or a count is not a whole number")
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise UserError(f"{path} is damaged: {cause}.") from error
    return run


def _detection(path: Path, record: dict[str, Any]) -> Run:
    train, val = (record["annotations"][role] for role in ("train", "val"))
    backbone, is_split = record["backbone"], "split_seed" in train
    # Each seed draws a random backbone of its own.
    identity = backbone["sha256"]
    if backbone["source_sha256"] is None:
        identity = digest([backbone.get(key) for key in ("mean", "std", "channel_order", "arch")])
    split_seed = train.get("split_seed")
    if is_split and train["images"] == train["source_images"]:
        split_seed = 0  # every seed draws the whole set, so these are not different splits
    labels = [train["source_sha256"]] if is_split else [train["sha256"], train["image_fingerprint"]]
    hashes = {
        "settings": record["settings_sha256"],
        "training data": digest(labels),
        "validation data": digest([val["sha256"], val["image_fingerprint"]]),
    }
    task = task_of(record, path, RUN_TASKS)
    condition = _condition(record, task, record["protocol"], train["images"], hashes)
    # Before records had this field, the name alone told a protocol that tunes the backbone.
    tuned = bool(record.get("tuned", record["protocol"].endswith("finetune")))
    return Run(
        path,
        record,
        _subject(record, identity),
        replace(condition, is_split=is_split, tuned=tuned),
        Seeds(split_seed, record["seed"]),
        tuple(map(str, backbone.get("warnings", []))),
    )


def _probe(path: Path, record: dict[str, Any]) -> Run:
    def unseeded(values: dict[str, Any]) -> dict[str, Any]:
        return {
            key: value for key, value in values.items() if key not in ("seed", *EXECUTION_FIELDS)
        }

    task = task_of(record, path, (CLASSIFICATION,))
    data = record["data"]
    if "backbone" in record:  # not a checkpoint of ours
        backbone = record["backbone"]
        pretraining_seed, trained = None, [backbone["sha256"]]
        untrained = [backbone["image_size"], backbone["arch"]]
    else:
        recipe = record["recipe"]
        pretraining_seed = recipe["seed"]
        trained = [unseeded(recipe), record["pretraining_data"]]
        untrained = [recipe["image_size"]]  # with the label of the architecture, all that counts
    hashes = {
        "settings": digest(unseeded(record["settings"])),
        "training data": data["train"]["fingerprint"],
        "validation data": data["val"]["fingerprint"],
    }
    if not record["metrics"]:
        raise ValueError("it has no accuracy")
    return Run(
        path,
        record,
        _subject(record, digest(untrained if record["method"] == "random" else trained)),
        _condition(record, task, PROBE_PROTOCOL, data["train"]["images"], hashes),
        Seeds(pretraining_seed, record["seed"]),
        tuple(map(str, record["warnings"])),
    )


def _subject(record: dict[str, Any], identity: str) -> Subject:
    return Subject(str(record["method"]), str(record["arch"]), record["pretrain_epochs"], identity)


def _condition(
    record: dict[str, Any], task: Task, protocol: str, images: int, hashes: dict[str, str]
) -> Condition:
    def shown(value: Any) -> Any:
        return "not set" if value is None else value

    departures = tuple(
        f"{item['setting']} = {shown(item['run'])} (protocol: {shown(item['protocol'])})"
        for item in record["departures"]
        if (item["setting"], item["protocol"]) != ("split.size", None)  # the name says so
    )
    named = tuple((name, str(value)) for name, value in hashes.items())
    return Condition(
        task, protocol, str(record["dataset"]), images, departures=departures, hashes=named
    )
