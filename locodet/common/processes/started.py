"""Run ``MODULE ARGUMENT ...`` in a process that locodet started, and owns from the start."""

import runpy
import sys

from locodet.common.processes.memory import own_this_process

if __name__ == "__main__":
    own_this_process()
    runpy.run_module(sys.argv.pop(1), run_name="__main__", alter_sys=True)
