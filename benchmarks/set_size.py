"""Time and memory of loco_rank_cpu_masks, on sets that repeat a small one.

    python -m benchmarks.set_size DATA [--images 400 4000 40000]

Each set has a fortieth as many validation images, and at least 100. The store is off, since it
would recognise the repeated images.
"""

import argparse
import json
import statistics
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.data_check import write_repeated
from benchmarks.measure import save_record
from benchmarks.timed_command import timed_loco

_STEPS = 150
_OPTIONS = [f"steps={_STEPS}", "fitting.scorings=1", "fast.store=False"]


def measure(source: Path, images: int, folder: Path) -> dict[str, float]:
    data, run = folder / "data", folder / "run"
    counts = {"train": images, "val": max(100, images // 40)}
    with ProcessPoolExecutor(1) as pool:  # a child's peak memory starts from its parent's
        pool.submit(write_repeated, source, data, 1, counts).result()
    backbone = ["--backbone", "hf://timm/resnet18.a1_in1k"]
    train = ["train", "loco_rank_cpu_masks", *backbone, "--data-root", data, "--work-dir", run]
    seconds, peak, _ = timed_loco(folder / "cache", *train, "--cfg-options", *_OPTIONS)
    lines = next(run.glob("*/vis_data/scalars.json")).read_text().splitlines()
    *training, scoring = map(json.loads, lines)
    step = statistics.mean(line["time"] for line in training)
    rest = seconds - _STEPS * step - counts["val"] * scoring["time"]
    return {**counts, "step": step, "prediction": scoring["time"], "rest": rest, "peak": peak}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--images", type=int, nargs="+", default=[400, 4000, 40_000])
    args = parser.parse_args()
    measured = []
    for images in args.images:
        with tempfile.TemporaryDirectory() as folder:
            measured.append(measure(args.data, images, Path(folder)))
    rows = [
        [
            f"{each['train']:,} and {each['val']:,}",
            *(f"{1000 * each[name]:.0f}" for name in ("step", "prediction")),
            f"{each['rest']:.0f}",
            f"{each['peak']:.2f}",
        ]
        for each in measured
    ]
    headings = ["Training and validation images", "A step, ms", "A prediction, ms"]
    save_record("set_size", [*headings, "Checks and start-up, s", "Peak GB"], rows, measured)


if __name__ == "__main__":
    main()
