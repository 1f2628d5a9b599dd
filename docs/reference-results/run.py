"""Run plan.yaml, one backbone after another, and copy each run's record to records/.

    python docs/reference-results/run.py DATA [--timed]

DATA holds facades/, nuclei/, leaves/ and coco-mini/. Started again, it continues where it stopped.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from locodet.results.comparison import ranking
from locodet.results.comparison.ranking import scores_of, summary_of
from locodet.results.comparison.validation_groups import validation_groups
from locodet.results.records.pooling import load_runs
from locodet.results.records.predictions import Resampled, open_predictions
from locodet.results.statistics.bootstrap import ImageGroups
from locodet.sweep.plan import BackboneEntry

HERE = Path(__file__).parent
RESAMPLES = "resamples.json"
COMPARED = {"detection": ("facades", "nuclei"), "probe": ("facades-probe", "nuclei-probe")}
RANKED = (*COMPARED["detection"], *COMPARED["probe"])  # those with three seeds
IMPORT_OPTIONS = {
    "nuclei": ["--classes", "nucleus"],
    "leaves": [
        *["--format", "class-masks"],
        *["--classes", "background=#000000", "leaf=#00b000", "symptom=#ff0000"],
    ],
}


def loco(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "locodet", *map(str, arguments)], check=True)


def prepare_data(source: Path, target: Path) -> None:
    """Link the two sets in COCO's format, and import the two others."""
    target.mkdir(parents=True, exist_ok=True)
    for name in ("facades", "coco-mini"):
        if not (target / name).exists():
            (target / name).symlink_to((source / name).resolve())
    for name, options in IMPORT_OPTIONS.items():
        if not (target / name).exists():
            loco("import-data", source / name, "--out", target / name, *options)


def keep_records(out: Path) -> None:
    for record in out.glob("[!.]*/*/seed*/result.json"):
        kept = HERE / "records" / record.relative_to(out)
        kept.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(record, kept)
    for folder in out.glob("[!.]*/*"):
        if (folder / "seed0").is_dir() and folder.parent.name in RANKED:
            keep_resamples(folder, HERE / "records" / folder.relative_to(out) / RESAMPLES)


def keep_resamples(folder: Path, kept: Path) -> None:
    """Keep a backbone's scores on resampled images, since its predictions are too large to keep."""
    runs = sorted(folder.glob("seed*"))
    if kept.exists() or not all((run / "result.json").exists() for run in runs):
        return
    summary = summary_of(folder.name, load_runs(runs)[0])
    predictions = open_predictions(summary.runs, None)
    groups = validation_groups(summary.runs[0], predictions, "none")
    scores = scores_of(summary, predictions, groups, lambda: None)
    content = {
        "repeats": scores.repeats,
        "resampled": scores.resampled.round(3).tolist(),
        "shares": scores.shares.round(5).tolist(),
    }
    kept.write_text(json.dumps(content, separators=(",", ":")) + "\n")


def keep_unshared(folder: Path, kept: Path) -> None:
    """Keep a run's score on the validation images that share no group with training.

    Its scores on resamples of those images' groups are kept too, for the intervals.
    """
    (run,) = load_runs([folder])[0]
    predictions = open_predictions([run], None)
    found = validation_groups(run, predictions, None)
    unshared = ~found.shared
    numbers = np.unique(found.numbers[unshared], return_inverse=True)[1]
    groups = ImageGroups(numbers, found.shared[unshared], found.assumption)
    weights = np.zeros((1 + ranking.RESAMPLES, predictions.images))
    weights[:, unshared] = groups.weights(ranking.RESAMPLES, seed=0)
    scored = predictions.score(run, run.condition.task.ranked_by, weights)
    shares = Resampled.over_classes(scored.by_class, scored.labelled[unshared]).shares
    content = {
        "score": scored.mean[0],
        "groups": numbers.tolist(),
        "shares": groups.summed(shares).round(5).tolist(),
        "resampled": scored.mean[1:].round(3).tolist(),
    }
    kept.write_text(json.dumps(content, separators=(",", ":")) + "\n")


def keep_run(folder: Path, kept: Path) -> None:
    """Copy a run's record last, since it marks the run as kept."""
    kept.mkdir(parents=True, exist_ok=True)
    keep_unshared(folder, kept / "unshared.json")
    shutil.copyfile(folder / "result.json", kept / "result.json")


def entry_of(backbone: str | dict[str, str]) -> BackboneEntry:
    if isinstance(backbone, str):
        return BackboneEntry(source=backbone)
    return BackboneEntry(source=backbone["source"], name=backbone["name"])


def is_recorded(folder: str, plan: dict[str, Any]) -> bool:
    """Whether records/ has every run of a backbone, which another machine may have made."""
    for protocol in plan["protocols"]:
        for seed in protocol.get("seeds", plan["seeds"]):
            run = HERE / "records" / protocol["name"] / folder / f"seed{seed}"
            if not (run / "result.json").exists():
                return False
    return True


def sweep(plan: dict[str, Any]) -> None:
    piece = Path(plan["out"]) / "piece.yaml"
    piece.write_text(yaml.safe_dump(plan))
    loco("sweep", piece)


def time_sweeps(entry: BackboneEntry, plan: dict[str, Any]) -> None:
    """Run a backbone's detectors and then its probes, each from an empty cache, and time both."""
    out, folder = Path(plan["out"]), entry.folder
    if any(out.glob(f"[!.]*/{folder}/seed*")):
        print(f"{folder} is not timed, since some of its runs have started.")
        return
    loco("convert", "--inspect", entry.source)  # so that its download is not timed
    seconds = {}
    for measure, names in COMPARED.items():
        protocols = [protocol for protocol in plan["protocols"] if protocol["name"] in names]
        loco("cache", "--clear")
        started = time.perf_counter()
        sweep({**plan, "protocols": protocols})
        seconds[measure] = round(time.perf_counter() - started)
    kept = HERE / "records" / "seconds" / f"{folder}.json"
    kept.parent.mkdir(exist_ok=True)
    kept.write_text(json.dumps(seconds) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--timed", action="store_true", help="on an idle machine: keep the times")
    args = parser.parse_args()
    plan = yaml.safe_load((HERE / "plan.yaml").read_text())
    out = Path(plan["out"])
    os.environ["LOCO_CACHE"] = str((out / ".cache").resolve())  # its own, since --timed empties it
    prepare_data(args.data, out / "data")
    for backbone in plan["backbones"]:
        entry, piece = entry_of(backbone), {**plan, "backbones": [backbone]}
        if is_recorded(entry.folder, plan):
            continue
        if args.timed:
            time_sweeps(entry, piece)
        sweep(piece)
        keep_records(out)


if __name__ == "__main__":
    main()
