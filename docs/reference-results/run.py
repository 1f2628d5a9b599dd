"""Run plan.yaml, one backbone after another, and copy each run's record to records/.

    python docs/reference-results/run.py DATA

DATA holds facades/, nuclei/, leaves/ and coco-mini/. Started again, it continues where it stopped.
"""

import argparse
import json
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import yaml

from locodet.results.comparison.ranking import scores_of, summary_of
from locodet.results.comparison.resampled import scorer_for
from locodet.sweep.plan import BackboneEntry

HERE = Path(__file__).parent
RESAMPLES = "resamples.json"
RANKED = ("facades", "nuclei", "facades-probe", "nuclei-probe")  # those with three seeds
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
    summary = summary_of(folder.name, runs)
    scores = scores_of(summary, scorer_for(summary.runs, None), lambda: None)
    content = {
        "repeats": scores.repeats,
        "resampled": scores.resampled.round(3).tolist(),
        "shares": scores.shares.round(5).tolist(),
    }
    kept.write_text(json.dumps(content, separators=(",", ":")) + "\n")


def is_recorded(backbone: str | dict[str, str], plan: dict[str, Any]) -> bool:
    """Whether records/ has every run of a backbone, which another machine may have made."""
    entry = BackboneEntry(source=backbone) if isinstance(backbone, str) else _named(backbone)
    for protocol in plan["protocols"]:
        for seed in protocol.get("seeds", plan["seeds"]):
            run = HERE / "records" / protocol["name"] / entry.folder / f"seed{seed}"
            if not (run / "result.json").exists():
                return False
    return True


def _named(backbone: dict[str, str]) -> BackboneEntry:
    return BackboneEntry(source=backbone["source"], name=backbone["name"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    plan = yaml.safe_load((HERE / "plan.yaml").read_text())
    out = Path(plan["out"])
    prepare_data(parser.parse_args().data, out / "data")
    for backbone in plan["backbones"]:
        if is_recorded(backbone, plan):
            continue
        piece = out / "piece.yaml"
        piece.write_text(yaml.safe_dump({**plan, "backbones": [backbone]}))
        loco("sweep", piece)
        keep_records(out)


if __name__ == "__main__":
    main()
