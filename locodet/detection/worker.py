"""The module that torchrun starts in each process of ``--processes N``."""

import sys

from locodet.common.processes.launch import work_as_launched
from locodet.detection.evaluation import evaluate_and_record
from locodet.detection.job import Job
from locodet.detection.run import train_and_record

if __name__ == "__main__":
    sys.exit(work_as_launched(Job, [train_and_record, evaluate_and_record]))
