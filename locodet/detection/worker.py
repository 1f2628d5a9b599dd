"""The module that torchrun starts in each process of ``--processes N``."""

import os
import sys
from pathlib import Path

from locodet.common.distributed import on_first
from locodet.common.errors import RunError, UserError
from locodet.common.orphans import end_with
from locodet.detection.evaluation import evaluate_and_record
from locodet.detection.launch import leave_error, open_cluster, read_job
from locodet.detection.run import train_and_record

_WORK = {work.__name__: work for work in (train_and_record, evaluate_and_record)}


def _main(work: str, folder: Path) -> int:
    end_with(os.getppid())
    try:
        with open_cluster(None):
            _WORK[work](on_first(lambda: read_job(folder)))
    except (UserError, RunError, OSError) as error:
        leave_error(folder, error)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(_main(sys.argv[1], Path(sys.argv[2])))
