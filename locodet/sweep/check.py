"""From a plan to its cells, with everything that a run would check before its first step."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

from locodet.common.backbone_meta import BackboneMeta
from locodet.common.errors import UserError
from locodet.common.progress import say
from locodet.results.records.runs import Subject, subject_of
from locodet.results.statistics.baselines import find_baseline
from locodet.runs.contract import Evaluation
from locodet.runs.life import prepare
from locodet.runs.request import RunRequest, evaluation_named, split_prefix
from locodet.sweep.cell import Cell
from locodet.sweep.local import memory_of_run
from locodet.sweep.plan import BackboneEntry, Plan, ProtocolEntry
from locodet.sweep.sources import Staged, stage_backbone

_USUAL_SPLITS = (0, 1, 2, 3, 4)


@dataclass(frozen=True)
class CellGroup:
    """The cells of one protocol and split. They share an evaluation, which checks the data once."""

    protocol: str  # its folder
    evaluation: Evaluation
    cells: list[Cell]


def expand_plan(plan: Plan) -> list[CellGroup]:
    """List the plan's cells. This reads the protocols, and neither backbones nor data."""
    groups = []
    for entry in plan.protocols:
        try:
            groups += [_group(each, entry, plan) for each in _evaluations_of(entry, plan)]
        except UserError as error:
            raise UserError(f"Protocol {entry.folder}: {error}") from error
    if plan.split_seeds and not any(group.evaluation.has_splits for group in groups):
        raise UserError("The plan has split_seeds, but no protocol has splits. Set a split_size.")
    return groups


def _evaluations_of(entry: ProtocolEntry, plan: Plan) -> list[Evaluation]:
    """One for each split, or a single one for a protocol that trains on all labels."""
    name, protocol = split_prefix(entry.config)
    request = RunRequest(
        evaluation=name,
        protocol=protocol,
        data_root=entry.data_root,
        split_size=entry.split_size,
        options=entry.options,
    )
    kind = evaluation_named(name)
    whole = kind(request)
    if whole.has_splits:
        splits = entry.split_seeds or plan.split_seeds or _USUAL_SPLITS
        return [kind(replace(request, split_seed=split)) for split in splits]
    if entry.split_size is not None or entry.split_seeds:
        raise UserError(f"{entry.config} trains on all labels, so it takes no splits.")
    return [whole]


def _group(evaluation: Evaluation, entry: ProtocolEntry, plan: Plan) -> CellGroup:
    out, split = str(Path(str(plan.out)).absolute()), evaluation.request.split_seed
    prefix = "" if split is None else f"split{split}_"
    processes = plan.processes if plan.processes > 1 and evaluation.is_parallel else None
    shared = replace(evaluation.request, options=entry.options, processes=processes)
    cells = []
    for seed in entry.seeds or ():
        for backbone in plan.backbones:
            name = f"{entry.folder}/{backbone.folder}/{prefix}seed{seed}"
            request = replace(shared, backbone=backbone.request, seed=seed)
            cells.append(Cell(out, name, request, entry.folder, backbone.folder))
    return CellGroup(entry.folder, evaluation, cells)


def check_plan(
    plan: Plan, groups: list[CellGroup], staging: Path, unfetched: Collection[str] = ()
) -> list[Cell]:
    """Check every cell, and return them. New backbone files are written to ``staging``.

    The cells of the sources in ``unfetched`` are returned unchecked, with no fingerprint.
    """
    check = _PlanCheck(plan, groups, staging)
    for group in groups:
        check.add_data(group)
    for entry in plan.backbones:  # one at a time, since all may not fit in memory
        if entry.source not in unfetched:
            check.add_backbone(entry)
    if faults := [*check.backbone_faults, *check.protocol_faults.values()]:
        lines = ["The plan cannot run, so nothing was started.", *faults, plan.needs]
        raise UserError("\n  ".join(filter(None, lines)))
    if plan.baseline is not None and not unfetched:
        find_baseline(plan.baseline, check.subjects)
    cells = [check.cells.get(cell.name, cell) for group in groups for cell in group.cells]
    first: dict[str, Cell] = {}
    for cell in cells:
        if cell.fingerprint and (twin := first.setdefault(cell.fingerprint, cell)) is not cell:
            raise UserError(f"{twin.name} and {cell.name} are the same run. Leave one out.")
    return cells


