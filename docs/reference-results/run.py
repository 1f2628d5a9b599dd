"""Make the runs of planned_runs.py, and copy each one's record to records/.

    python docs/reference-results/run.py DATA OUT [--only PATTERN] [--timed]

DATA holds facades/, nuclei/, aquarium/, leaves/ and coco-mini/. Several copies of this can run at
once, and each continues where it stopped. A run that has a record is skipped.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from PIL import Image
from planned_runs import METHODS, PLANNED, PROBE, SINGLE, VIEWS, ReferenceRun
from pycocotools import mask as coco_mask

from locodet.common.json_files import read_json, write_json
from locodet.common.locks import locked
from locodet.common.processes.devices import cpu_has_bfloat16
from locodet.data.importing.objects import from_mask
from locodet.data.layout import find_split
from locodet.results.comparison.judging import RESAMPLES
from locodet.results.comparison.validation_groups import validation_groups
from locodet.results.records.pooling import load_runs
from locodet.results.records.predictions import Resampled, open_predictions
from locodet.results.statistics.bootstrap import ImageGroups

RECORDS = Path(__file__).with_name("records")
RECIPE = Path(__file__).parents[1] / "study/photos.yaml"
DAY = 24 * 3600
SIDE, ACROSS = 256, 4  # a mosaic has so many images of nuclei in a row, and as many rows
IMPORT_OPTIONS = {
    "aquarium": [],
    "nuclei": ["--classes", "nucleus"],
    "leaves": [
        *["--format", "class-masks"],
        *["--classes", "background=#000000", "leaf=#00b000", "symptom=#ff0000"],
    ],
}


def loco(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "locodet", *map(str, arguments)], check=True)


def prepare_data(source: Path, target: Path) -> None:
    (target / "unlabelled").mkdir(parents=True, exist_ok=True)
    links = {
        "facades": "facades",
        "unlabelled/facades": "facades/train",
        "unlabelled/coco": "coco-mini/train2017",
    }
    for link, folder in links.items():
        if not (target / link).exists():
            (target / link).symlink_to((source / folder).resolve())
    for name, options in IMPORT_OPTIONS.items():
        if not (target / name).exists():
            loco("import-data", source / name, "--out", target / name, *options)
    for role in ("train", "val"):
        if not (target / "mosaics" / role / "_annotations.coco.json").exists():
            paste_mosaics(target / "nuclei", role, target / "mosaics" / role)


def paste_mosaics(nuclei: Path, role: str, folder: Path) -> None:
    """Paste every image of a split into a grid, in order. The last grid is filled with black."""
    split = find_split(nuclei, role)
    content = read_json(split.annotation_file)
    objects_of = defaultdict(list)
    for item in content["annotations"]:
        objects_of[item["image_id"]].append(item)
    images: list[dict[str, object]] = []
    objects, side = [], SIDE * ACROSS
    folder.mkdir(parents=True, exist_ok=True)
    for first in range(0, len(content["images"]), ACROSS**2):
        mosaic, number = Image.new("RGB", (side, side)), len(images) + 1
        for place, image in enumerate(content["images"][first : first + ACROSS**2]):
            top, left = (SIDE * index for index in divmod(place, ACROSS))
            mosaic.paste(Image.open(split.image_folder / image["file_name"]), (left, top))
            for item in objects_of[image["id"]]:
                mask = np.zeros((side, side), np.uint8, order="F")
                mask[top : top + SIDE, left : left + SIDE] = coco_mask.decode(item["segmentation"])
                objects.append({**item, **from_mask(mask), "image_id": number})
        mosaic.save(folder / f"{number}.png")
        images.append({"id": number, "file_name": f"{number}.png", "width": side, "height": side})
    own = {**content, "images": images, "annotations": objects}
    write_json(folder / "_annotations.coco.json", own)


def pretrain(method: str, seed: int, out: Path) -> Path:
    folder = out / "pretrained" / f"{method}_seed{seed}"
    settings = ["--set", f"method={method}", f"seed={seed}"]
    loco("pretrain", RECIPE, "--data", out / "data/unlabelled", "--out", folder, *settings)
    return folder / "last.pth"


def adapt(run: ReferenceRun, out: Path) -> Path:
    """Adapt a backbone once for the detectors of all seeds."""
    name = Path(run.name).parent
    folder, images = out / "pretrained" / name, find_split(out / "data" / run.data, "train")
    precision = "bfloat16" if cpu_has_bfloat16() else "float32"
    settings = ["--set", "batch_size=16", f"views={VIEWS[run.data]}", f"precision={precision}"]
    places = ["--init", run.source, "--data", images.image_folder, "--out", folder]
    with locked(out / ".locks" / name / "adapting", seconds=DAY):
        loco("pretrain", "loco_adapt", *places, *settings)
    return folder / "last.pth"


def train(run: ReferenceRun, out: Path) -> None:
    backbone: str | Path = run.source
    if run.is_adapted:
        backbone = adapt(run, out)
    elif run.source in METHODS:
        backbone = pretrain(run.source, run.seed, out)
    command = "segment" if run.protocol == PROBE else "train"
    places = ["--data-root", out / "data" / run.data, "--work-dir", out / run.name]
    options = ["--backbone", backbone, "--seed", run.seed, "--resume", *run.options]
    loco(command, run.protocol, *places, *options)


def train_timed(run: ReferenceRun, out: Path) -> None:
    """Keep the seconds of the whole command, from an empty cache."""
    if (out / run.name).exists():
        raise SystemExit(f"{run.name} has started, so it cannot be timed.")
    with tempfile.TemporaryDirectory(dir=out) as cache:
        os.environ["LOCO_CACHE"] = cache
        started = time.perf_counter()
        train(run, out)
        seconds = round(time.perf_counter() - started)
    (RECORDS / run.name).mkdir(parents=True, exist_ok=True)
    (RECORDS / run.name / "seconds.json").write_text(json.dumps(seconds) + "\n")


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
    weights = np.zeros((1 + RESAMPLES, predictions.images))
    weights[:, unshared] = groups.weights(RESAMPLES, seed=0)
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--only", default="", help="a regular expression on the runs' folders")
    parser.add_argument("--timed", action="store_true", help="on an idle machine: keep the times")
    args = parser.parse_args()
    with locked(args.out / ".locks/data", seconds=600):
        prepare_data(args.data, args.out / "data")
    for run in (*SINGLE, *PLANNED):
        if not re.search(args.only, run.name):
            continue
        kept = RECORDS / run.name / "result.json"
        with locked(args.out / ".locks" / run.name, seconds=0) as free:
            if free and not kept.exists():
                (train_timed if args.timed else train)(run, args.out)
                keep_run(args.out / run.name, kept.parent)


if __name__ == "__main__":
    main()
