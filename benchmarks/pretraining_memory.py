"""Peak memory and time of a pretraining step on generated 224-pixel views, in single precision.

The peak is what the process gains from before the model is built: weights, optimiser state,
gradients, views and activations. For it, freed memory goes back to the system at once. The times
are from other processes, which keep it as a GPU's allocator does, or they would measure the kernel.
Only the times need an idle machine.
"""

import argparse
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import torch

from benchmarks.measure import (
    NO_HOARDING,
    RECORDS,
    Contender,
    peak_gb,
    ratios,
    save_record,
    take_turns,
)
from locodet.common.backbone_request import BackboneRequest
from locodet.common.json_files import read_json
from locodet.common.processes.devices import local_device
from locodet.common.processes.memory import reuse_freed_memory
from locodet.convert.any_backbone import open_backbone
from pretrain import load_recipe
from pretrain.state import TrainingState

BATCH = 64  # images; each has two views
_TIMED_BATCH = 4  # times need several rounds, which a CPU cannot afford at the full batch
_ROWS: dict[str, dict[str, Any]] = {
    "SimCLR": {"method": "simclr"},
    "GIM": {"method": "gim"},
    "LoCo": {"method": "loco"},
    "SimCLR, low memory": {"method": "simclr", "low_memory": True},
    "LoCo, low memory": {"method": "loco", "low_memory": True},
    "LoCo, 12 stages": {"method": "loco", "vit_stages": 12},
}


class Network(NamedTuple):
    title: str
    recipe: str
    init: str | None = None
    papers: dict[str, str] = {}  # noqa: RUF012  (its savings, by row)


NETWORKS = {
    "resnet": Network("ResNet-50", "loco_r50_100ep", papers={"GIM": "1.81", "LoCo": "1.28"}),
    "presnet": Network("PResNet-50", "loco_pr50_100ep", papers={"GIM": "4.56", "LoCo": "2.76"}),
    "vit-s": Network("ViT-S", "loco_adapt", "random:timm:vit_small_patch16_224"),
    "vit-b": Network("ViT-B", "loco_adapt", "random:timm:vit_base_patch16_224"),
}


def rows_of(network: str) -> list[str]:
    """Only the ViT-B has a row with more stages, since it does not halve its memory with six."""
    return [row for row in _ROWS if network == "vit-b" or "vit_stages" not in _ROWS[row]]


def start_training(network: str, row: str) -> TrainingState:
    _, name, init, _ = NETWORKS[network]
    recipe = load_recipe(name, {"batch_size": BATCH, **_ROWS[row]})
    source = open_backbone(BackboneRequest(init)).backbone if init else None
    return TrainingState(recipe, {"images": 10**6}, local_device(), source)


class Step:
    def __init__(self, network: str, row: str) -> None:
        import timm  # noqa: F401  (its own memory is no part of a step)

        self._before = peak_gb("VmRSS")
        self._state = start_training(network, row)
        self.step(2)  # creates the optimiser's state

    def step(self, images: int = _TIMED_BATCH) -> None:
        self._state.update(torch.rand(2 * images, 3, 224, 224, device=local_device()))

    def warm_up(self) -> None:
        reuse_freed_memory()
        self.step()

    def gigabytes(self) -> float:
        self.step(BATCH)
        return peak_gb() - self._before


def measure_peak(network: str, row: str) -> float:
    with closing(Contender(partial(Step, network, row), NO_HOARDING)) as contender:
        return contender.call("gigabytes")


def measure_times(network: str, rounds: int) -> dict[str, list[float]]:
    contenders = {row: Contender(partial(Step, network, row)) for row in rows_of(network)}
    for contender in contenders.values():
        contender.call("warm_up")
    return take_turns(contenders, "step", rounds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arch", choices=list(NETWORKS), default="resnet")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", choices=["peaks", "times"], help="keep the record's other part")
    args = parser.parse_args()
    record = RECORDS / f"pretraining_memory_{args.arch}.json"
    kept = read_json(record)["measured"] if record.exists() else {}
    peaks = kept.get("peak_gb", {}) if args.only == "times" else {}
    for row in rows_of(args.arch):
        if row not in peaks:
            peaks[row] = measure_peak(args.arch, row)
    times = kept.get("seconds") if args.only == "peaks" else measure_times(args.arch, args.rounds)
    network = NETWORKS[args.arch]
    rows = [
        [
            row,
            f"{peaks[row]:.2f}",
            f"{peaks['SimCLR'] / peaks[row]:.2f}",
            network.papers.get(row, "-"),
            ratios(times[row], times["SimCLR"]) if times and row in times else "-",
        ]
        for row in rows_of(args.arch)
    ]
    headings = [network.title, "Peak GB", "Saving", "The paper's", "Time"]
    measured = {"seconds": times, "peak_gb": peaks}
    save_record(record.stem, headings, rows, measured)


if __name__ == "__main__":
    main()
