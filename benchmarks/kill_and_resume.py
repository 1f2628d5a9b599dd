"""Kill detection and pretraining at random moments, and compare them with unbroken runs.

python -m benchmarks.kill_and_resume [--kills 50] [--seed 0] [JOB ...]

Each start is a process of its own, and is sent SIGKILL together with its loader processes. Every
third kill waits for a checkpoint to be half written. A run that finishes is compared, and the
remaining kills go to a new one. The data are generated.
"""

import argparse
import contextlib
import multiprocessing
import os
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.process import BaseProcess
from pathlib import Path
from random import Random
from typing import Any

import torch

import pretrain
from benchmarks.measure import print_table, save_record
from locodet.common.processes.memory import own_this_process
from locodet.common.tensor_files import load_tensors
from locodet.data.scenes import generate_scenes
from locodet.detection import train

_CHECKPOINT = "last.pth"
_SMALL = {
    "train_dataloader.dataset.pipeline.2.scale": (144, 96),
    "val_dataloader.dataset.pipeline.1.scale": (144, 96),
    "model.train_cfg.rcnn.sampler.num": 16,
    "model.test_cfg.rpn.max_per_img": 20,
}


def _detect(data: Path, out: Path, options: dict[str, Any]) -> None:
    train(
        "loco_quick_frozen",
        backbone="random:resnet18-w8",
        data_root=data,
        work_dir=out,
        resume=True,
        cfg_options={**_SMALL, **options},
    )


def _detect_by_epochs(data: Path, out: Path, epochs: int) -> None:
    _detect(data, out, {"train_cfg.max_epochs": epochs, "train_cfg.val_interval": 2})


def _detect_by_steps(data: Path, out: Path, epochs: int) -> None:
    """As the 10K and 1K protocols train: an endless stream, from loader processes."""
    loop = dict(_delete_=True, type="IterBasedTrainLoop", max_iters=4 * epochs, val_interval=7)
    options = {
        "train_cfg": loop,
        "train_dataloader.sampler.type": "InfiniteSampler",
        "train_dataloader.num_workers": 2,
        "default_hooks.checkpoint.interval": 3,
        "default_hooks.logger.log_metric_by_epoch": False,
        "log_processor.by_epoch": False,
    }
    _detect(data, out, options)


def _pretrain(data: Path, out: Path, epochs: int) -> None:
    small = {"width": 8, "image_size": 32, "batch_size": 2, "warmup_epochs": 1, "workers": 1}
    recipe = pretrain.load_recipe("loco_quick", {**small, "epochs": epochs})
    pretrain.train(recipe, data / "train", out)


@dataclass(frozen=True)
class Job:
    run: Callable[[Path, Path, int], None]
    weights: tuple[str, ...]  # their keys in the checkpoint


JOBS = {
    "detection": Job(_detect_by_epochs, ("state_dict",)),
    "detection-by-steps": Job(_detect_by_steps, ("state_dict",)),
    "pretraining": Job(_pretrain, ("encoder", "decoders")),
}


@dataclass
class Tally:
    kills: int = 0
    inside_saves: int = 0  # kills that left a half-written checkpoint
    resumes: int = 0  # starts that found a checkpoint
    runs: int = 0
    equal_runs: int = 0


def _in_own_group(job: Job, data: Path, out: Path, epochs: int) -> None:
    os.setsid()
    own_this_process()
    torch.set_num_threads(1)
    with out.with_suffix(".log").open("ab") as log:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log.fileno(), stream.fileno())
    job.run(data, out, epochs)


