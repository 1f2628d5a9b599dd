"""Running cells as Slurm jobs, through submitit."""

import getpass
import math
import os
import re
import signal
import subprocess
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import submitit

from locodet.common.errors import RunError, UserError, agreeing, counted
from locodet.common.files import write_atomically
from locodet.common.progress import say
from locodet.results.records.result import FAILURE
from locodet.sweep.cell import BUSY, Cell, record_end, start

_JOB = "slurm_job.txt"
_LOGS = ".slurm"
_FIXED = {"nodes": 1, "ntasks_per_node": 1}  # the one task starts a process for each GPU
_MOST_TIMEOUTS = 20
_MEMORY = ("mem", "mem_per_cpu", "mem_per_gpu")
_GB_A_PROCESS = 8  # with its loaders, and as much again for the launcher
# These say how to reach the cluster or are the user's defaults. Others describe an allocation.
_KEPT_VARIABLES = ("SLURM_CONF", "SLURM_JWT", "SLURM_CLUSTERS", "SBATCH_")
_OF_SUBMITIT = ("ARRAY_INX", "OUTPUT", "ERROR", "OPEN_MODE", "SIGNAL", "NO_REQUEUE", "WAIT")
_VARIABLES = {  # after SBATCH_, where that is not the setting's name in capitals
    "time": ["TIMELIMIT"],
    **{name: ["MEM_PER_NODE", "MEM_PER_CPU", "MEM_PER_GPU"] for name in _MEMORY},
}
_COMMANDS = ("setup", "teardown")  # settings that are meant as lines of the script
_LONGEST_GRACE = 3600  # seconds between Slurm's SIGTERM and the end of a job


class CellJob(submitit.helpers.Checkpointable):
    """Runs a cell as a Slurm job, which is queued again after pre-emption or a timeout."""

    def __call__(self, cell: Cell, since: float) -> None:
        # A job that starts always trains. An earlier failure is from the signal that ended its last
        # start, or from a sweep that lost sight of it.
        since = time.time()
        warned = []
        signal.signal(signal.SIGTERM, lambda *_: warned.append(True))
        while (status := start(cell, since, {}).wait()) == BUSY:
            time.sleep(30)
        if status and warned:
            # Slurm's warning has ended the run. A job that returned now would count as complete.
            (cell.folder / FAILURE).unlink(missing_ok=True)
            time.sleep(_LONGEST_GRACE)
        record_end(cell, status, since)
        if status:
            raise RunError(cell.failure())


def make_executor(out: Path, settings: Mapping[str, Any], processes: int) -> submitit.SlurmExecutor:
    """Check the settings and make submitit's executor. This submits nothing."""
    if fixed := sorted(settings.keys() & {*_FIXED, "tasks_per_node"}):
        raise UserError(f"Each run is one task on one node, so {fixed[0]} cannot be set.")
    parameters = {"job_name": "locodet", "time": 24 * 60, "cpus_per_task": 5 * processes}
    if not settings.keys() & {"gres", "gpus_per_task"}:
        parameters["gpus_per_node"] = processes
    if not _states_memory(settings):
        parameters["mem"] = f"{_GB_A_PROCESS * (processes + 1)}G"
    parameters.update(settings, **_FIXED)
    if parameters.get("mem") in ("", None):  # left to the cluster
        parameters.pop("mem", None)
    if parameters.get("gpus_per_node") == 0:  # a cluster without GPUs refuses even this
        del parameters["gpus_per_node"]
    parameters["time"] = _minutes(parameters["time"])
    _require_plain_text(out, settings)
    if isinstance(extra := parameters.get("additional_parameters", {}), dict):
        parameters["additional_parameters"] = {"requeue": True, **extra}
    try:
        executor = submitit.SlurmExecutor(out / _LOGS, max_num_timeout=_MOST_TIMEOUTS)
        executor.update_parameters(stderr_to_stdout=True, **parameters)
    except (RuntimeError, ValueError, TypeError, NameError, AssertionError) as error:
        raise UserError(f"Cannot use Slurm: {error}") from error
    return executor


def _minutes(time: object) -> int:
    """Read a limit as sbatch does: M, M:S, H:M:S, D-H, D-H:M or D-H:M:S."""
    if type(time) is int:
        return time
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(time))
    if not match:
        raise UserError(f"Slurm's time is a whole number of minutes or as 12:00:00, not {time!r}.")
    days, parts = match[1], [int(part) for part in match[2].split(":")]
    if days is None and len(parts) < 3:
        parts.insert(0, 0)
    hours, minutes, seconds = [*parts, 0, 0][:3]
    return (24 * int(days or 0) + hours) * 60 + minutes + math.ceil(seconds / 60)


