"""``loco sweep``: doing a plan's runs."""

import contextlib
import os
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from locodet.common.errors import RunError, UserError, counted
from locodet.common.files import StrPath, write_atomically
from locodet.common.processes.memory import free_memory, usable_cores
from locodet.common.progress import say
from locodet.data.checks.inspection import reusing_samplers
from locodet.results.records.pooling import load_runs
from locodet.results.records.result import SWEEP_LOG
from locodet.results.records.runs import Run
from locodet.results.records.tasks import default_metrics
from locodet.results.statistics.baselines import add_differences
from locodet.results.statistics.summaries import summarise
from locodet.results.tables.formats import markdown
from locodet.results.tables.layout import measured_tables
from locodet.sweep.cell import Cell
from locodet.sweep.clock import TimeLeft, in_words
from locodet.sweep.folder import (
    TABLE,
    remove_summaries,
    require_free_summaries,
    sharing_folder,
    write_summaries,
)
from locodet.sweep.local import cpu_slots, gpu_slots, run_locally
from locodet.sweep.plan import Plan, read_plan
from locodet.sweep.slurm import job_of, make_executor, queued_jobs, run_on_slurm

if TYPE_CHECKING:
    from locodet.sweep.check import CellGroup

_ACTIONS = {
    "finished": "skip",
    "running": "wait for",
    "changed": "rerun (inputs changed)",
    "failed": "retry",
    "interrupted": "resume",
    "waiting": "run",
}


def run_sweep(
    plan: StrPath,
    *,
    out: StrPath | None = None,
    slurm: Mapping[str, Any] | None = None,
    dry_run: bool = False,
) -> str:
    """Check a plan, do those of its runs that are not finished, and return their table.

    ``plan`` is a file or a bundled plan's name. ``slurm`` holds submitit's parameters, over the
    plan's; if either has any, even none at all as ``{}``, the runs go to Slurm. A ``dry_run``
    writes and downloads nothing, and returns what would be done. If a run fails, the others go on,
    ``table.md`` is written, and ``RunError`` is raised at the end.
    """
    chosen = read_plan(plan, out)
    from locodet.sweep.check import expand_plan  # imports torch

    return carry_out(chosen, expand_plan(chosen), slurm, dry_run).text


@dataclass(frozen=True)
class SweepResult:
    text: str  # the table, or what a dry run would do
    runs: list[Run] = field(default_factory=list)  # pooled, with paths below the plan's ``out``
    remarks: list[str] = field(default_factory=list)


def carry_out(
    plan: Plan,
    groups: list["CellGroup"],
    slurm: Mapping[str, Any] | None,
    dry_run: bool,
    on_checked: Callable[[list[Cell]], list[Cell]] = lambda cells: cells,
    on_progress: Callable[[list[Cell]], None] = lambda finished: None,
) -> SweepResult:
    """Do what ``run_sweep`` does, for a plan that has been read and expanded.

    ``on_checked`` gets the checked cells, and returns those that are wanted. While runs are left,
    ``on_progress`` gets the finished ones: first, and after each further one.
    """
    from locodet.common.processes.devices import multiply_adds_per_second
    from locodet.convert.hub.model_folder import cache_only
    from locodet.sweep.check import BACKBONES, check_plan, unfetched_sources

    folder = Path(str(plan.out))
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder} is a file. Choose another folder for the sweep.")
    require_free_summaries(folder, [TABLE])
    run = _runner(plan, slurm, since=time.time())
    unfetched = unfetched_sources(plan) if dry_run else []
    with tempfile.TemporaryDirectory() as staging, cache_only(dry_run), reusing_samplers():
        cells = on_checked(check_plan(plan, groups, Path(staging), unfetched))
        _require_different(cells)
        actions = {cell.name: _ACTIONS[cell.state()] for cell in cells}
        work = sum(c.work + c.backbone_work for c in cells if actions[c.name] != "skip")
        if work and slurm is None and plan.slurm is None:
            say(f"Time: roughly {in_words(work / multiply_adds_per_second())} on this machine.")
        if dry_run:
            fetches = [f"Would fetch {name}, so its runs are not checked.\n" for name in unfetched]
            return SweepResult("".join(fetches) + _listing(actions))
        for file in Path(staging).iterdir():
            write_atomically(folder / BACKBONES / file.name, file.read_bytes())
    with sharing_folder(folder, cells):
        to_do = [f"{count} to {action}" for action, count in Counter(actions.values()).items()]
        say(f"Runs: {', '.join(to_do)}. Each run's {SWEEP_LOG} is below {folder}.")
        if {*actions.values()} != {"skip"}:
            remove_summaries(folder)
        _finish(cells, run, on_progress)
        return _conclude(plan, cells)


