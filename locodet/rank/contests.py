"""Each protocol of a plan as a contest: who takes part, how it stands, and its ranking."""

import contextlib
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path

from locodet.common.backbone_request import layer_text
from locodet.common.errors import UserError
from locodet.common.progress import say
from locodet.data.groups.data_sets import groups_in, list_images
from locodet.results.comparison.judging import rank_runs, summary_of
from locodet.results.comparison.ranking import Ranking
from locodet.results.comparison.ranking_text import describe_provisional
from locodet.results.records.pooling import load_runs
from locodet.results.records.runs import Run
from locodet.results.statistics.summaries import Summary
from locodet.runs.contract import Evaluation
from locodet.sweep.cell import Cell
from locodet.sweep.check import CellGroup
from locodet.sweep.plan import BackboneEntry, Plan


@dataclass
class _Contest:
    evaluation: Evaluation  # of its first split
    cells: list[Cell] = field(default_factory=list)
    twins: dict[str, list[str]] = field(default_factory=dict)  # names, by the folder that has runs
    shown: int = 0  # the runs in its last provisional table


class Contests:
    def __init__(self, plan: Plan, expanded: list[CellGroup]) -> None:
        self._groups = plan.groups
        self._names = {entry.folder: _name_of(entry) for entry in plan.backbones}
        if len({*self._names.values()}) < len(self._names):  # one source, converted in two ways
            self._names = {folder: folder for folder in self._names}
        self._contests: dict[str, _Contest] = {}
        for part in expanded:
            self._contests.setdefault(part.protocol, _Contest(part.evaluation))

    def admit(self, cells: list[Cell]) -> list[Cell]:
        """Take the checked cells, without those of weights that came under another name too."""
        for protocol, contest in self._contests.items():
            own = [cell for cell in cells if cell.protocol == protocol]
            networks = defaultdict(list)
            for cell in own:
                networks[cell.backbone].append(cell.network or cell.name)
            first: dict[tuple[str, ...], str] = {}
            for folder, hashes in networks.items():
                if (earlier := first.setdefault(tuple(hashes), folder)) != folder:
                    name = self._names[folder]
                    contest.twins.setdefault(earlier, []).append(name)
                    say(f"{name} has the weights of {self._names[earlier]}, so they count once.")
            if len(first) < 2:
                raise UserError("All the backbones have the same weights. A ranking needs two.")
            contest.cells = [cell for cell in own if cell.backbone in first.values()]
            self._announce_groups(contest.evaluation)
        return [cell for contest in self._contests.values() for cell in contest.cells]

    def _announce_groups(self, evaluation: Evaluation) -> None:
        """Say now what the groups will do to the verdict, and refuse a ``--groups`` that fails."""
        if evaluation.request.data_root is None:
            return
        root, reading = (
            Path(evaluation.request.data_root).expanduser().absolute(),
            evaluation.reading,
        )
        try:
            images = list_images(root, evaluation.data.annotations, reading)
        except UserError:
            if self._groups is None:  # the ranking's note will tell
                return
            raise
        groups = groups_in(root, images, self._groups, reading)
        say(groups.describe())
        for warning in groups.warnings():
            say(f"Warning: {warning}")

    def show_provisional(self, finished: list[Cell]) -> None:
        """Print a protocol's scores whenever all its backbones have finished one more seed."""
        names = {cell.name for cell in finished}
        for contest in self._contests.values():
            open_seeds = {_seeds_of(cell) for cell in contest.cells if cell.name not in names}
            shown = [cell for cell in contest.cells if _seeds_of(cell) not in open_seeds]
            if open_seeds and len(shown) > contest.shown:
                contest.shown = len(shown)
                with contextlib.suppress(UserError):  # the ranking itself will name the fault
                    runs = load_runs(cell.folder for cell in shown)[0]
                    by_name, _ = self._runs_by_name(replace(contest, cells=shown), runs)
                    say(describe_provisional(by_name, len(contest.cells) // len(by_name)))

    def rank(self, runs: list[Run]) -> list[tuple[Ranking, list[Summary]]]:
        """Each protocol's ranking, with its backbones' summaries under their names, best first."""
        ranked = []
        for contest in self._contests.values():
            by_name, twins = self._runs_by_name(contest, runs)
            root, cautions = contest.evaluation.request.data_root, contest.evaluation.data.cautions
            ranking = rank_runs(by_name, root, self._groups, cautions, twins)
            names = [row.name for row in ranking.backbones]
            ranked.append((ranking, [_named(name, by_name[name]) for name in names]))
        return ranked

    def _runs_by_name(
        self, contest: _Contest, runs: list[Run]
    ) -> tuple[dict[str, list[Run]], dict[str, list[str]]]:
        """By the name of each backbone: its runs, and any other names of its weights."""
        by_folder = {run.folder.absolute(): run for run in runs}
        found, twins = defaultdict(list), {}
        for cell in contest.cells:
            if cell.folder not in by_folder:
                raise UserError(f"{cell.name} repeats another run of the plan. Leave one out.")
            run, name = by_folder[cell.folder], self._names[cell.backbone]
            layers = run.record.backbone.layers
            if layers and cell.request.vit_layer and cell.request.backbone.layer is None:
                name += f", layer {layer_text(layers)}"
            if label := run.record.backbone.adapted_label:
                name += f" ({label})"
            found[name].append(run)
            if cell.backbone in contest.twins:
                twins[name] = contest.twins[cell.backbone]
        return found, twins


def _named(name: str, runs: list[Run]) -> Summary:
    """A row of its own, even for a checkpoint that tables pool with another of its recipe."""
    summary = summary_of(name, runs)
    return replace(summary, name=name, subject=replace(summary.subject, identity=name))


def _seeds_of(cell: Cell) -> tuple[int | None, int | None]:
    return cell.request.split_seed, cell.request.seed


def _name_of(entry: BackboneEntry) -> str:
    """The source as its user would type it here, with any layer."""
    name = entry.source
    if Path(name).is_relative_to(Path.cwd()):
        name = str(Path(name).relative_to(Path.cwd()))
    layer = entry.request.layer
    return name if layer is None else f"{name}, layer {layer_text(layer)}"
