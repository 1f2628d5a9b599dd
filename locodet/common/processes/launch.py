"""Where a job runs: in this process, in the user's torchrun, or in one that it starts."""

import importlib
import logging
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_type_hints

import torch
from torch.distributed import run as torchrun
from torch.distributed.elastic.multiprocessing.api import SignalException
from torch.distributed.elastic.multiprocessing.errors import ChildFailedError

from locodet.common.errors import RunError, UserError, message_of
from locodet.common.files import write_atomically
from locodet.common.plain_data import as_plain, from_plain
from locodet.common.processes.devices import gpu_count
from locodet.common.processes.distributed import LONGEST_WAIT, joined, on_first, processes, rank
from locodet.common.processes.orphans import end_with
from locodet.common.tensor_files import load_tensors, to_bytes

_JOB_FILE = "job.pth"


@dataclass(frozen=True)
class Cluster:
    """The processes that a job runs on."""

    processes: int  # on all nodes
    leads: bool  # whether this process writes the run's folder
    to_start: int | None = None  # on this node; None if this process is itself one of them
    nodes: int = 1
    node: int = 0


@contextmanager
def open_cluster(to_start: int | None) -> Iterator[Cluster]:
    """Join the processes that are there, or plan ``to_start`` new ones on each node."""
    if to_start is None:
        with joined():
            yield Cluster(processes(), leads=rank() == 0)
    else:
        nodes, node = _setting("NNODES", 1), _setting("NODE_RANK", 0)
        _check_layout(to_start, nodes, node)
        yield Cluster(nodes * to_start, node == 0, to_start, nodes, node)


def launch(work: Callable[[Any], None], job: object, cluster: Cluster) -> None:
    """Call ``work(job)`` in each process of the cluster.

    ``work`` is a module's function, and ``job`` the dataclass that its argument ``job`` declares.
    """
    if cluster.to_start is None:
        work(job)
        return
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, _JOB_FILE).write_bytes(to_bytes(as_plain(job)))
        start_processes([__name__, work.__module__, work.__name__, folder], cluster, Path(folder))


def _work_as_launched(module: str, function: str, folder: str) -> int:
    work = getattr(importlib.import_module(module), function)

    def read_job() -> object:
        return from_plain(get_type_hints(work)["job"], load_tensors(Path(folder, _JOB_FILE)))

    return work_in_started_process(Path(folder), lambda: work(on_first(read_job)))


def work_in_started_process(folder: Path, work: Callable[[], object]) -> int:
    """Work in a process of ``start_processes``, and return its exit status.

    An error is left in ``folder``, for the launcher to raise.
    """
    end_with(os.getppid())
    try:
        with joined():
            work()
    except (UserError, RunError, OSError) as error:
        kind = "input" if isinstance(error, UserError) else "run"
        write_atomically(folder / f"{time.time_ns()}.{kind}.error", message_of(error))
        return 1
    return 0


def _first_error(folder: Path) -> Exception | None:
    for file in sorted(folder.glob("*.error")):
        kind = UserError if ".input." in file.name else RunError
        return kind(file.read_text("utf-8"))
    return None


def _setting(name: str, default: int) -> int:
    text = os.environ.get(name, "").strip() or str(default)
    if not text.isdecimal():
        raise UserError(f"{name} must be a whole number, not {text!r}.")
    return int(text)


def _check_layout(per_node: int, nodes: int, node: int) -> None:
    if "TORCHELASTIC_RUN_ID" in os.environ:
        raise UserError("torchrun has started the processes already. Leave out --processes.")
    if per_node < 1:
        raise UserError(f"The number of processes must be at least 1, not {per_node}.")
    if node >= nodes:
        raise UserError(f"NODE_RANK is {node}, but it must be below NNODES, which is {nodes}.")
    if 0 < (gpus := gpu_count()) < per_node:
        raise UserError(f"{per_node} processes need a GPU each, and this node has {gpus}.")


def start_processes(command: list[str], cluster: Cluster, folder: Path) -> None:
    """Run a module with its arguments in this node's processes through torchrun, and wait.

    Raises the first error that any of them left in ``folder``.
    """
    per_node, nodes, node = cluster.to_start or 1, cluster.nodes, cluster.node
    arguments = [f"--nnodes={nodes}", f"--nproc-per-node={per_node}"]
    # Defaults for the processes. torchrun would give each a single thread, with a warning.
    defaults = {"OMP_NUM_THREADS": str(max(1, torch.get_num_threads() // per_node))}
    address = os.environ.get("MASTER_ADDR") or "127.0.0.1"
    if nodes > 1:
        arguments += [f"--node-rank={node}", f"--master-addr={address}"]
        arguments += [f"--master-port={_setting('PORT', 29500)}"]
        # Each node checks the data first, and some may take far longer than torchrun's 600 s.
        arguments += [f"--rdzv-conf=timeout={LONGEST_WAIT.total_seconds():.0f}"]
    else:  # port 0 is a free one
        arguments += ["--rdzv-backend=c10d", f"--rdzv-endpoint=127.0.0.1:{_setting('PORT', 0)}"]
        arguments += ["--local-addr=127.0.0.1", "--rdzv-conf=is_host=1"]
    if nodes == 1 or address == "127.0.0.1":
        defaults["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    logging.getLogger("torch.distributed.elastic.multiprocessing.api").setLevel(logging.CRITICAL)
    with ExitStack() as restore:
        for name in defaults.keys() - os.environ.keys():
            os.environ[name] = defaults[name]
            restore.callback(os.environ.pop, name)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT):
            if threading.current_thread() is threading.main_thread():  # torchrun leaves its own
                restore.callback(signal.signal, number, signal.getsignal(number))
        arguments += [f"--log-dir={folder}", "-m", "locodet.common.processes.started", *command]
        try:
            torchrun.run(torchrun.parse_args(arguments))
        except SignalException as error:
            raise SystemExit(128 + error.sigval) from error
        except ChildFailedError as error:
            failed, failure = error.get_first_failure()
            cause = (
                f"Process {failed} ended with status {failure.exitcode}, so the job was stopped."
            )
            raise _first_error(folder) or RunError(f"{cause} --resume continues a run.") from error
        except torch.distributed.DistError as error:
            raise RunError(f"The processes could not meet: {error}") from error


if __name__ == "__main__":
    sys.exit(_work_as_launched(*sys.argv[1:]))
