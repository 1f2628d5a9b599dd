"""From a plan to its cells, with everything that a run would check before its first step."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from locodet.backbones.file import read_backbone
from locodet.common.backbone_request import random_label
from locodet.common.errors import UserError
from locodet.common.progress import say
from locodet.data.reading import Reading
from locodet.detection.config import flatten, load_config
from locodet.detection.preview import Preview
from locodet.results.records.reading import detection_subject
from locodet.results.statistics.baselines import find_baseline
from locodet.segmentation.preparation import Preparation
from locodet.sweep.cell import Cell
from locodet.sweep.plan import BackboneEntry, Plan, ProtocolEntry
from locodet.sweep.slots import memory_of_run
from locodet.sweep.sources import Staged, stage_backbone


def list_cells(plan: Plan) -> list[Cell]:
    """List the plan's cells, without checking them or reading any backbone or data."""
    return [cell for *_, cells in _groups(plan) for _, cell in cells]


def check_plan(plan: Plan, staging: Path, unfetched: Collection[str] = ()) -> list[Cell]:
    """Check every cell, and return them. New backbone files are written to ``staging``.

    The cells of the sources in ``unfetched`` are returned unchecked, with no fingerprint.
    """
    faults, files, checked, subjects = [], {}, [], set()
    for entry in plan.backbones:
        try:
            if entry.source not in unfetched:
                files[entry.folder] = stage_backbone(entry, plan, staging)
                _require_finished(files[entry.folder], entry, plan)
        except UserError as error:
            faults.append(f"Backbone {entry.source}: {error}")
    broken: set[str] = set()
    whole: set[str] = set()
    for protocol, arguments, cells in _groups(plan):
        if protocol.folder in broken:
            continue
        split = arguments.get("split_seed")
        say(f"Checking {protocol.folder}" + ("" if split is None else f", split {split}"))
        try:
            preview: Preparation | Preview
            preview = Preparation(**arguments) if protocol.probe else Preview(**arguments)
            if split is not None and isinstance(preview, Preview) and preview.uses_all_labels:
                if protocol.folder in whole:
                    raise UserError(
                        "All its splits are the whole set. Give it one split seed, and more seeds."
                    )
                whole.add(protocol.folder)
            for entry, cell in cells:
                if entry.source in unfetched:
                    checked.append(cell)
                elif staged := files.get(entry.folder):
                    record = preview.record(staged.now, staged.layer, cell.arguments["seed"])
                    subjects.add(detection_subject(record))
                    complete = {**cell.arguments, "backbone": staged.later, "layer": staged.layer}
                    pixels = preview.batch_pixels
                    memory = memory_of_run(record["parameters"], pixels, plan.processes)
                    checked.append(
                        Cell(cell.out, cell.name, complete, record["fingerprint"], memory)
                    )
        except UserError as error:
            broken.add(protocol.folder)
            faults.append(f"Protocol {protocol.folder}: {error}")
    if faults:
        raise UserError(
            "\n  ".join(
                [
                    "The plan cannot run, so nothing was started.",
                    *faults,
                    *filter(None, [plan.needs]),
                ]
            )
        )
    if plan.baseline is not None and not unfetched:
        find_baseline(plan.baseline, subjects)
    first: dict[str, Cell] = {}
    for cell in checked:
        if cell.fingerprint and (twin := first.setdefault(cell.fingerprint, cell)) is not cell:
            raise UserError(f"{twin.name} and {cell.name} are the same run. Leave one out.")
    return checked


def _require_finished(staged: Staged, entry: BackboneEntry, plan: Plan) -> None:
    """Refuse a checkpoint whose pretraining has not ended, unless the plan knows of that."""
    if plan.allow_unfinished or random_label(staged.now) is not None:
        return
    pretraining = read_backbone(Path(staged.now)).meta.pretraining
    if not pretraining or not pretraining.stopped_at:
        return
    if entry.epochs in (None, pretraining.recipe["epochs"]):  # else it states a length of its own
        raise UserError(
            f"Its pretraining is unfinished, at {pretraining.stopped_at}. Let it finish, or put "
            "`allow_unfinished: true` in the plan."
        )


def _groups(
    plan: Plan,
) -> Iterator[tuple[ProtocolEntry, dict[str, Any], list[tuple[BackboneEntry, Cell]]]]:
    """For each protocol and split: the arguments that its cells share, and those cells."""
    out, any_splits = str(Path(str(plan.out)).absolute()), False
    for protocol in plan.protocols:
        groups = [_of_probe(protocol, plan)] if protocol.probe else _of_detector(protocol, plan)
        for shared in groups:
            split = shared.get("split_seed")
            any_splits |= split is not None
            prefix = "" if split is None else f"split{split}_"
            cells = [
                (
                    entry,
                    Cell(
                        out,
                        f"{protocol.folder}/{entry.folder}/{prefix}seed{seed}",
                        {**shared, "seed": seed},
                    ),
                )
                for seed in protocol.seeds
                for entry in plan.backbones
            ]
            yield protocol, shared, cells
    if plan.split_seeds and not any_splits:
        raise UserError("The plan has split_seeds, but no protocol has splits. Set a split_size.")


def _of_detector(protocol: ProtocolEntry, plan: Plan) -> list[dict[str, Any]]:
    """The shared arguments of ``train``, for each split."""
    options = dict(protocol.options)
    if protocol.split_size is not None:
        options["split.size"] = protocol.split_size
    has_splits = load_config(protocol.config, options).split.size is not None
    if protocol.split_seeds and not has_splits:
        raise UserError(f"{protocol.config} trains on all labels, so it takes no split_seeds.")
    splits: Any = protocol.split_seeds or plan.split_seeds or range(5)
    return [
        {
            "config": protocol.config,
            "data_root": protocol.data_root,
            "cfg_options": options,
            "split_seed": split,
            "processes": plan.processes if plan.processes > 1 else None,
        }
        for split in (splits if has_splits else [None])
    ]


def _of_probe(protocol: ProtocolEntry, plan: Plan) -> dict[str, Any]:
    """The shared arguments of ``segment``."""
    if protocol.split_size is not None or protocol.split_seeds:
        raise UserError(f"{protocol.config} trains on all labels, so it takes no splits.")
    if protocol.data_root is None:
        raise UserError(f"{protocol.config} needs a data_root.")
    options = flatten(protocol.options)
    reading = {key: value for key, value in options.items() if key.startswith("reading.")}
    is_parallel = plan.processes > 1 and protocol.probe != "quick"
    return {
        "protocol": protocol.probe,
        "data_root": protocol.data_root,
        "settings": {key: value for key, value in options.items() if key not in reading},
        "reading": Reading.of_settings(reading).stated(),
        "processes": plan.processes if is_parallel else None,
    }
