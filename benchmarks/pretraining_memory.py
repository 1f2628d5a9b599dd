"""Peak memory, time and FLOPs of a pretraining step on generated 224-pixel views.

The peak is what the process gains from before the model is built: weights, optimiser state,
gradients, views and activations.
"""

import argparse
from functools import partial
from typing import Any

import torch

from benchmarks.measure import (
    NO_HOARDING,
    Contender,
    Flops,
    peak_gb,
    ratios,
    save_record,
    take_turns,
)
from locodet.common.processes.devices import local_device
from pretrain import Recipe
from pretrain.learner import LocalLearner
from pretrain.state import TrainingState, add_gradients

_ROWS: dict[str, dict[str, Any]] = {
    "SimCLR, nothing recomputed": {"method": "simclr", "recompute_stem": False},
    "SimCLR": {"method": "simclr"},
    "GIM": {"method": "gim"},
    "LoCo": {"method": "loco"},
    "SimCLR, low memory": {"method": "simclr", "low_memory": True},
    "GIM, low memory": {"method": "gim", "low_memory": True},
    "LoCo, low memory": {"method": "loco", "low_memory": True},
}
_TIMED_BATCH = 8  # times need several rounds, which a CPU cannot afford at the full batch
_TARGETS = {"resnet": (1.28, 1.81), "presnet": (2.76, 4.56)}


class Step:
    def __init__(self, recipe: Recipe) -> None:
        self._before, self._recipe = peak_gb("VmRSS"), recipe
        self._state = TrainingState(recipe, {"images": 10**6}, local_device())
        self.step(2)  # creates the optimiser's state

    def step(self, images: int = _TIMED_BATCH) -> None:
        self._state.update(torch.rand(2 * images, 3, 224, 224, device=local_device()))

    def gigabytes(self) -> float:
        self.step(self._recipe.batch_size)
        return peak_gb() - self._before

    def gflop(self) -> float:
        with torch.device("meta"):
            model, views = LocalLearner(self._recipe), torch.rand(2, 3, 224, 224)
        with Flops() as flops:
            add_gradients(model, views)
        return flops.total / 2e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arch", choices=list(_TARGETS), default="resnet")
    parser.add_argument("--batch", type=int, default=64, help="images; each has two views")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    contenders = {
        name: Contender(
            partial(Step, Recipe(arch=args.arch, batch_size=args.batch, **settings)), NO_HOARDING
        )
        for name, settings in _ROWS.items()
    }
    times = take_turns(contenders, "step", args.rounds)
    peaks = {name: contender.call("gigabytes") for name, contender in contenders.items()}
    plain = next(iter(_ROWS))
    rows = [
        [
            name,
            f"{peak:.2f}",
            f"{peaks['SimCLR'] / peak:.2f}",
            ratios(times[name], times[plain]),
            f"{contenders[name].call('gflop'):.1f}",
        ]
        for name, peak in peaks.items()
    ]
    headings = ["", "Peak GB", "Saving", "Time", "GFLOP a view"]
    measured = {"seconds": times, "peak_gb": peaks}
    save_record(f"pretraining_memory_{args.arch}", headings, rows, measured)
    print(f"The first row takes {min(times[plain]):.1f} s for {_TIMED_BATCH} images.")
    print("Targets: savings of {} for LoCo and {} for GIM.".format(*_TARGETS[args.arch]))
    print("LoCo in low memory: at most 1.1 times GIM's. On ResNet-50, LoCo: at most 33.5 GFLOP.")


if __name__ == "__main__":
    main()
