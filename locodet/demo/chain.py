"""Pretrain, convert, train two detectors, draw their masks and report."""

from pathlib import Path
from typing import Any

import pretrain
from locodet import detection
from locodet.common.files import StrPath
from locodet.common.progress import say
from locodet.convert import convert
from locodet.data.annotations import read_annotations
from locodet.data.checks.dataset import Limits, check_dataset
from locodet.data.checks.findings import Findings
from locodet.data.images.decoding import PixelRange
from locodet.data.layout import find_split
from locodet.data.reading import Reading
from locodet.data.scenes import generate_scenes
from locodet.demo.background import head_start
from locodet.demo.picture import save_picture
from locodet.results import make_report, read_result
from locodet.results.plots.drawing import MIN_SCORE
from locodet.results.plots.gallery import make_gallery
from locodet.results.records.evaluated import read_evaluated

_CONFIG = "loco_quick_frozen"
_SCENES = {"train": 240, "val": 40}  # on 160, six epochs still confuse stars with triangles
_MOST_IMAGES = {"train": 500, "val": 200}  # so that a large data set takes minutes, not days


def run_demo(data: StrPath | None = None, out: StrPath | None = None) -> Path:
    """Run the demo on the data set in ``data``, or on generated scenes, and return its folder.

    The folder holds the two runs, ``predictions.png`` and ``report.html``. Called again with the
    same arguments, it continues where it stopped.
    """
    name = "generated-scenes" if data is None else Path(data).resolve().name
    folder = Path("runs", "demo", name) if out is None else Path(out)
    root = folder / name if data is None else Path(data)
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

    shared: dict[str, Any] = {"config": _CONFIG, "data_root": str(root), "cfg_options": options}
    baseline = {**shared, "backbone": "random"}
    with head_start(folder / "random", baseline):
        photos = files["train"].paths(splits["train"].image_folder)[: _MOST_IMAGES["train"]]
        _train_with_loco(photos, checked.pixel_range, shared, folder)
    say("\n[4/4] Training Mask R-CNN on the frozen random backbone")
    detection.train(**baseline, work_dir=folder / "random", resume=True)

    runs = [folder / "loco", folder / "random"]
    _draw(runs, root, folder / "predictions.png")
    make_report(runs, folder / "report.html", data_root=root)
    return folder


def _train_with_loco(
    photos: list[Path], pixel_range: PixelRange | None, arguments: dict[str, Any], folder: Path
) -> None:
    """Pretrain on the photos, convert, and train a detector with ``arguments`` on that backbone."""
    say("\n[1/4] Pretraining LoCo on the training images, without their labels")
    checkpoint = _pretrain(photos, folder / "pretraining", pixel_range)

    say("\n[2/4] Converting the checkpoint for mmdet")
    convert(checkpoint, backbone := folder / "loco_backbone.pth")

    say("\n[3/4] Training Mask R-CNN on the frozen loco backbone")
    detection.train(**arguments, backbone=backbone, work_dir=folder / "loco", resume=True)


def _draw(runs: list[Path], root: Path, picture: Path) -> None:
    titled = [(f"{run.name} backbone, score {MIN_SCORE} or more", run) for run in runs]
    scored_on = read_evaluated(runs[0], read_result(runs[0]), root)
    save_picture(make_gallery(scored_on, titled), picture)


def _pretrain(photos: list[Path], out: Path, pixel_range: PixelRange | None) -> Path:
    recipe = pretrain.load_recipe("loco_quick")
    if len(photos) < recipe.batch_size:
        recipe = pretrain.load_recipe("loco_quick", {"batch_size": max(2, len(photos))})
    return pretrain.train(recipe, photos, out, pixel_range=pixel_range)


def _training_scenes(root: Path) -> int:
    """How many scenes to generate. A demo that has begun keeps its number, so that it resumes."""
    file = root / "annotations" / "instances_train.json"
    return len(read_annotations(file).images) if file.exists() else _SCENES["train"]
