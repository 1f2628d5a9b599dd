"""A sweep of loco_quick_frozen from an empty store, beside the same runs with --plain.

python -m benchmarks.frozen_sweep DATA hf://facebook/dinov2-small [--seeds 3] [--rounds 1]

Both are whole commands on a converted backbone. One plain run stands for each of its seeds.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measure import in_turn, ratios, save_record, spread
from locodet.common.backbone_request import short_name
from locodet.results import read_result

_PROTOCOL = "loco_quick_frozen"


def timed(arguments: list[object], cache: Path) -> float:
    """The seconds of one ``loco`` command."""
    command = [sys.executable, "-m", "locodet", *map(str, arguments)]
    started = time.perf_counter()
    subprocess.run(command, env={**os.environ, "LOCO_CACHE": str(cache)}, check=True)
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("source")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--rounds", type=int, default=1)
    args = parser.parse_args()
    times: dict[str, list[float]] = {"plain": [], "sweep": []}
    with tempfile.TemporaryDirectory() as folder:
        file, plan = Path(folder, "backbone.pth"), Path(folder, "plan.yaml")
        timed(["convert", args.source, file], Path(folder))
        content = {"backbones": [str(file)], "protocols": [_PROTOCOL], "data_root": str(args.data)}
        plan.write_text(json.dumps({**content, "seeds": list(range(args.seeds))}))
        plain = ["train", _PROTOCOL, "--plain", "--backbone", file, "--data-root", args.data]
        commands = {"plain": [*plain, "--work-dir"], "sweep": ["sweep", plan, "--out"]}
        for index in range(args.rounds):
            for name in in_turn(commands, index):
                out = Path(folder, f"{name}{index}")
                times[name].append(timed([*commands[name], out], out.with_suffix(".cache")))
        results = {
            name: [
                read_result(path) for path in sorted(Path(folder, f"{name}0").rglob("result.json"))
            ]
            for name in commands
        }
    scores = {name: [run["metrics"]["mask_ap"] for run in runs] for name, runs in results.items()}
    row = [
        short_name(args.source),
        str(args.seeds),
        *(spread(seconds, decimals=0) for seconds in times.values()),
        ratios([args.seeds * seconds for seconds in times["plain"]], times["sweep"]),
        *(", ".join(f"{ap:.1f}" for ap in each) for each in scores.values()),
    ]
    headings = ["Backbone", "Seeds", "One plain run, s", "The sweep, s", "Speed"]
    headings += ["Mask AP, plain", "In the sweep"]
    training = [run["training"] for run in results["sweep"]]
    measured = {"seconds": times, "mask_ap": scores, "training": training}
    save_record(f"sweep_{args.data.name}_{short_name(args.source)}", headings, [row], measured)


if __name__ == "__main__":
    main()
