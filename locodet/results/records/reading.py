"""From one record, of a detector or a probe, to a run."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from locodet.common.backbone_meta import Pretraining
from locodet.common.errors import UserError
from locodet.common.files import check_format_version
from locodet.common.json_files import digest, read_json
from locodet.common.plain_data import from_plain
from locodet.results.records.finding import PROBE_FORMAT
from locodet.results.records.result import RUN_TASKS, check_result
from locodet.results.records.runs import PROBE_PROTOCOL, Condition, Run, Subject
from locodet.results.records.seeds import Seeds
from locodet.results.records.tasks import CLASSIFICATION, Task, task_of

_ROLES = {"train": "training", "val": "validation"}
_INPUT_AND_NETWORK = ("mean", "std", "channel_order", "arch")
_ASSUMPTIONS = {
    "mean": "input normalisation",
    "std": "input normalisation",
    "channel_order": "channel order",
    "stride_on": "place of the strides",
}


def read_run(path: Path) -> Run:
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
        numbers = [run.condition.images, run.subject.epochs, *run.seeds]
        numbers += [run.parameters, run.multiply_adds]
        if run.pretraining:
            numbers += [run.pretraining.seed, run.pretraining.data["images"]]
        if run.seeds.run is None or not all(n is None or type(n) is int for n in numbers):
            raise ValueError("a seed or a count is not a whole number")
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise UserError(f"{path} is damaged: {cause}.") from error
    return run


def detection_subject(record: Mapping[str, Any]) -> Subject:
    """The row of a detection record, which need not have its scores yet."""
    backbone = record["backbone"]
    pretraining = _pretraining(backbone)
    usage = [backbone.get(key) for key in _INPUT_AND_NETWORK]
    if pretraining:
        identity = digest([pretraining.identity(), usage])
    elif backbone["source_sha256"] is None:  # each seed draws a random backbone of its own
        identity = digest(usage)
    else:
        identity = backbone["sha256"]
    return _subject(record, identity, pretraining)


def _detection(path: Path, record: dict[str, Any]) -> Run:
    train, val = (record["annotations"][role] for role in _ROLES)
    backbone, is_split = record["backbone"], "split_seed" in train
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
    warnings = [*backbone.get("warnings", []), *record["training"].get("warnings", [])]
    checkpoint = ""
    if backbone["source_sha256"] is not None:
        checkpoint = str(backbone.get("plain_sha256", backbone["sha256"]))
    return Run(
        path,
        record,
        detection_subject(record),
        replace(condition, is_split=is_split, tuned=tuned),
        Seeds(split_seed, record["seed"]),
        (*map(str, warnings), *_assumptions(backbone)),
        _data_warnings(record["annotations"]),
        checkpoint,
        _pretraining(backbone),
    )


def _probe(path: Path, record: dict[str, Any]) -> Run:
    task, data = task_of(record, path, (CLASSIFICATION,)), record["data"]
    backbone = record.get("backbone", {})  # a checkpoint of ours has a recipe in its place
    seed = None
    if record["method"] == "random":  # with the label of the architecture, its size is all it has
        pretraining, checkpoint = None, ""
        if backbone:
            identity = digest([backbone["image_size"], backbone["arch"]])
        else:
            identity, seed = digest([record["recipe"]["image_size"]]), record["recipe"]["seed"]
    elif backbone:
        pretraining = _pretraining(backbone)
        checkpoint = backbone["sha256"]
        usage = [backbone.get(key) for key in (*_INPUT_AND_NETWORK, "image_size")]
        identity = digest([pretraining.identity(), usage] if pretraining else [checkpoint])
    else:
        epoch = record["pretrain_epochs"]
        pretraining = Pretraining(record["recipe"], record["pretraining_data"], epoch)
        identity, checkpoint = pretraining.identity(), record["checkpoint_sha256"]
    settings = {k: v for k, v in record["settings"].items() if k not in ("seed", "workers")}
    hashes = {
        "settings": digest(settings),
        "training data": data["train"]["fingerprint"],
        "validation data": data["val"]["fingerprint"],
        "classes": record["classes"],
    }
    if not record["metrics"]:
        raise ValueError("it has no accuracy")
    labels = [data[role].get("labels_sha256") for role in _ROLES]
    return Run(
        path,
        record,
        _subject(record, identity, pretraining),
        _condition(record, task, PROBE_PROTOCOL, data["train"]["images"], hashes),
        Seeds(None, record["seed"], seed),
        (*map(str, record["warnings"]), *_assumptions(backbone)),
        _data_warnings(data),
        str(checkpoint),
        pretraining,
        digest(labels) if all(labels) else None,
    )


def _subject(record: Mapping[str, Any], identity: str, pretraining: Pretraining | None) -> Subject:
    return Subject(
        str(record["method"]),
        str(record["arch"]),
        record["pretrain_epochs"],
        identity,
        pretraining.stopped_at if pretraining else None,
    )


def _assumptions(backbone: Mapping[str, Any]) -> list[str]:
    assumed = [_ASSUMPTIONS[name] for name in backbone.get("assumed", []) if name in _ASSUMPTIONS]
    if not assumed:
        return []
    names = ", ".join(dict.fromkeys(assumed))
    return [f"its conversion assumed what its source does not state: {names}"]


def _data_warnings(data: Mapping[str, Any]) -> tuple[str, ...]:
    found, val = [], data["val"]
    if shared := val.get("also_in_train"):
        found.append(
            f"{shared} of the {val['images']} validation images are also training images, which "
            "inflates the scores"
        )
    for role, name in _ROLES.items():
        if unreadable := data[role].get("unreadable"):
            found.append(f"{unreadable} {name} images could not be read, and were left out")
        found += [
            f"in the {name} data, {text}"
            for text in data[role].get("warnings", [])
            if "are also training images" not in text
        ]
    return tuple(found)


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


def _pretraining(backbone: Mapping[str, Any]) -> Pretraining | None:
    stated = backbone.get("pretraining")
    return None if stated is None else from_plain(Pretraining, stated)