def _require_plain_text(out: Path, settings: Mapping[str, Any]) -> None:
    """Refuse text that would not stay text in a job's script, which has no way to escape it."""
    if found := re.search(r"[%\\\x00-\x1f]", str(out)):
        raise UserError(
            f"Slurm would read the {found[0]!r} in {str(out)!r} as an instruction. Choose another "
            "--out."
        )
    for name, value in _flags(settings).items():
        if name not in _COMMANDS and re.search(r"[\r\n]", f"{name}{value}"):
            raise UserError(f"Slurm's setting {name!r} must be on one line.")


def _flags(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings together with their ``additional_parameters``, under submitit's spelling."""
    extra = settings.get("additional_parameters")
    both = {**settings, **(extra if isinstance(extra, dict) else {})}
    both.pop("additional_parameters", None)
    return {str(name).replace("-", "_"): value for name, value in both.items()}


def _overriding_variables(settings: Mapping[str, Any]) -> list[str]:
    """The SBATCH_ variables that must not reach sbatch, which puts them above a script's options.

    The others are the user's defaults, and rightly overrule ours.
    """
    names = [*_OF_SUBMITIT]
    for name in _flags(settings):
        names += _VARIABLES.get(name, [name.upper()])
    return [f"SBATCH_{name}" for name in names]


def _states_memory(settings: Mapping[str, Any]) -> bool:
    """Whether the user asks for memory in any way. Slurm refuses two ways at once."""
    return any(name in _MEMORY for name in _flags(settings)) or any(
        name.startswith("SBATCH_MEM_PER") for name in os.environ
    )


def _submit(
    cells: list[Cell], executor: submitit.SlurmExecutor, settings: Mapping[str, Any], since: float
) -> list[Any]:
    """Submit an array, without the variables of any allocation in which the sweep itself runs."""
    kept = {name: value for name, value in os.environ.items() if name.startswith(_KEPT_VARIABLES)}
    of_allocation = ["CUDA_VISIBLE_DEVICES"] if "SLURM_JOB_ID" in os.environ else []
    try:
        with submitit.helpers.clean_env(of_allocation):
            os.environ.update(kept)
            for name in _overriding_variables(settings):
                os.environ.pop(name, None)
            return executor.map_array(CellJob(), cells, [since] * len(cells))
    except submitit.core.utils.FailedJobError as error:
        message = f"Slurm refused the jobs: {str(error).strip()}"
        if memory := executor.parameters.get("mem"):
            message += f"\nThey ask for mem={memory}. `--slurm mem=` leaves that to the cluster."
        raise UserError(message) from error


def run_on_slurm(
    cells: list[Cell], executor: submitit.SlurmExecutor, settings: Mapping[str, Any], since: float
) -> Iterator[Cell]:
    """Yields each cell as its job ends. A job still in the queue is not submitted again."""
    queue = queued_jobs()
    if queue is None:
        raise RunError("squeue does not answer, so nothing was submitted.")
    if new := [cell for cell in cells if job_of(cell) not in queue]:
        for cell, job in zip(new, _submit(new, executor, settings, since), strict=True):
            (cell.folder / FAILURE).unlink(missing_ok=True)
            write_atomically(cell.folder / _JOB, job.job_id)
    queued = len(cells) - len(new)
    say(
        f"Submitted {counted(len(new), 'job')}; {queued} {agreeing(queued, 'were')} in the queue. "
        "They go on if you stop this command."
    )
    pause, waiting = 2.0, list(cells)
    while waiting:
        time.sleep(pause := min(60, 1.1 * pause))
        if (queue := queued_jobs()) is None:
            continue
        for cell in [cell for cell in waiting if job_of(cell) not in queue]:
            waiting.remove(cell)
            if not _is_settled(cell):
                cause = f"Slurm job {job_of(cell)} ended without a result. Its log is in {_LOGS}.\n"
                write_atomically(cell.folder / FAILURE, cause)
            yield cell


def _is_settled(cell: Cell) -> bool:
    """Whether a cell has finished or failed. Listing its folder refreshes a network file system."""
    list(cell.folder.iterdir())
    return cell.is_finished() or bool(cell.failure())


def job_of(cell: Cell) -> str | None:
    path = cell.folder / _JOB
    return path.read_text().strip() if path.exists() else None


def queued_jobs() -> set[str] | None:
    """The ids of the user's jobs in the queue, or None if Slurm does not answer.

    submitit's own states need accounting, which not all clusters have.
    """
    # Without --all, it leaves out hidden partitions. SQUEUE_ variables are the user's own filters.
    command = ["squeue", "--all", "--noheader", "--array", "--format=%i"]
    command.append(f"--user={getpass.getuser()}")
    unfiltered = {name: v for name, v in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        done = subprocess.run(
            command, env=unfiltered, capture_output=True, text=True, check=True, timeout=120
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return set(done.stdout.split())
