"""Pretrain, convert, train two detectors, draw their masks and report."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from subprocess import Popen

import torch
from PIL import Image, ImageDraw, ImageFont

import pretrain
from locodet.common.backbone_request import RANDOM, BackboneRequest
from locodet.common.files import StrPath
from locodet.common.ownership import require_replaceable
from locodet.common.processes.devices import gpu_count
from locodet.common.progress import say
from locodet.convert import convert
from locodet.data.annotations import read_annotations
from locodet.data.checks.dataset import Limits, check_dataset
from locodet.data.checks.findings import Findings
from locodet.data.drawing import save_picture
from locodet.data.images.decoding import PixelRange
from locodet.data.layout import find_split
from locodet.data.reading import Reading
from locodet.data.scenes import generate_scenes
from locodet.detection.run import Detection
from locodet.results import make_report
from locodet.results.records.predictions import PANEL_WIDTH, Gallery
from locodet.results.records.result import RESULT, read_run
from locodet.results.report.page import REPORT_MARKER
from locodet.runs.life import run
from locodet.runs.request import RunRequest
from locodet.sweep.cell import Cell, start
from locodet.tasks.detection import Detections

_CONFIG = "loco_quick_frozen"
_SCENES = {"train": 240, "val": 40}  # on 160, six epochs still confuse stars with triangles
_MOST_IMAGES = {"train": 500, "val": 200}  # so that a large data set takes minutes, not days
_GAP, _LINE = 6, 24  # pixels between panels, and for a line of text


def run_demo(data: StrPath | None = None, out: StrPath | None = None) -> Path:
    """Run the demo on the data set in ``data``, or on generated scenes, and return its folder.

    The folder holds the two runs, ``predictions.png`` and ``report.html``. Called again with the
    same arguments, it continues where it stopped.
    """
    name = "generated-scenes" if data is None else Path(data).resolve().name
    folder = Path("runs", "demo", name) if out is None else Path(out)
    root = folder / name if data is None else Path(data)
    require_replaceable(folder / "report.html", REPORT_MARKER)
    if data is None:
        say(f"No --data was given, so this demo uses generated scenes, in {root}.")
        generate_scenes(root, _training_scenes(root), _SCENES["val"])
    splits = {role: find_split(root, role) for role in ("train", "val")}
    files = {role: read_annotations(split.annotation_file) for role, split in splits.items()}
    # The runs check the data too, but only after pretraining.
    checked = check_dataset(splits, files, ["val"], Findings(), Reading(), Limits())
    files = checked.files

    options = {}
    for role, most in _MOST_IMAGES.items():
        # mmdet leaves out training images without objects before it takes the first ones.
        if len({annotation["image_id"] for annotation in files[role].annotations}) > most:
            say(f"The demo uses the first {most} of the {len(files[role].images)} {role} images.")
            options[f"{role}_dataloader.dataset.indices"] = most

    baseline = RunRequest(
        evaluation=Detection.name,
        protocol=_CONFIG,
        backbone=BackboneRequest(RANDOM),
        data_root=str(root),
        work_dir=str(folder / "random"),
        options=options,
    )
    with _head_start(folder / "random", baseline) as background:
        photos = files["train"].paths(splits["train"].image_folder)[: _MOST_IMAGES["train"]]
        _train_with_loco(photos, checked.pixel_range, baseline, folder)
        say("\n[4/4] Training Mask R-CNN on the frozen random backbone")
        if background:
            say(f"This began with step 1, on cores of its own. Its log is in {folder / 'random'}.")
        is_trained = background is not None and background.wait() == 0
    if not is_trained:
        run(baseline, resume=True)

    runs = [folder / "loco", folder / "random"]
    _draw(runs, root, folder / "predictions.png")
    make_report(runs, folder / "report.html", data_root=root)
    return folder


def _train_with_loco(
    photos: list[Path], pixel_range: PixelRange | None, baseline: RunRequest, folder: Path
) -> None:
    """Pretrain on the photos, convert, and train a detector like the ``baseline`` on that."""
    say("\n[1/4] Pretraining LoCo on the training images, without their labels")
    checkpoint = _pretrain(photos, folder / "pretraining", pixel_range)

    say("\n[2/4] Converting the checkpoint for mmdet")
    convert(checkpoint, backbone := folder / "loco_backbone.pth")

    say("\n[3/4] Training Mask R-CNN on the frozen loco backbone")
    request = replace(baseline, backbone=BackboneRequest.of(backbone))
    run(replace(request, work_dir=str(folder / "loco")), resume=True)


def _draw(runs: list[Path], root: Path, picture: Path) -> None:
    titled = [(f"{folder.name} backbone", read_run(folder / RESULT)) for folder in runs]
    *_, typical = Detections(titled[0][1], root).galleries(titled)
    save_gallery(typical, picture)


def _pretrain(photos: list[Path], out: Path, pixel_range: PixelRange | None) -> Path:
    recipe = pretrain.load_recipe("loco_quick")
    if len(photos) < recipe.batch_size:
        recipe = pretrain.load_recipe("loco_quick", {"batch_size": max(2, len(photos))})
    return pretrain.train(recipe, photos, out, pixel_range=pixel_range)


def _training_scenes(root: Path) -> int:
    """How many scenes to generate. A demo that has begun keeps its number, so that it resumes."""
    file = root / "annotations" / "instances_train.json"
    return len(read_annotations(file).images) if file.exists() else _SCENES["train"]


@contextmanager
def _head_start(folder: Path, request: RunRequest) -> Iterator[Popen | None]:
    """Give half of the cores to a run in ``folder``, and yield its process if one is started.

    Two small runs gain more than a second thread does. If that process fails, the caller must
    resume the run itself, which reports the fault.
    """
    cores = torch.get_num_threads()
    cell = Cell(str(folder.absolute().parent), folder.name, request)
    if cores == 1 or gpu_count() or cell.is_finished():
        yield None
        return
    process = start(cell, time.time(), {"OMP_NUM_THREADS": str(cores // 2)})
    try:
        torch.set_num_threads(cores - cores // 2)
        yield process
    finally:
        torch.set_num_threads(cores)
        process.terminate()
        process.wait()


def save_gallery(gallery: Gallery, path: Path) -> None:
    """A row for each image, under the titles and above the legend."""
    columns, rows, legend = gallery.titles, gallery.rows, gallery.legend
    per_line = 2 * len(columns)
    step = PANEL_WIDTH + _GAP
    height = sum(row[0].height + _GAP for row in rows) + _LINE * (2 + (len(legend) - 1) // per_line)
    sheet = Image.new("RGB", (len(columns) * step + _GAP, height), "white")
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(14)
    for column, title in enumerate(columns):
        draw.text((_GAP + column * step, 4), title, fill="black", font=font)
    top = _LINE
    for row in rows:
        for column, panel in enumerate(row):
            sheet.paste(panel, (_GAP + column * step, top))
        top += row[0].height + _GAP
    for index, (name, colour) in enumerate(legend):
        x, y = _GAP + index % per_line * step // 2, top + index // per_line * _LINE
        draw.rectangle((x, y + 2, x + 13, y + 15), fill=colour)
        draw.text((x + 18, y), " ".join(name.split())[:27], fill="black", font=font)
    save_picture(sheet, path)
