"""``loco rank``."""

import contextlib
import itertools
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from locodet.common.backbone_request import Layer, is_remote, layer_text, parse_layer, random_label
from locodet.common.errors import UserError
from locodet.common.files import StrPath, write_atomically
from locodet.common.json_files import digest, write_json
from locodet.common.plain_data import as_plain
from locodet.common.processes.devices import gpu_count
from locodet.common.progress import say
from locodet.data.reading import Reading
from locodet.results.comparison.ranking import describe_provisional, describe_rankings, rank_runs
from locodet.results.records.pooling import load_runs
from locodet.results.records.runs import Run
from locodet.results.report.page import write_report
from locodet.runs.contract import Choice
from locodet.runs.request import each_evaluation
from locodet.sweep.cell import Cell
from locodet.sweep.check import CellGroup, expand_plan
from locodet.sweep.plan import BackboneEntry, Plan, ProtocolEntry, parse_plan, read_plan
from locodet.sweep.sweep import carry_out

_FORMAT = {"format": "loco-ranking", "format_version": 1}
_PLAN, _FIGURES, _TABLE, _REPORT = "plan.yaml", "ranking.json", "ranking.md", "report.html"
# Options that do not depend on the protocol. Any other is a setting of one protocol.
_GENERAL_OPTIONS = ("reading", "max_detections", "steps", "image_size", "train_images")
_HEADER = """\
# Written by `loco rank`. After editing it, run `loco rank --plan` with this file.
# It is a plan of `loco sweep`, and docs/sweeps.md lists its keys.
"""


def rank_backbones(
    sources: Sequence[StrPath],
    data_root: StrPath,
    out: StrPath | None = None,
    *,
    seeds: Sequence[int] | None = None,
    protocol: str | None = None,
    processes: int | None = None,
    options: Mapping[str, Any] | None = None,
    layer: Layer | None = None,
    dry_run: bool = False,
) -> list[dict[str, Any]]:
    """Evaluate each of the frozen ``sources`` on a data set, and rank them as ``rank_plan`` does.

    The task comes from the data and the ``protocol`` from the device, unless it is given.
    ``seeds`` default to 0, 1 and 2. ``processes``, ``options`` and ``layer`` are as in a plan,
    which is saved in ``out``. Called again, this continues where it stopped.
    """
    _require_rivals(1 if isinstance(sources, str | Path) else len(sources))
    root = Path(data_root).expanduser().absolute()
    if not root.is_dir():
        raise UserError(f"The data folder {root} does not exist.")
    folder = Path(out or Path("runs", "rank", root.resolve().name)).expanduser()
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder} is a file. Choose another folder with --out.")
    backbones = backbone_entries(sources)
    if protocol is None:
        protocol = choose_protocol(root, options or {}, gpu_count(), folder)
    values: dict[str, object] = {
        "format_version": 1,
        "backbones": backbones,
        "protocols": [{"config": protocol}],
        "data_root": str(root),
        "seeds": [0, 1, 2] if seeds is None else list(seeds),
        "processes": 1 if processes is None else processes,
        "options": dict(options or {}),
        "out": str(folder.absolute()),
    }
    if (layers := parse_layer(layer)) is not None:
        values["layer"] = layer_text(layers) if isinstance(layers, list) else layers
    try:
        content = (_HEADER + yaml.safe_dump(values, sort_keys=False, allow_unicode=True)).encode()
    except yaml.YAMLError as error:
        raise UserError(f"A plan holds only plain numbers, text and lists: {error}.") from error
    plan = parse_plan(content, folder / _PLAN, folder)
    groups = expand_plan(plan)  # first, since a misspelt protocol must not replace a good plan
    _save_plan(content, folder / _PLAN)
    return _rank(plan, groups, dry_run)


def rank_plan(
    plan: StrPath, *, out: StrPath | None = None, dry_run: bool = False
) -> list[dict[str, Any]]:
    """Run a sweep's plan, and return a ranking of its backbones for each of its protocols.

    The sweep's folder also gets ``ranking.json``, ``ranking.md`` and ``report.html``. A ``dry_run``
    only says what would be done, and returns no ranking.
    """
    chosen = read_plan(plan, out)
    _require_rivals(len(chosen.backbones))
    return _rank(chosen, expand_plan(chosen), dry_run)


def choose_protocol(root: Path, options: Mapping[str, Any], gpus: int, folder: Path) -> str:
    """Take the protocol of the first evaluation that the labels suit, and say why."""
    for evaluation in each_evaluation():
        if choice := evaluation.choose_protocol(root, Reading.of_settings(options), gpus):
            protocol, reason = choice.protocol, choice.reason
            if kept := _earlier_protocol(choice, options, folder):
                protocol, reason = kept
                reason += f". A new ranking is better made with --protocol {choice.protocol}"
            say(f"Task: {choice.task}.\nProtocol: {protocol}, because {reason}.")
            return protocol
    raise UserError(f"No protocol suits the labels in {root}. Name one with --protocol.")


def _earlier_protocol(
    choice: Choice, options: Mapping[str, Any], folder: Path
) -> tuple[str, str] | None:
    """The protocol that a release picked, and why, if the folder or the options are for it."""

    def has_runs(protocol: str) -> bool:
        return any((folder / ProtocolEntry(config=protocol).folder).glob("*/*seed*"))

    if not choice.earlier or has_runs(choice.protocol):
        return None
    for protocol in choice.earlier:
        if has_runs(protocol):
            return protocol, f"{folder} holds a ranking that was begun with it"
    for key in options:
        if str(key).partition(".")[0] not in _GENERAL_OPTIONS:
            return choice.earlier[0], f"the option {key} is taken to be one of its settings"
    return None


