"""The speed of a ranking on CPUs, and the error of its clock.

    python -m benchmarks.ranking_speed DATA [--steps N] [--only PATTERN]

This takes hours, so each piece is saved as it ends, and is not timed again. Each is a whole
command. Time the pieces of one ratio on one idle machine.

- ``ranking``: three seeds of each backbone, from an empty store.
- ``plain NAME``: one run with --plain on all cores, which stands for each of a backbone's seeds.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.measure import RECORDS, save_record
from locodet.common.backbone_request import short_name
from locodet.common.json_files import read_json, write_json
from locodet.common.processes.environment import hardware
from locodet.results import read_result

_PIECES = RECORDS / "pieces/ranking_speed.json"
_PROTOCOL, _SEEDS = "loco_rank_cpu_masks", 3
_LAST_SECONDS = 90  # in which an estimate in whole minutes cannot be within a third
_RANKED = ("hf://facebook/dinov2-small", "hf://timm/resnet50.a1_in1k", "hf://timm/resnet18.a1_in1k")

Piece = dict[str, Any]


@dataclass(frozen=True)
class Bench:
    data: Path
    steps: int
    folder: Path  # empty at first; it holds the cache and the runs

    def loco(self, *arguments: object) -> list[tuple[float, str]]:
        """Each line of a command's messages with its second. The last entry marks the end."""
        command = [sys.executable, "-m", "locodet", *map(str, arguments), "--data-root", self.data]
        variables = {**os.environ, "LOCO_CACHE": str(self.folder / "cache")}
        started = time.perf_counter()
        with subprocess.Popen(
            list(map(str, command)), env=variables, stderr=subprocess.PIPE, text=True
        ) as process:
            lines = [(time.perf_counter() - started, line) for line in process.stderr or ()]
        if process.returncode:
            raise SystemExit("".join(line for _, line in lines[-20:]))
        return [*lines, (time.perf_counter() - started, "")]


def plain(source: str, bench: Bench) -> Piece:
    out = Path(tempfile.mkdtemp(dir=bench.folder))
    arguments = ["train", _PROTOCOL, "--backbone", source, "--work-dir", out, "--plain"]
    lines = bench.loco(*arguments, "--cfg-options", f"steps={bench.steps}")
    return {"seconds": round(lines[-1][0]), "mask_ap": read_result(out)["metrics"]["mask_ap"]}


def ranking(bench: Bench) -> Piece:
    out = bench.folder / "ranking"
    lines = bench.loco(
        "rank", *_RANKED, "--out", out, "--protocol", _PROTOCOL, "--steps", bench.steps
    )
    left = [(at, re.search(r"About (\d+) (min|hours) left", line)) for at, line in lines]
    return {
        "seconds": round(lines[-1][0]),
        "provisional": round(next(at for at, line in lines if "Provisional scores" in line)),
        "estimates": [
            [round(at), int(said[1]) * (60 if said[2] == "min" else 3600)]
            for at, said in left
            if said
        ],
        "mask_ap": {
            folder.name: [read_result(run)["metrics"]["mask_ap"] for run in folder.glob("seed*")]
            for folder in (out / _PROTOCOL).iterdir()
        },
    }


def save_ranking(pieces: dict[str, Piece]) -> None:
    ranked = pieces["ranking"]
    seconds = ranked["seconds"]
    plain_seconds = _SEEDS * sum(pieces[f"plain {short_name(s)}"]["seconds"] for s in _RANKED)
    late = [
        said / (seconds - at)
        for at, said in ranked["estimates"]
        if seconds / 5 < at < seconds - _LAST_SECONDS
    ]
    row = [f"{value / 60:.0f}" for value in (plain_seconds, seconds, ranked["provisional"])]
    row += [f"{plain_seconds / seconds:.1f}", f"{min(late):.2f} to {max(late):.2f}"]
    headings = ["Plain runs, min", "The ranking, min", "Its first table, min", "Speed"]
    save_record("ranking", [*headings, "Estimate over truth, after a fifth"], [row], None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--steps", type=int, default=2400)
    parser.add_argument("--only", default="", help="a regular expression on the pieces' names")
    args = parser.parse_args()
    planned = {
        "ranking": partial(ranking),  # first, while the store is empty
        **{f"plain {short_name(source)}": partial(plain, source) for source in _RANKED},
    }
    pieces = read_json(_PIECES) if _PIECES.exists() else {}
    if any(piece["steps"] != args.steps for piece in pieces.values()):
        raise SystemExit(f"{_PIECES} has pieces of another length. Delete it to start again.")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(args.data.absolute(), args.steps, Path(folder))
        for name, measure in planned.items():
            if name not in pieces and re.search(args.only, name):
                pieces[name] = {**measure(bench), "steps": args.steps, "hardware": hardware()}
                write_json(_PIECES, pieces, indent=1)
    missing = [name for name in planned if name not in pieces]
    if missing:
        print(f"Still to time: {', '.join(missing)}.")
    else:
        save_ranking(pieces)


if __name__ == "__main__":
    main()