class _PlanCheck:
    """Collects the checked cells, and the first fault of each backbone and of each protocol."""

    def __init__(self, plan: Plan, groups: list[CellGroup], staging: Path) -> None:
        self._plan, self._groups, self._staging = plan, groups, staging
        self.cells: dict[str, Cell] = {}  # by name
        self.subjects: set[Subject] = set()
        self.backbone_faults: list[str] = []
        self.protocol_faults: dict[str, str] = {}
        self._on_whole_set: set[str] = set()  # protocols with a split that has every image
        self._rehearsed: set[tuple[str, str]] = set()  # protocols and architectures

    def add_data(self, group: CellGroup) -> None:
        if group.protocol in self.protocol_faults:
            return
        split = group.evaluation.request.split_seed
        say(f"Checking {group.protocol}" + ("" if split is None else f", split {split}"))
        try:
            group.evaluation.check_processes(group.cells[0].request.processes or 1)
            train = group.evaluation.data.annotations["train"]
            if split is not None and train.images == train.source_images:
                if group.protocol in self._on_whole_set:
                    raise UserError(
                        "All its splits are the whole set. Give it one split seed, and more seeds."
                    )
                self._on_whole_set.add(group.protocol)
        except UserError as error:
            self.protocol_faults[group.protocol] = f"Protocol {group.protocol}: {error}"

    def add_backbone(self, entry: BackboneEntry) -> None:
        try:
            staged = stage_backbone(entry, self._plan, self._staging)
            if staged.opened:
                staged.opened.check_features()
                _require_finished(staged.opened.backbone.meta, entry, self._plan)
        except UserError as error:
            self.backbone_faults.append(f"Backbone {entry.source}: {error}")
            return
        for group in self._groups:
            try:
                for cell in group.cells:
                    if cell.backbone == entry.folder and group.protocol not in self.protocol_faults:
                        self._add_cell(cell, group.evaluation, staged)
            except UserError as error:
                self.protocol_faults[group.protocol] = f"Protocol {group.protocol}: {error}"

    def _add_cell(self, cell: Cell, evaluation: Evaluation, staged: Staged) -> None:
        seed = cell.request.seed or 0
        opened = staged.opened or evaluation.open_backbone(staged.request, seed)
        run = prepare(evaluation, opened, seed, str(self._staging))
        if (cell.protocol, run.record.arch) not in self._rehearsed:
            evaluation.rehearse(run.setup)
            self._rehearsed.add((cell.protocol, run.record.arch))
        self.subjects.add(subject_of(run.record, run.setup.task))
        parameters, pixels = run.record.parameters or 0, run.setup.batch_pixels
        self.cells[cell.name] = replace(
            cell,
            request=replace(cell.request, backbone=staged.request),
            fingerprint=run.record.fingerprint,
            memory=memory_of_run(parameters, pixels, self._plan.processes),
        )


def _require_finished(meta: BackboneMeta, entry: BackboneEntry, plan: Plan) -> None:
    """Refuse a checkpoint whose pretraining has not ended, unless the plan knows of that."""
    pretraining = meta.pretraining
    if plan.allow_unfinished or not pretraining or not pretraining.stopped_at:
        return
    if entry.epochs in (None, pretraining.recipe["epochs"]):  # else it states a length of its own
        raise UserError(
            f"Its pretraining is unfinished, at {pretraining.stopped_at}. Let it finish, or put "
            "`allow_unfinished: true` in the plan."
        )
