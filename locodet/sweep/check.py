"""From a plan to its cells, with everything that a run would check before its first step."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from locodet.backbones.untrained import random_label
from locodet.common.errors import UserError
from locodet.common.files import sha256_of
from locodet.common.json_files import digest
from locodet.common.progress import say
from locodet.convert import zoo
from locodet.convert.containers import read_contents
from locodet.convert.conversion import converted
from locodet.detection.config import load_config
from locodet.detection.preview import Preview
from locodet.results.statistics.summaries import require_method
from locodet.sweep.cell import Cell
from locodet.sweep.plan import BackboneEntry, Plan, ProtocolEntry

BACKBONES = "backbones"


def list_cells(plan: Plan) -> list[Cell]:
    """List the plan's cells, without checking them or reading any backbone or data."""
    return [cell for *_, cells in _groups(plan) for _, cell in cells]


def check_plan(plan: Plan, staging: Path) -> list[Cell]:
    """Check every cell, and return them. New backbone files are written to ``staging``."""
    faults, files, checked, methods = [], {}, [], set()
    for entry in plan.backbones:
        try:
            files[entry.folder] = _backbone(
                entry, Path(str(plan.out)).absolute() / BACKBONES, staging
            )
        except UserError as error:
            faults.append(f"Backbone {entry.source}: {error}")
    broken: set[str] = set()
    whole: set[str] = set()
    for protocol, arguments, cells in _groups(plan):
        if protocol.folder in broken:
            continue
        split = "" if arguments["split_seed"] is None else f", split {arguments['split_seed']}"
        say(f"Checking {protocol.folder}{split}")
        try:
            preview = Preview(**arguments)
            if arguments["split_seed"] is not None and preview.uses_all_labels:
                if protocol.folder in whole:
                    raise UserError(
                        "All its splits are the whole set. Give it one split seed, and more seeds."
                    )
                whole.add(protocol.folder)
            for entry, cell in cells:
                if entry.folder in files:
                    now, later = files[entry.folder]
                    record = preview.record(now, cell.arguments["seed"])
                    methods.add(record["method"])
                    complete = {**cell.arguments, "backbone": later}
                    checked.append(
                        replace(cell, arguments=complete, fingerprint=record["fingerprint"])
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
    if plan.baseline is not None:
        require_method(plan.baseline, methods)
    first: dict[str, Cell] = {}
    for cell in checked:
        if (twin := first.setdefault(cell.fingerprint, cell)) is not cell:
            raise UserError(f"{twin.name} and {cell.name} are the same run. Leave one out.")
    return checked


def _groups(
    plan: Plan,
) -> Iterator[tuple[ProtocolEntry, dict[str, Any], list[tuple[BackboneEntry, Cell]]]]:
    """For each protocol and split: the arguments of ``train`` that its cells share, and those."""
    out, any_splits = str(Path(str(plan.out)).absolute()), False
    for protocol in plan.protocols:
        options = dict(protocol.options)
        if protocol.split_size is not None:
            options["split.size"] = protocol.split_size
        has_splits = load_config(protocol.config, options).split.size is not None
        if protocol.split_seeds and not has_splits:
            raise UserError(f"{protocol.config} trains on all labels, so it takes no split_seeds.")
        any_splits |= has_splits
        splits: Any = protocol.split_seeds or plan.split_seeds or range(5)
        for split in splits if has_splits else [None]:
            shared = {
                "config": protocol.config,
                "data_root": protocol.data_root,
                "cfg_options": options,
                "split_seed": split,
                "processes": plan.processes if plan.processes > 1 else None,
            }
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


def _backbone(entry: BackboneEntry, folder: Path, staging: Path) -> tuple[str, str]:
    """Convert a source if need be. Returns where it is now, and where it will be for the runs."""
    source, options = entry.source, entry.conversion
    if random_label(source) is not None:
        if options:
            raise UserError(f"A random backbone takes no {next(iter(options))}.")
        return source, source
    identity = source
    if not source.startswith(zoo.SCHEME):
        path = Path(source).expanduser().absolute()
        if not path.is_file():
            raise UserError(f"{path} is not a file.")
        identity = f"{path.name} {sha256_of(path)}"
    # Named by its inputs, so that a changed checkpoint never replaces a file that a run uses.
    kept = folder / f"{entry.folder}-{digest([identity, options])[:12]}.pth"
    if kept.exists():
        return str(kept), str(kept)
    if identity != source and not options and read_contents(path).is_backbone_file:
        return str(path), str(path)
    backbone, report, _ = converted(source, **options)
    say(f"Converting {source}\n{report}")
    (staging / kept.name).write_bytes(backbone.to_bytes())
    return str(staging / kept.name), str(kept)
