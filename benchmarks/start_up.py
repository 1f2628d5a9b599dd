"""Time and memory of starting ``loco train`` on several processes, on data of COCO's size.

python -m benchmarks.start_up coco-mini [--share 1] [--processes 8 8] [--before ../older]

The data repeat a small part of COCO. The time runs to the end of the first step of a tiny detector.
The memory is the proportional set size, summed over the launcher, the ranks and their loaders.
"""

import argparse
import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.data_check import write_repeated
from benchmarks.measure import print_table, save_record


def gigabytes_below(root: int) -> float:
    """Of a process and all its descendants. Pages that they share count once."""
    kilobytes, waiting = 0, [root]
    while waiting:
        process = Path("/proc", str(waiting.pop()))
        with contextlib.suppress(OSError, IndexError):
            for children in process.glob("task/*/children"):
                waiting += map(int, children.read_text().split())
            kilobytes += int((process / "smaps_rollup").read_text().split("Pss:")[1].split()[0])
    return kilobytes * 1024 / 1e9


def start(data: Path, checkout: Path, processes: int, folder: Path) -> tuple[float, float]:
    """The seconds to the first step, and the peak gigabytes until then."""
    out = Path(tempfile.mkdtemp(dir=folder))
    options = {
        "train_dataloader.batch_size": 2 * processes,
        "train_dataloader.num_workers": 4,
        "train_dataloader.dataset.pipeline.2.scale": (96, 64),
        "model.train_cfg.rcnn.sampler.num": 16,
        "default_hooks.logger.interval": 1,
    }
    command = [sys.executable, "-m", "locodet", "train", "loco_quick_frozen", "--backbone=random"]
    command += [f"--data-root={data}", f"--work-dir={out}", f"--processes={processes}"]
    command += ["--cfg-options", *(f"{key}={value}" for key, value in options.items())]
    variables = {**os.environ, "LOCO_CACHE": str(folder / "cache"), "CUDA_VISIBLE_DEVICES": ""}
    started, peak = time.perf_counter(), 0.0
    with subprocess.Popen(command, cwd=checkout, env=variables, stderr=subprocess.DEVNULL) as run:
        while not any(out.glob("*/vis_data/scalars.json")):
            if run.poll() is not None:
                raise SystemExit(f"The run ended with status {run.returncode}.")
            peak = max(peak, gigabytes_below(run.pid))
            time.sleep(1)
        seconds, peak = time.perf_counter() - started, max(peak, gigabytes_below(run.pid))
        run.send_signal(signal.SIGTERM)
    return seconds, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("source", type=Path, help="a small part of COCO")
    parser.add_argument("--share", type=float, default=1, help="of COCO's number of images")
    parser.add_argument("--processes", type=int, nargs="+", default=[8, 8], help="of each start")
    parser.add_argument("--before", type=Path, help="an older checkout, to start the last way too")
    args = parser.parse_args()
    starts = [(Path(), processes) for processes in args.processes]
    if args.before:
        starts.append((args.before, args.processes[-1]))
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "data")
        with ProcessPoolExecutor(1) as pool:
            pool.submit(write_repeated, args.source, data, args.share).result()
        rows: list[list[str]] = []
        for checkout, processes in starts:  # the first fills the cache
            seconds, peak = start(data, checkout, processes, Path(folder))
            kind = "A later one" if rows else "The first, which checks the data"
            if checkout == args.before:
                kind = f"From {checkout}"
            rows.append([str(processes), kind, f"{seconds:.0f}", f"{peak:.1f}"])
    headings = ["Processes", "Start", "Seconds", "Peak GB"]
    if args.share == 1 and not args.before:  # the manual shows this one
        save_record("start_up", headings, rows, None)
    else:
        print_table(headings, rows)


if __name__ == "__main__":
    main()
