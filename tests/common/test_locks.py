"""Locks on a file system without flock, which a substitute for ``fcntl.flock`` stands for."""

import errno
import fcntl
import os
import subprocess
import sys
import time

import pytest

from locodet import UserError
from locodet.common import locks
from locodet.common.folders import claimed

HOLDER = """
import fcntl, pathlib, socket, sys, time
from locodet.common import folders, locks

def refuse(*_):
    raise OSError(int(sys.argv[2]), "no flock")

fcntl.flock, locks.LEASE_SECONDS, socket.gethostname = refuse, 1.0, lambda: "another-node"
with folders.claimed(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    time.sleep(100)
"""


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_run_keeps_others_out_while_it_lives_and_no_longer(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(locks, "LEASE_SECONDS", 1.0)
    command = [sys.executable, "-c", HOLDER, tmp_path, str(code)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as holder:
        try:
            assert holder.stdout.readline() == b"held\n"
            with pytest.raises(UserError, match="Another process"), claimed(tmp_path):
                pass
            assert locks.is_locked(tmp_path / ".lock")
        finally:
            holder.kill()
    time.sleep(1.1)
    assert not locks.is_locked(tmp_path / ".lock")
    with claimed(tmp_path):
        assert locks.is_locked(tmp_path / ".lock")
