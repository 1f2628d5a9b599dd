"""What each process of a job does."""

import os
import time
from contextlib import AbstractContextManager
from pathlib import Path

import torch

from locodet.common.distributed import joined, on_first
from locodet.common.errors import RunError, UserError, message_of
from locodet.common.files import write_atomically
from locodet.common.orphans import end_with
from locodet.common.tensor_files import load_tensors
from locodet.detection.evaluate_process import run_evaluation
from locodet.detection.job import Job
from locodet.detection.training import run_training

JOB_FILE = "job.pth"


def joined_for_detection() -> AbstractContextManager[torch.device]:
    """The longest wait is for the first process to check COCO's images or to score."""
    return joined(minutes=30)


def execute(job: Job) -> None:
    (run_evaluation if job.detector else run_training)(job)


def work(folder: Path) -> int:
    """Run the job that the launcher left in ``folder``. An error is left there for it to report."""
    end_with(os.getppid())
    try:
        with joined_for_detection():
            execute(on_first(lambda: Job(**load_tensors(folder / JOB_FILE))))
    except (UserError, RunError, OSError) as error:
        kind = "input" if isinstance(error, UserError) else "run"
        write_atomically(folder / f"{time.time_ns()}.{kind}.error", message_of(error))
        return 1
    return 0


def first_error(folder: Path) -> Exception | None:
    for file in sorted(folder.glob("*.error")):
        return (UserError if ".input." in file.name else RunError)(file.read_text("utf-8"))
    return None
