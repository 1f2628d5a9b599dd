"""Whole ``loco`` commands with their times: the demo, and the bundled CIFAR recipe.

python -m benchmarks.commands demo
python -m benchmarks.commands cifar DATA
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import torch

from benchmarks.measure import save_record
from benchmarks.timed_command import timed_loco
from locodet.backbones.staged import switch_on_residuals
from locodet.common.json_files import read_json
from locodet.results import read_result
from pretrain.checkpoint import Checkpoint
from pretrain.recipe import Recipe
from pretrain.state import ImageFacts, TrainingState

Table = tuple[list[str], list[list[str]], dict[str, Any]]  # headings, rows and raw figures


def demo(folder: Path) -> Table:
    seconds = timed_loco(folder / "cache", "demo", "--out", folder / "demo").seconds
    titles = {
        "bbox_ap": "Box AP",
        "bbox_ap50": "Box AP50",
        "mask_ap": "Mask AP",
        "mask_ap50": "Mask AP50",
    }
    rows = []
    for name in ("LoCo", "Random"):
        metrics = read_result(folder / "demo" / name.lower())["metrics"]
        rows.append([name, *(f"{metrics[key]:.1f}" for key in titles)])
    return ["Backbone", *titles.values()], rows, {"seconds": round(seconds)}


def save_initial_weights(checkpoint: Path, out: Path, with_residuals: bool) -> Path:
    """Save a run's state before its first step, if asked with every BN scale set to one."""
    saved = Checkpoint.read(checkpoint)
    images = ImageFacts(images=saved.data["images"], fingerprint=saved.data["fingerprint"])
    state = TrainingState(Recipe(**saved.recipe), images, torch.device("cpu"))
    if with_residuals:
        switch_on_residuals(state.model.encoder)
    state.save(out)
    return out


def cifar(data: Path, folder: Path) -> Table:
    cache, trained = folder / "cache", folder / "last.pth"
    pretraining = ["pretrain", "loco_cifar", "--data", data / "train", "--out", folder]
    seconds = timed_loco(cache, *pretraining).seconds
    initial = save_initial_weights(trained, folder / "initial.pth", with_residuals=False)
    with_ones = save_initial_weights(trained, folder / "ones.pth", with_residuals=True)
    encoders: dict[str, list[object]] = {
        "LoCo": [trained],
        "`--untrained`": [trained, "--untrained"],
        "The run's own initial weights": [initial],
        "Those, with every BN gamma set to 1": [with_ones],
    }
    rows: list[list[str]] = []
    for name, arguments in encoders.items():
        record = folder / f"probe{len(rows)}.json"
        options = ["--data", data, "--out", record, "--set", "augment=false"]
        timed_loco(cache, "probe", *arguments, *options)
        metrics = read_json(record)["metrics"]
        rows.append([name, f"{metrics['knn_top1']:.1f}", f"{metrics['linear_top1']:.1f}"])
    return ["Encoder", "kNN", "Linear"], rows, {"seconds": round(seconds)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo")
    commands.add_parser("cifar").add_argument("data", type=Path, help="with train/ and test/")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        table = demo(Path(folder)) if args.command == "demo" else cifar(args.data, Path(folder))
    save_record(args.command, *table)


if __name__ == "__main__":
    main()