class Trial:
    """Starts, kills and compares the runs of one job."""

    def __init__(self, job: Job, data: Path, folder: Path, epochs: int, seed: int) -> None:
        self._job, self._data, self._folder, self._epochs = job, data, folder, epochs
        self._random = Random(seed)
        # The server has done the imports, which would otherwise be most of each start.
        self._context = multiprocessing.get_context("forkserver")
        self._context.set_forkserver_preload(["locodet.detection", "pretrain.trainer"])
        folder.mkdir()

    def run(self, kills: int) -> Tally:
        unbroken, tally = self._folder / "unbroken", Tally()
        process, started = self._start(unbroken), time.monotonic()
        _wait_for(process, (unbroken / _CHECKPOINT).exists)
        first_save = time.monotonic() - started
        self._finish(process, unbroken)
        while tally.kills < kills:
            out = self._folder / f"broken{tally.runs}"
            while True:
                tally.resumes += (out / _CHECKPOINT).exists()
                process = self._start(out)
                if tally.kills == kills or not self._kill(process, out, first_save, tally):
                    break
            self._finish(process, out)
            tally.runs += 1
            tally.equal_runs += self._have_equal_weights(out, unbroken)
        return tally

    def _start(self, out: Path) -> BaseProcess:
        arguments = (self._job, self._data, out, self._epochs)
        process = self._context.Process(target=_in_own_group, args=arguments)
        process.start()
        assert process.pid
        _wait_for(process, lambda: os.getpgid(process.pid) == process.pid)  # type: ignore[arg-type]
        return process

    def _kill(self, process: BaseProcess, out: Path, first_save: float, tally: Tally) -> bool:
        """Kill the process at a random moment. Returns False if it ended before that."""
        earlier = _half_written(out)
        deadline = time.monotonic() + self._random.uniform(0, 1.3 * first_save)
        _wait_for(process, lambda: time.monotonic() > deadline)
        if tally.kills % 3 == 1:
            _wait_for(process, lambda: bool(_half_written(out) - earlier))
        elif tally.kills == 0:  # so that even a short trial resumes
            _wait_for(process, (out / _CHECKPOINT).exists)
        assert process.pid
        with contextlib.suppress(ProcessLookupError):
            if process.is_alive():
                os.killpg(process.pid, signal.SIGKILL)
        process.join()
        if process.exitcode != -signal.SIGKILL:
            return False
        tally.kills += 1
        tally.inside_saves += bool(_half_written(out) - earlier)
        time.sleep(0.2)  # for its loader processes to let go of the folder's lock
        return True

    def _finish(self, process: BaseProcess, out: Path) -> None:
        process.join()
        if process.exitcode:
            raise RuntimeError(f"A run failed:\n{out.with_suffix('.log').read_text()[-3000:]}")

    def _have_equal_weights(self, first: Path, second: Path) -> bool:
        a, b = (load_tensors(folder / _CHECKPOINT) for folder in (first, second))
        return all(
            torch.equal(tensor, a[part][key])
            for part in self._job.weights
            for key, tensor in b[part].items()
        )


def _half_written(out: Path) -> set[Path]:
    return set(out.glob(f".{_CHECKPOINT}.*.tmp"))


def _wait_for(process: BaseProcess, happened: Callable[[], bool]) -> None:
    while process.is_alive() and not happened():
        time.sleep(0.0005)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"default: {' '.join(JOBS)}")
    parser.add_argument("--kills", type=int, default=50, help="of each job")
    parser.add_argument("--epochs", type=int, default=12, help="of each run")
    parser.add_argument("--seed", type=int, default=0, help="of the moments")
    args = parser.parse_args()
    if unknown := {*args.jobs} - {*JOBS}:
        parser.error(f"there is no job {unknown.pop()}")
    tallies = {}
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "scenes")
        generate_scenes(data, train=8, val=3)
        for name in args.jobs or JOBS:
            trial = Trial(JOBS[name], data, Path(folder, name), args.epochs, args.seed)
            tallies[name] = trial.run(args.kills)
    headings = [
        "Job",
        "Kills",
        "Inside a save",
        "Resumes",
        "Finished runs",
        "Equal to the unbroken run",
    ]
    rows = [[name, *map(str, vars(tally).values())] for name, tally in tallies.items()]
    if args == parser.parse_args([]):  # the manual shows this one
        save_record("kills", headings, rows, None)
    else:
        print_table(headings, rows)
    return int(any(tally.equal_runs < tally.runs for tally in tallies.values()))


if __name__ == "__main__":
    sys.exit(main())