def _rank(plan: Plan, groups: list[CellGroup], dry_run: bool) -> list[dict[str, Any]]:
    folder = Path(str(plan.out))
    result = carry_out(plan, groups, None, dry_run, _ProvisionalTables(plan, groups).update)
    if dry_run:
        say(result.text.rstrip())
        return []
    by_protocol = _cells_by_protocol(groups).values()
    rankings = [rank_runs(_runs_by_name(plan, cells, result.runs)) for cells in by_protocol]
    write_json(folder / _FIGURES, {**_FORMAT, "rankings": as_plain(rankings)}, indent=2)
    write_atomically(folder / _TABLE, describe_rankings(rankings))
    # Without a baseline: a second set of intervals would not allow for the number of comparisons.
    write_report(folder / _REPORT, result.summaries, result.remarks, rankings=rankings)
    say(f"Report: {folder / _REPORT}")
    return as_plain(rankings)


def _require_rivals(backbones: int) -> None:
    if backbones < 2:
        raise UserError("A ranking needs two backbones or more. `random` is an untrained one.")


class _ProvisionalTables:
    """Prints a protocol's scores whenever all its backbones have finished one more seed."""

    def __init__(self, plan: Plan, groups: list[CellGroup]) -> None:
        self._plan, self._cells = plan, _cells_by_protocol(groups)
        self._shown: Counter[str] = Counter()  # the runs in each protocol's last table

    def update(self, finished: list[Cell]) -> None:
        names = {cell.name for cell in finished}
        for protocol, cells in self._cells.items():
            open_seeds = {_seeds_of(cell) for cell in cells if cell.name not in names}
            shown = [cell for cell in cells if _seeds_of(cell) not in open_seeds]
            if open_seeds and len(shown) > self._shown[protocol]:
                self._shown[protocol] = len(shown)
                with contextlib.suppress(UserError):  # the ranking itself will name the fault
                    runs = load_runs(cell.folder for cell in shown)[0]
                    by_name = _runs_by_name(self._plan, shown, runs)
                    say(describe_provisional(by_name, len(cells) // len(by_name)))


def _seeds_of(cell: Cell) -> tuple[int | None, int | None]:
    return cell.request.split_seed, cell.request.seed


def _cells_by_protocol(groups: list[CellGroup]) -> dict[str, list[Cell]]:
    cells: dict[str, list[Cell]] = defaultdict(list)
    for group in groups:
        cells[group.protocol] += group.cells
    return cells


def _runs_by_name(plan: Plan, cells: list[Cell], runs: list[Run]) -> dict[str, list[Run]]:
    """The runs of one protocol's cells, by the name of their backbone."""
    names = {entry.folder: _name_of(entry) for entry in plan.backbones}
    if len({*names.values()}) < len(names):  # one source, converted in two ways
        names = {folder: folder for folder in names}
    by_folder = {run.folder.absolute(): run for run in runs}
    found = defaultdict(list)
    for cell in cells:
        if cell.folder not in by_folder:
            raise UserError(f"{cell.name} repeats another run of the plan. Leave one out.")
        run, name = by_folder[cell.folder], names[cell.backbone]
        layers = run.record.backbone.layers
        if layers and cell.request.vit_layer and cell.request.backbone.layer is None:
            name += f", layer {layer_text(layers)}"
        found[name].append(run)
    return found


def _name_of(entry: BackboneEntry) -> str:
    """The source as its user would type it here, with any layer."""
    name = entry.source
    if Path(name).is_relative_to(Path.cwd()):
        name = str(Path(name).relative_to(Path.cwd()))
    layer = entry.request.layer
    return name if layer is None else f"{name}, layer {layer_text(layer)}"


def backbone_entries(sources: Sequence[StrPath]) -> list[Any]:
    """The plan's backbones. Files get absolute paths, and sources that share a name get others."""
    texts = [_as_text(source) for source in sources]
    if repeated := [text for text, count in Counter(texts).items() if count > 1]:
        raise UserError(f"{repeated[0]} is given twice.")
    folders = [BackboneEntry(source=text).folder for text in texts]
    uses = Counter(folder.casefold() for folder in folders)
    entries: list[Any] = []
    for text, folder in zip(texts, folders, strict=True):
        if uses[folder.casefold()] > 1:
            entries.append({"source": text, "name": f"{folder[:50]}-{digest(text)[:6]}"})
        else:
            entries.append(text)
    return entries


def _as_text(source: StrPath) -> str:
    if is_remote(source) or random_label(source) is not None:
        return str(source)
    return str(Path(source).expanduser().absolute())


def _save_plan(content: bytes, path: Path) -> None:
    """Write the plan, for its user to edit. An earlier one may hold edits, so it is renamed."""
    if path.exists() and path.read_bytes() != content:
        names = (path.with_name(f"plan.{number}.yaml") for number in itertools.count(1))
        kept = path.rename(next(name for name in names if not name.exists()))
        say(f"The folder had another plan, which is now {kept}. To run that one, pass --plan.")
    write_atomically(path, content)
    say(f"Plan: {path}")
