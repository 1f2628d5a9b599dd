"""The time and the peak memory of one ``loco`` command."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple


class Timed(NamedTuple):
    seconds: float
    peak_gb: float  # never below the caller's, so this module does not import torch
    output: str


def timed_loco(cache: Path, *arguments: object) -> Timed:
    """Run one ``loco`` command, and stop with its output if it fails."""
    command = [sys.executable, "-m", "locodet", *map(str, arguments)]
    variables = {**os.environ, "LOCO_CACHE": str(cache)}
    with tempfile.TemporaryFile("w+") as said:
        started = time.perf_counter()
        process = subprocess.Popen(command, env=variables, stdout=said, stderr=said)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        said.seek(0)
        output = said.read()
    if status:
        raise SystemExit(output)
    return Timed(seconds, usage.ru_maxrss * 1024 / 1e9, output)
