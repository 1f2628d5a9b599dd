import os
import signal
import subprocess
import sys
import time

import pytest
import torch

from locodet.common.processes.cores import sharing_cores


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the load from /proc")
def test_threads_give_way_to_other_jobs_unless_their_number_is_set(monkeypatch):
    before, cores = torch.get_num_threads(), os.sched_getaffinity(0)
    # Through a shell, so that the job is no child of this process, as a loader would be.
    command = ["sh", "-c", f"'{sys.executable}' -c 'while True: pass' & wait"]
    os.sched_setaffinity(0, sorted(cores)[:2])
    torch.set_num_threads(2)
    other = subprocess.Popen(command, start_new_session=True)
    try:
        with sharing_cores() as fixed:
            monkeypatch.delenv("OMP_NUM_THREADS")
            with sharing_cores() as fitted:
                time.sleep(2.1)
                fixed()
                assert torch.get_num_threads() == 2
                fitted()
                assert torch.get_num_threads() == 1
            assert torch.get_num_threads() == 2
    finally:
        os.killpg(other.pid, signal.SIGKILL)
        other.wait()
        os.sched_setaffinity(0, cores)
        torch.set_num_threads(before)
