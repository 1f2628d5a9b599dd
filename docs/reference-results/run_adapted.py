"""Rank backbones before and after LoCo, and copy each run's record to records/fitted/.

    python docs/reference-results/run_adapted.py DATA OUT [--only PATTERN]

DATA is as for run_fitted.py. The runs before go to ranked/, since they are reference results too,
and those after to adapted/. Started again, this continues where it stopped.

The plan, which was committed before its first run:

- The unlabelled images are a set's own training images. No validation image is among them.
- The recipe is ``loco_adapt`` with seed 0, and its ``encoder_rate`` is the one that the trials of
  ``benchmarks.protocol_values`` choose. The batch is 16, so that 20 epochs of these small sets are
  300 and 500 steps. The nuclei have the views for microscopy.
- Each backbone is ranked against its own adaptation, by ``loco rank`` with its defaults: three
  seeds of the protocol for CPUs.
- The verdict is on the validation images that share no group with a training image. It is "helped"
  or "harmed" if the 95% interval of the gap excludes zero. That covers the detectors' seeds and the
  images, but not the adaptation's seed. All four verdicts are published, and no setting changes.
"""

import argparse
import re
from pathlib import Path

from planned_runs import DINO, MASKS, RESNET, SEEDS
from run import keep_run, loco
from run_fitted import RECORDS, prepare_data

from locodet.data.layout import find_split
from locodet.sweep.plan import BackboneEntry

VIEWS = {"nuclei": "microscopy", "facades": "photo"}


def adapt_and_rank(source: str, root: Path, out: Path) -> None:
    recipe = ["loco_adapt", "--set", "batch_size=16", f"views={VIEWS[root.name]}"]
    images = find_split(root, "train").image_folder
    loco("pretrain", *recipe, "--init", source, "--data", images, "--out", out / "after")
    options = ["--data-root", root, "--protocol", MASKS, "--seeds", *SEEDS]
    loco("rank", source, out / "after/last.pth", *options, "--out", out / "ranking")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--only", default="", help="a regular expression on SET/BACKBONE")
    args = parser.parse_args()
    prepare_data(args.data, args.out / "data")
    for source in (RESNET, DINO):
        for data in VIEWS:
            published = BackboneEntry(source=source).folder
            name = f"{data}/{published}"
            kept = list((RECORDS / "adapted" / name).glob("seed*/result.json"))
            if re.search(args.only, name) and len(kept) < len(SEEDS):
                adapt_and_rank(source, args.out / "data" / data, args.out / name)
                runs = (args.out / name / "ranking" / MASKS).glob("*/seed*")
                # Those after are kept last, since they mark the piece as done.
                for run in sorted(runs, key=lambda run: run.parent.name != published):
                    group = "ranked" if run.parent.name == published else "adapted"
                    keep_run(run, RECORDS / group / name / run.name)


if __name__ == "__main__":
    main()
