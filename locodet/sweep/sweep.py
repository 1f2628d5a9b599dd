"""``loco sweep``."""

import contextlib
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from locodet.common.errors import RunError, UserError, counted
from locodet.common.files import StrPath, write_atomically
from locodet.common.progress import say
from locodet.data.checks.inspection import reusing_samplers
from locodet.results.records.result import SWEEP_LOG
from locodet.results.tables.table import make_table
from locodet.sweep.cell import Cell
from locodet.sweep.local import run_locally
from locodet.sweep.plan import Plan, read_plan
from locodet.sweep.slots import cpu_slots, free_memory, gpu_slots
from locodet.sweep.slurm import job_of, make_executor, queued_jobs, run_on_slurm
from locodet.sweep.time_left import TimeLeft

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
    chosen, since = read_plan(plan, out), time.time()
    from locodet.convert.hub.repository import cache_only
    from locodet.sweep.check import check_plan  # imports mmdet
    from locodet.sweep.sources import BACKBONES, unfetched_sources

    folder = Path(str(chosen.out))
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder} is a file. Choose another folder for the sweep.")
    run = _runner(chosen, slurm, since)
    unfetched = unfetched_sources(chosen) if dry_run else []
    with tempfile.TemporaryDirectory() as staging, cache_only(dry_run), reusing_samplers():
        cells = check_plan(chosen, Path(staging), unfetched)
        actions = {cell.name: _ACTIONS[cell.state()] for cell in cells}
        if dry_run:
            fetches = [
                f"Would fetch {source}, so its runs are not checked.\n" for source in unfetched
            ]
            return "".join(fetches) + _listing(actions)
        for file in Path(staging).iterdir():
            write_atomically(folder / BACKBONES / file.name, file.read_bytes())
    say(f"{_counts(actions)} Each run's {SWEEP_LOG} is below {folder}.")
    for cell in cells:
        with cell.locked() as free:
            if free:
                cell.make_folder()
    if left := [cell for cell in cells if not cell.is_finished()]:
        time_left = TimeLeft(left)
        with contextlib.closing(run(left)) as ended, time_left.reported():
            for count, cell in enumerate(ended, start=len(cells) - len(left) + 1):
                time_left.note_end(cell)
                outcome = "finished." if cell.is_finished() else f"failed: {cell.failure()}"
                say(f"[{count}/{len(cells)}] {cell.name} {outcome} {time_left.describe()}".strip())
    return _conclude(chosen, cells)


def sweep_status(plan: StrPath, *, out: StrPath | None = None) -> str:
    """The state of each run's folder. Unlike a dry run, this does not look for changed inputs."""
    chosen = read_plan(plan, out)
    from locodet.sweep.check import list_cells  # imports mmdet

    cells = list_cells(chosen)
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
        run = partial(run_on_slurm, executor=executor)
    return partial(run, since=since)


def _run_on_cpus(cells: list[Cell], processes: int, since: float) -> Iterator[Cell]:
    import torch

    fitting = int(free_memory() // max(cell.memory for cell in cells))
    slots = cpu_slots(torch.get_num_threads(), processes, len(cells), fitting)
    return run_locally(cells, slots, since)


def _conclude(plan: Plan, cells: list[Cell]) -> str:
    out = Path(str(plan.out))
    failed = [cell for cell in cells if not cell.is_finished()]
    path, table = out / "table.md", ""
    if len(failed) < len(cells):
        folders = [out / cell.name for cell in cells if not cell.has_changed()]
        try:
            table = make_table(folders, baseline=plan.baseline)
        except UserError:  # all of the baseline's runs may have failed
            table = make_table(folders)
        write_atomically(path, table)
    else:
        path.unlink(missing_ok=True)  # it would show other runs than the plan's
    if failed:
        lines = [f"{len(failed)} of {len(cells)} runs failed. Start the sweep again to retry them."]
        lines += [f"{cell.name}: {cell.failure() or 'It did not finish.'}" for cell in failed[:10]]
        message = "\n  ".join(lines)
        if table:
            message += f"\nThe others are in {path}."
        raise RunError(message)
    return table


def _counts(states: dict[str, str]) -> str:
    counts = ", ".join(f"{state} {count}" for state, count in Counter(states.values()).items())
    return f"{counted(len(states), 'run')}: {counts}."


def _listing(states: dict[str, str]) -> str:
    width = max(map(len, states.values()))
    lines = [f"{state:<{width}}  {name}" for name, state in states.items()]
    return "\n".join([*lines, _counts(states)]) + "\n"
