"""The module that torchrun starts in each process of ``--processes N``."""

import sys

from locodet.common.processes.launch import work_as_launched
from locodet.segmentation.job import Job
from locodet.segmentation.training import train_and_record

if __name__ == "__main__":
    sys.exit(work_as_launched(Job, [train_and_record]))
