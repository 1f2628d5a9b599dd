"""From a plan to its cells: converting its backbones, and checking each run as the run would."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from locodet.common.backbone_meta import BackboneMeta
from locodet.common.backbone_request import (
    HUB,
    TORCHVISION,
    BackboneRequest,
    is_remote,
    parse_layer,
    random_label,
)
from locodet.common.errors import UserError
from locodet.common.files import sha256_of
from locodet.common.json_files import digest
from locodet.common.plain_data import as_plain
from locodet.common.progress import say
from locodet.convert.any_backbone import OpenedBackbone, open_backbone, open_backbone_file
from locodet.convert.checkpoints import zoo
from locodet.convert.conversion import converted
from locodet.convert.hub.model_folder import CONFIG, is_fetched, open_model_folder
from locodet.results.records.record import contents_of
from locodet.results.records.runs import Subject, subject_of
from locodet.results.statistics.baselines import find_baseline
from locodet.runs.contract import Evaluation
from locodet.runs.life import PreparedRun, prepare
from locodet.runs.request import RunRequest, evaluation_named, split_prefix
from locodet.sweep.cell import Cell
from locodet.sweep.local import memory_of_run
from locodet.sweep.plan import BackboneEntry, Plan, ProtocolEntry

_USUAL_SPLITS = (0, 1, 2, 3, 4)
_WORK = 180 / 224**2  # multiply-adds for a parameter and a pixel; ResNets and ViTs are both near it
BACKBONES = "backbones"


@dataclass(frozen=True)
class CellGroup:
    """The cells of one protocol and split. They share an evaluation, which checks the data once."""

    protocol: str  # its folder
    evaluation: Evaluation
    cells: list[Cell]


class Staged(NamedTuple):
    request: BackboneRequest  # as the runs will make it, once they start
    opened: OpenedBackbone | None  # None for a random one, which each run draws for itself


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
        vit_layer=parse_layer(plan.layer),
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
    if plan.layer is not None and not check.has_vit and not unfetched:
        raise UserError("A layer is given, but no backbone is a plain ViT that could take it.")
    if plan.baseline is not None and not unfetched:
        find_baseline(plan.baseline, check.subjects)
    return [check.cells.get(cell.name, cell) for group in groups for cell in group.cells]


class _PlanCheck:
    """Collects the checked cells, and the first fault of each backbone and of each protocol."""

    def __init__(self, plan: Plan, groups: list[CellGroup], staging: Path) -> None:
        self._plan, self._groups, self._staging = plan, groups, staging
        self.cells: dict[str, Cell] = {}  # by name
        self.subjects: set[Subject] = set()
        self.has_vit = False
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
            if group.protocol in self.protocol_faults:
                continue
            try:
                self._add_cells(group, entry, staged)
            except UserError as error:
                self.protocol_faults[group.protocol] = f"Protocol {group.protocol}: {error}"

    def _add_cells(self, group: CellGroup, entry: BackboneEntry, staged: Staged) -> None:
        evaluation, request = group.evaluation, staged.request
        opened, network = None, ""
        for cell in (cell for cell in group.cells if cell.backbone == entry.folder):
            seed = cell.request.seed or 0
            is_new = opened is None or staged.opened is None  # a random one differs by seed
            if opened is None or is_new:
                source = staged.opened or evaluation.open_backbone(request, seed)
                opened = evaluation.readout(source, request)
                network = opened.backbone.network_sha256()
                self.has_vit |= bool(source.backbone.architecture.evenly_spaced_layers)
            run = prepare(evaluation, opened, seed, str(self._staging))
            cell = replace(cell, request=replace(cell.request, backbone=request), network=network)
            self._add_cell(cell, evaluation, run, is_new)

    def _add_cell(self, cell: Cell, evaluation: Evaluation, run: PreparedRun, is_new: bool) -> None:
        if (cell.protocol, run.record.arch) not in self._rehearsed:
            evaluation.rehearse(run.setup)
            self._rehearsed.add((cell.protocol, run.record.arch))
        self.subjects.add(subject_of(run.record, run.setup.task))
        parameters, pixels = run.record.parameters or 0, run.setup.batch_pixels
        of_backbone, is_tuned = _WORK * parameters * run.setup.backbone_pixels, run.setup.tuned
        self.cells[cell.name] = replace(
            cell,
            fingerprint=run.record.fingerprint,
            contents=contents_of(as_plain(run.record)) or "",
            work=run.setup.other_work + of_backbone * is_tuned,
            backbone_work=of_backbone if is_new and not is_tuned else 0,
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


def stage_backbone(entry: BackboneEntry, plan: Plan, staging: Path) -> Staged:
    """Open a source. Convert it into ``staging``, unless the sweep has it or runs can take it."""
    source, options = entry.source, entry.conversion
    if random_label(source) is not None:
        if options:
            raise UserError(f"A random backbone takes no {next(iter(options))}.")
        return Staged(entry.request, None)
    path = Path(source).expanduser().absolute()
    own = None if options else open_backbone_file(path)
    if own and entry.layer is None:
        return Staged(BackboneRequest(str(path)), own)
    kept = _kept_file(entry, plan)
    file = kept if kept.exists() else staging / kept.name
    if not kept.exists():
        if own:
            backbone = own.backbone.at_layer(entry.request.layer)
        else:
            options.pop("arch", None)
            conversion = converted(entry.request, **options)
            say(f"Converting {source}\n{conversion.report}")
            backbone = conversion.backbone
        file.write_bytes(backbone.to_bytes())
    # The file has its layers already. The request still tells a protocol that the user chose them.
    request = BackboneRequest(str(kept), layer=entry.request.layer)
    return Staged(request, open_backbone(BackboneRequest(str(file))))


def unfetched_sources(plan: Plan) -> list[str]:
    """The sources that the sweep would have to download. This asks no server."""
    sources = []
    for entry in plan.backbones:
        label = random_label(entry.source)
        if label is not None:
            at_hand = not label.startswith(HUB) or is_fetched(label, weights=False)
        elif not is_remote(entry.source) or _kept_file(entry, plan).exists():
            at_hand = True
        elif entry.source.startswith(HUB):
            at_hand = is_fetched(entry.source, weights=True)
        else:
            at_hand = zoo.cached_path(entry.source.removeprefix(TORCHVISION)).exists()
        if not at_hand and entry.source not in sources:
            sources.append(entry.source)
    return sources


def _kept_file(entry: BackboneEntry, plan: Plan) -> Path:
    """The converted file, named by its inputs so that a changed source never replaces one in use.

    A repository is known by its name, so a sweep keeps to the commit that it first fetched.
    """
    identity = entry.source if is_remote(entry.source) else _local_identity(entry.source)
    inputs: list[object] = [identity, entry.conversion]
    if entry.layer is not None:
        inputs.append(entry.request.layer)
    return Path(str(plan.out)).absolute() / BACKBONES / f"{entry.folder}-{digest(inputs)[:12]}.pth"


def _local_identity(source: str) -> str:
    path = Path(source).expanduser().absolute()
    if path.is_dir():
        folder = open_model_folder(str(path))
        hashes = [sha256_of(file) for file in folder.weight_files()]
        return digest([folder.name, folder.json(CONFIG), folder.normalisation(), hashes])
    if not path.is_file():
        raise UserError(f"{path} is not a file.")
    return f"{path.name} {sha256_of(path)}"
