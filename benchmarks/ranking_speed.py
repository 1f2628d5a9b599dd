"""The speed of a ranking on CPUs, of its runs with stored features, and the error of its clock.

    python -m benchmarks.ranking_speed DATA --before OLDER_CHECKOUT [--steps N] [--only PATTERN]

This takes hours, so each piece is saved as it ends, and is not timed again. Each is a whole
command. Time the pieces of one ratio on one idle machine.

- ``ranking``: three seeds of each backbone, from an empty store.
- ``plain NAME``: one run with --plain on all cores, which stands for each of a backbone's seeds.
- ``stored NAME``: one run whose features are stored, in the older checkout and then in this one.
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

from benchmarks.measure import RECORDS, in_turn, save_record
from locodet.common.backbone_request import short_name
from locodet.common.json_files import read_json, write_json
from locodet.common.processes.environment import hardware
from locodet.results import read_result

_PIECES = RECORDS / "pieces/ranking_speed.json"
_HERE = Path(__file__).parents[1]
_PROTOCOL, _SEEDS = "loco_rank_cpu_masks", 3
_LAST_SECONDS = 90  # in which an estimate in whole minutes cannot be within a third
_RESNET_18, _DINO = "hf://timm/resnet18.a1_in1k", "hf://facebook/dinov2-small"
_RANKED = (_DINO, "hf://timm/resnet50.a1_in1k", _RESNET_18)

Piece = dict[str, Any]


@dataclass(frozen=True)
class Bench:
    data: Path
    before: Path
    steps: int
    folder: Path  # empty at first; it holds the cache and the runs

    def loco(self, *arguments: object, checkout: Path = _HERE) -> list[tuple[float, str]]:
        """Each line of a command's messages with its second. The last entry marks the end."""
        command = [sys.executable, "-m", "locodet", *map(str, arguments), "--data-root", self.data]
        variables = {**os.environ, "LOCO_CACHE": str(self.folder / "cache")}
        started = time.perf_counter()
        with subprocess.Popen(
            list(map(str, command)), cwd=checkout, env=variables, stderr=subprocess.PIPE, text=True
        ) as process:
            lines = [(time.perf_counter() - started, line) for line in process.stderr or ()]
        if process.returncode:
            raise SystemExit("".join(line for _, line in lines[-20:]))
        return [*lines, (time.perf_counter() - started, "")]

    def train(self, source: str, *options: object, checkout: Path = _HERE) -> Piece:
        out = Path(tempfile.mkdtemp(dir=self.folder))
        arguments = ["train", _PROTOCOL, "--backbone", source, "--work-dir", out, *options]
        arguments += ["--cfg-options", f"steps={self.steps}"]
        seconds = self.loco(*arguments, checkout=checkout)[-1][0]
        result = read_result(out)
        return {
            "seconds": round(seconds),
            "mask_ap": result["metrics"]["mask_ap"],
            "store": result["training"]["store"],
        }


def plain(source: str, bench: Bench) -> Piece:
    return bench.train(source, "--plain")


def stored(source: str, turn: int, bench: Bench) -> Piece:
    checkouts, runs = {"before": bench.before, "now": _HERE}, {}
    # This fills the older checkout's store with the very views of the timed run, at less cost.
    cheap = ["--cfg-options", "fitting.scorings=1", "model.train_cfg.rcnn.sampler.num=4"]
    bench.train(source, *cheap, checkout=bench.before)
    for name in in_turn(checkouts, turn):
        runs[name] = bench.train(source, checkout=checkouts[name])
        if runs[name]["store"]["computed"]:  # that one has filled the store
            runs[name] = bench.train(source, checkout=checkouts[name])
    return runs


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


def save_stored_runs(pieces: dict[str, Piece]) -> None:
    ranked, rows = pieces["ranking"], []
    for name in map(short_name, (_RESNET_18, _DINO)):
        before, now = (pieces[f"stored {name}"][when] for when in ("before", "now"))
        scores = ranked["mask_ap"][name]
        row = [name, str(before["seconds"]), str(now["seconds"])]
        row += [f"{before['seconds'] / now['seconds']:.2f}"]
        row += [f"{run['mask_ap']:.1f}" for run in (before, now)]
        rows.append([*row, f"{min(scores):.1f} to {max(scores):.1f}"])
    headings = ["Backbone", "Before, s", "Now, s", "Speed", "Mask AP before", "Now", "Three seeds"]
    save_record("stored_run", headings, rows, None)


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
    parser.add_argument("--before", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=2400)
    parser.add_argument("--only", default="", help="a regular expression on the pieces' names")
    args = parser.parse_args()
    planned = {
        "ranking": partial(ranking),  # first, while the store is empty
        **{f"plain {short_name(source)}": partial(plain, source) for source in _RANKED},
        **{f"stored {short_name(s)}": partial(stored, s, i) for i, s in enumerate(_RANKED[::2])},
    }
    pieces = read_json(_PIECES) if _PIECES.exists() else {}
    if any(piece["steps"] != args.steps for piece in pieces.values()):
        raise SystemExit(f"{_PIECES} has pieces of another length. Delete it to start again.")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(args.data.absolute(), args.before.absolute(), args.steps, Path(folder))
        for name, measure in planned.items():
            if name not in pieces and re.search(args.only, name):
                pieces[name] = {**measure(bench), "steps": args.steps, "hardware": hardware()}
                write_json(_PIECES, pieces, indent=1)
    missing = [name for name in planned if name not in pieces]
    if all(name.startswith("stored") for name in missing):
        save_ranking(pieces)
    if missing:
        print(f"Still to time: {', '.join(missing)}.")
    else:
        save_stored_runs(pieces)


if __name__ == "__main__":
    main()
