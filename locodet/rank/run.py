"""``loco rank``."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from locodet.common.errors import UserError
from locodet.common.files import StrPath, write_atomically
from locodet.common.json_files import write_json
from locodet.common.processes.devices import gpu_count
from locodet.common.progress import say
from locodet.data.reading import Reading
from locodet.rank.choice import choose_protocol
from locodet.rank.plan_file import backbone_entries, save_plan
from locodet.results.comparison.ranking import rank_runs
from locodet.results.comparison.ranking_table import describe_rankings
from locodet.results.report.page import write_report
from locodet.results.tables.table import load_summaries
from locodet.sweep import run_sweep
from locodet.sweep.check import list_cells
from locodet.sweep.plan import BackboneEntry, Plan, plan_of, read_plan

_FORMAT = {"format": "loco-ranking", "format_version": 1}
_FIGURES, _TABLE, _REPORT = "ranking.json", "ranking.md", "report.html"


def rank_backbones(
    sources: Sequence[StrPath],
    data_root: StrPath,
    out: StrPath | None = None,
    *,
    seeds: Sequence[int] | None = None,
    protocol: str | None = None,
    processes: int | None = None,
    options: Mapping[str, Any] | None = None,
    dry_run: bool = False,
) -> list[dict[str, Any]]:
    """Evaluate each of the frozen ``sources`` on a data set, and rank them as ``rank_plan`` does.

    The task comes from the data and the ``protocol`` from the device, unless it is given.
    ``seeds`` default to 0, 1 and 2. ``processes`` and ``options`` are as in a plan, which is saved
    in ``out``. Called again, this continues where it stopped.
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
        choice = choose_protocol(root, Reading.of_settings(options or {}), gpu_count())
        protocol = choice.protocol
        say("\n".join(choice.explanation))
    plan = {
        "format_version": 1,
        "backbones": backbones,
        "protocols": [{"config": protocol}],
        "data_root": str(root),
        "seeds": [0, 1, 2] if seeds is None else list(seeds),
        "processes": 1 if processes is None else processes,
        "options": dict(options or {}),
        "out": str(folder.absolute()),
    }
    list_cells(plan_of(plan))  # a misspelt protocol must not replace a good plan
    path = save_plan(plan, folder)
    say(f"Plan: {path}")
    return rank_plan(path, out=folder, dry_run=dry_run)


def rank_plan(
    plan: StrPath, *, out: StrPath | None = None, dry_run: bool = False
) -> list[dict[str, Any]]:
    """Run a sweep's plan, and return a ranking of its backbones for each of its protocols.

    The sweep's folder also gets ``ranking.json``, ``ranking.md`` and ``report.html``. A ``dry_run``
    only says what would be done, and returns no ranking.
    """
    chosen = read_plan(plan, out)
    _require_rivals(len(chosen.backbones))
    if dry_run:
        say(run_sweep(plan, out=out, dry_run=True).rstrip())
        return []
    folder, runs = Path(str(chosen.out)), _runs_by_protocol(chosen)
    run_sweep(plan, out=out)

    rankings = [rank_runs(by_backbone) for by_backbone in runs]
    write_json(folder / _FIGURES, {**_FORMAT, "rankings": rankings}, indent=2)
    write_atomically(folder / _TABLE, describe_rankings(rankings))
    # Without a baseline: a second set of intervals would not allow for the number of comparisons.
    summaries, remarks = load_summaries([folder / c.name for c in list_cells(chosen)], None)
    write_report(folder / _REPORT, summaries, remarks, rankings=rankings)
    say(f"Report: {folder / _REPORT}")
    return rankings


def _require_rivals(backbones: int) -> None:
    if backbones < 2:
        raise UserError("A ranking needs two backbones or more. `random` is an untrained one.")


def _runs_by_protocol(plan: Plan) -> list[dict[str, list[Path]]]:
    """For each protocol, the run folders of each backbone, by its name."""
    names = {entry.folder: _name_of(entry) for entry in plan.backbones}
    if len({*names.values()}) < len(names):  # one source, converted in two ways
        names = {folder: folder for folder in names}
    runs: dict[str, dict[str, list[Path]]] = defaultdict(lambda: defaultdict(list))
    for cell in list_cells(plan):
        protocol, backbone, _ = cell.name.split("/")
        runs[protocol][names[backbone]].append(cell.folder)
    return list(runs.values())


def _name_of(entry: BackboneEntry) -> str:
    """The source as its user would type it here, with any layer."""
    name = entry.source
    if Path(name).is_relative_to(Path.cwd()):
        name = str(Path(name).relative_to(Path.cwd()))
    return name if entry.layer is None else f"{name}, layer {entry.layer}"
