"""Running a job in this process, in the torchrun that started it, or in a torchrun of its own."""

import logging
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import torch
from torch.distributed import run as torchrun
from torch.distributed.elastic.multiprocessing.api import SignalException
from torch.distributed.elastic.multiprocessing.errors import ChildFailedError

from locodet.common.distributed import on_first, processes, rank
from locodet.common.errors import RunError, UserError
from locodet.common.tensor_files import to_bytes
from locodet.detection.job import Job
from locodet.detection.worker import JOB_FILE, execute, first_error, joined_for_detection


@dataclass(frozen=True)
class Cluster:
    processes: int  # on all nodes
    leads: bool  # whether this process writes the run's folder


def launch(prepare: Callable[[Cluster, ExitStack], Job | None], per_node: int | None) -> bool:
    """Prepare a job once, and run it. Returns whether this process leads.

    ``prepare`` returns None if nothing is left to do. What it puts on the stack lasts for the job.
    """
    with ExitStack() as stack:
        if per_node is None:
            with joined_for_detection():
                if job := on_first(lambda: prepare(Cluster(processes(), leads=True), stack)):
                    execute(job)
                return rank() == 0
        nodes, node = _setting("NNODES", 1), _setting("NODE_RANK", 0)
        _check_layout(per_node, nodes, node)
        if job := prepare(Cluster(nodes * per_node, leads=node == 0), stack):
            _start(job, per_node, nodes, node)
        return node == 0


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
    if 0 < (gpus := torch.cuda.device_count()) < per_node:
        raise UserError(f"{per_node} processes need a GPU each, and this node has {gpus}.")


def _start(job: Job, per_node: int, nodes: int, node: int) -> None:
    arguments = [f"--nnodes={nodes}", f"--nproc-per-node={per_node}"]
    # Defaults for the processes. torchrun would give each a single thread, with a warning.
    defaults = {"OMP_NUM_THREADS": str(max(1, torch.get_num_threads() // per_node))}
    address = os.environ.get("MASTER_ADDR") or "127.0.0.1"
    if nodes > 1:
        arguments += [f"--node-rank={node}", f"--master-addr={address}"]
        arguments += [f"--master-port={_setting('PORT', 29500)}"]
    else:  # port 0 is a free one
        arguments += ["--rdzv-backend=c10d", f"--rdzv-endpoint=127.0.0.1:{_setting('PORT', 0)}"]
        arguments += ["--local-addr=127.0.0.1", "--rdzv-conf=is_host=1"]
    if nodes == 1 or address == "127.0.0.1":
        defaults["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    logging.getLogger("torch.distributed.elastic.multiprocessing.api").setLevel(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as restore:
        for name in defaults.keys() - os.environ.keys():
            os.environ[name] = defaults[name]
            restore.callback(os.environ.pop, name)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT):
            if threading.current_thread() is threading.main_thread():  # torchrun leaves its own
                restore.callback(signal.signal, number, signal.getsignal(number))
        Path(folder, JOB_FILE).write_bytes(to_bytes(vars(job)))
        arguments += [f"--log-dir={folder}", "-m", "locodet.detection.worker_main", folder]
        try:
            torchrun.run(torchrun.parse_args(arguments))
        except SignalException as error:
            raise SystemExit(128 + error.sigval) from error
        except ChildFailedError as error:
            failed, failure = error.get_first_failure()
            cause = (
                f"Process {failed} ended with status {failure.exitcode}, so the job was stopped."
            )
            raise first_error(Path(folder)) or RunError(
                f"{cause} --resume continues it."
            ) from error
        except torch.distributed.DistError as error:
            raise RunError(f"The processes could not meet: {error}") from error
