"""Run the protocols of ``loco rank``, and copy each run's record to records/fitted/.

    python docs/reference-results/run_fitted.py DATA OUT [--only PATTERN] [--timed]

DATA holds facades/, nuclei/, aquarium/, leaves/ and coco-mini/. Several copies of this can run at
once, and each continues where it stopped. The list here was committed, with the protocols' values,
before its first run, and so was that of planned_runs.py. Every run is reported. The released
protocol's other scores are those of plan.yaml's seed 0.
"""

import argparse
import json
import os
import re
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from PIL import Image
from planned_runs import (
    BOXES,
    DINO,
    MASKS,
    METHODS,
    PLANNED,
    PROBE,
    RESNET,
    UNTRAINED,
    VIEWS,
    VIT,
    ReferenceRun,
)
from pycocotools import mask as coco_mask
from run import IMPORT_OPTIONS, RESAMPLES, keep_resamples, keep_run, loco

from locodet.common.json_files import read_json, write_json
from locodet.common.locks import locked
from locodet.common.processes.devices import cpu_has_bfloat16
from locodet.data.importing.objects import from_mask
from locodet.data.layout import find_split

RECORDS = Path(__file__).with_name("records") / "fitted"
RECIPE = Path(__file__).parents[1] / "study/photos.yaml"
DAY = 24 * 3600
SIDE, ACROSS = 256, 4  # a mosaic has so many images of nuclei in a row, and as many rows

RUNS = [
    ReferenceRun("nuclei", "nuclei", MASKS, DINO),
    ReferenceRun("facades", "facades", MASKS, VIT),
    ReferenceRun("nuclei", "nuclei", MASKS, RESNET),
    ReferenceRun("mosaics", "mosaics", MASKS, RESNET),
    *(ReferenceRun("facades", "facades", MASKS, source) for source in (DINO, RESNET)),
    *(ReferenceRun("aquarium", "aquarium", BOXES, source) for source in (DINO, RESNET)),
    *(
        ReferenceRun("facades-40", "facades", MASKS, source, ("--cfg-options", "train_images=40"))
        for source in (RESNET, UNTRAINED)
    ),
    *(ReferenceRun("aquarium-quick", "aquarium", "loco_quick_boxes", s) for s in (DINO, RESNET)),
    ReferenceRun("facades-quick", "facades", "loco_quick_frozen", RESNET),  # for its time
    *(
        ReferenceRun(f"{data}-tuned", data, f"{MASKS}_finetune", source)
        for source in (DINO, RESNET)
        for data in ("nuclei", "facades")
    ),
    *PLANNED,
]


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
    for name, options in {**IMPORT_OPTIONS, "aquarium": []}.items():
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
    settings = ["--set", f"method={method}", f"seed={seed}", "precision=float32"]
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--only", default="", help="a regular expression on the runs' folders")
    parser.add_argument("--timed", action="store_true", help="on an idle machine: keep the times")
    args = parser.parse_args()
    with locked(args.out / ".locks/data", seconds=600):
        prepare_data(args.data, args.out / "data")
    for run in RUNS:
        if not re.search(args.only, run.name):
            continue
        kept = RECORDS / run.name / "result.json"
        with locked(args.out / ".locks" / run.name, seconds=0) as free:
            if free and not kept.exists():
                (train_timed if args.timed else train)(run, args.out)
                kept.parent.mkdir(parents=True, exist_ok=True)
                if run.group == "facades":  # for the README's ranking
                    keep_resamples((args.out / run.name).parent, kept.parents[1] / RESAMPLES)
                keep_run(args.out / run.name, kept.parent)


if __name__ == "__main__":
    main()