def _finish(
    cells: list[Cell], run: Callable[[list[Cell]], Any], on_progress: Callable[[list[Cell]], None]
) -> None:
    """Do the runs that are left, and say how each ends."""
    for cell in cells:
        with cell.locked() as free:
            if free:
                cell.make_folder()
    if left := [cell for cell in cells if not cell.is_finished()]:
        time_left, finished = TimeLeft(left), [cell for cell in cells if cell not in left]
        on_progress(finished)
        with contextlib.closing(run(left)) as ended, time_left.reported():
            for count, cell in enumerate(ended, start=len(cells) - len(left) + 1):
                time_left.note_end(cell)
                outcome = "finished." if cell.is_finished() else f"failed: {cell.failure()}"
                say(f"[{count}/{len(cells)}] {cell.name} {outcome} {time_left.describe()}".strip())
                if cell.is_finished() and count < len(cells):
                    finished.append(cell)
                    on_progress(finished)


def sweep_status(plan: StrPath, *, out: StrPath | None = None) -> str:
    """The state of each run's folder. Unlike a dry run, this does not look for changed inputs."""
    chosen = read_plan(plan, out)
    from locodet.sweep.check import expand_plan  # imports torch

    cells = [cell for group in expand_plan(chosen) for cell in group.cells]
    queue = (queued_jobs() or set()) if any(map(job_of, cells)) else set()
    states = {}
    for cell in cells:
        state = cell.state()
        queued = state not in ("finished", "running") and job_of(cell) in queue
        states[cell.name] = "queued" if queued else state
    failures = [
        f"{cell.name}: {cell.failure()}\n" for cell in cells if states[cell.name] == "failed"
    ]
    return _listing(states) + "".join(failures)


def _require_different(cells: list[Cell]) -> None:
    first: dict[str, Cell] = {}
    for cell in cells:
        if cell.fingerprint and (twin := first.setdefault(cell.fingerprint, cell)) is not cell:
            raise UserError(f"{twin.name} and {cell.name} are the same run. Leave one out.")


def _runner(
    plan: Plan, slurm: Mapping[str, Any] | None, since: float
) -> Callable[[list[Cell]], Any]:
    run: Callable[..., Iterator[Cell]]
    if slurm is None and plan.slurm is None:
        from locodet.common.processes.devices import gpu_count  # imports torch

        if gpus := gpu_count():
            run = partial(run_locally, slots=gpu_slots(gpus, plan.processes))
        else:
            run = partial(_run_on_cpus, processes=plan.processes)
    else:
        settings = {**(plan.slurm or {}), **(slurm or {})}
        executor = make_executor(Path(str(plan.out)).absolute(), settings, plan.processes)
        run = partial(run_on_slurm, executor=executor, settings=settings)
    return partial(run, since=since)


def _run_on_cpus(cells: list[Cell], processes: int, since: float) -> Iterator[Cell]:
    import torch

    fitting = int(free_memory() // max(cell.memory for cell in cells))
    cores = torch.get_num_threads()
    if "OMP_NUM_THREADS" not in os.environ:
        cores = min(cores, usable_cores())
    slots = cpu_slots(cores, processes, len(cells), fitting)
    return run_locally(cells, slots, since)


def _conclude(plan: Plan, cells: list[Cell]) -> SweepResult:
    """Write the table of the finished runs, and raise if any others failed."""
    out = Path(str(plan.out))
    failed = [cell for cell in cells if not cell.is_finished()]
    path, result = out / TABLE, SweepResult("")
    if len(failed) < len(cells):
        runs, remarks = load_runs(out / cell.name for cell in cells if not cell.has_changed())
        summaries = summarise(runs)
        if plan.baseline is not None:
            with contextlib.suppress(UserError):  # all of the baseline's runs may have failed
                add_differences(summaries, plan.baseline)
        table = markdown(measured_tables(summaries, default_metrics(), 1), remarks)
        write_summaries(out, {TABLE: table})
        result = SweepResult(table, runs, remarks)
    if failed:
        share = f"{len(failed)} of {counted(len(cells), 'run')}"
        lines = [f"{share} failed. Start the sweep again to retry them."]
        lines += [f"{cell.name}: {cell.failure() or 'It did not finish.'}" for cell in failed[:10]]
        message = "\n  ".join(lines)
        if result.text:
            message += f"\nThe others are in {path}."
        raise RunError(message)
    return result


def _listing(states: dict[str, str]) -> str:
    width = max(map(len, states.values()))
    lines = [f"{state:<{width}}  {name}" for name, state in states.items()]
    counts = ", ".join(f"{state} {count}" for state, count in Counter(states.values()).items())
    return "\n".join([*lines, f"{counted(len(states), 'run')}: {counts}."]) + "\n"
