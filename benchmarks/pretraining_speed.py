"""Images a second from files to optimiser step with the recipe simclr_cifar, beside lightly's.

Needs ``pip install lightly``. Its side has our encoder, and its own data set, transform, head,
loss and LARS.
"""

import argparse
import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch

import pretrain
from benchmarks.measure import Contender, Flops, ratios, save_record, spread, take_turns
from locodet.common.processes.devices import local_device
from locodet.common.processes.memory import HUGE_PAGES
from locodet.data.images.files import ImageList, find_images
from pretrain.recipe import architecture_of
from pretrain.state import TrainingState
from pretrain.trainer import load_batches

_STEPS = 20  # in a turn


class _Training:
    steps: Iterator[None]

    def turn(self) -> None:
        for _ in range(_STEPS):
            next(self.steps)

    def gflop(self) -> float:
        with Flops() as flops:
            next(self.steps)
        return flops.total / 1e9


class Ours(_Training):
    def __init__(self, recipe: pretrain.Recipe, data: Path) -> None:
        self.steps = self._train(recipe, ImageList(find_images(data)), local_device())

    def _train(
        self, recipe: pretrain.Recipe, images: ImageList, device: torch.device
    ) -> Iterator[None]:
        state = TrainingState(recipe, {"images": len(images)}, device)
        for batch in load_batches(state, images, device):
            state.update(batch.finished(device) if batch else None)
            state.report()
            yield


class Lightly(_Training):
    def __init__(self, recipe: pretrain.Recipe, data: Path) -> None:
        self.steps = self._train(recipe, data, local_device())

    def _train(self, recipe: pretrain.Recipe, data: Path, device: torch.device) -> Iterator[None]:
        from lightly.data import LightlyDataset
        from lightly.loss import NTXentLoss
        from lightly.models.modules import SimCLRProjectionHead
        from lightly.transforms import SimCLRTransform
        from lightly.utils.lars import LARS

        transform = SimCLRTransform(
            input_size=recipe.image_size,
            cj_strength=recipe.jitter_strength,
            min_scale=recipe.min_crop_area,
            gaussian_blur=recipe.blur_probability,
            normalize=None,
        )
        loader = torch.utils.data.DataLoader(
            LightlyDataset(str(data), transform=transform),
            batch_size=recipe.batch_size,
            shuffle=True,
            drop_last=True,
            num_workers=recipe.workers,
            persistent_workers=recipe.workers > 0,
        )
        encoder = architecture_of(recipe).build_encoder().to(device)
        width = encoder.channels[-1]
        head = SimCLRProjectionHead(width, width, recipe.projection_dim).to(device)
        criterion = NTXentLoss(recipe.temperature)
        weights = [*encoder.parameters(), *head.parameters()]
        optimizer = LARS(weights, 0.1, momentum=0.9, weight_decay=recipe.weight_decay)
        for views, *_ in itertools.chain.from_iterable(itertools.repeat(loader)):
            loss = criterion(*(head(encoder(view.to(device))[-1].mean((2, 3))) for view in views))
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            loss.item()
            yield


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="CIFAR's training images, in class folders")
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    settings: dict[str, tuple[Any, dict[str, Any], str]] = {
        "lightly": (Lightly, {}, "0"),
        "lightly, two loader processes": (Lightly, {"workers": 2}, "0"),
        "locodet, paths for any device": (Ours, {"channels_last": False}, "0"),
        "and those for a CPU": (Ours, {}, "1"),
    }
    contenders = {
        name: Contender(
            partial(
                kind, pretrain.load_recipe("simclr_cifar", {"epochs": 100, **changes}), args.data
            ),
            {HUGE_PAGES: huge, "LIGHTLY_DID_VERSION_CHECK": "True"},  # else it calls its server
        )
        for name, (kind, changes, huge) in settings.items()
    }
    work = {name: contender.call("gflop") for name, contender in contenders.items()}
    times = take_turns(contenders, "turn", args.rounds)
    peer = min(list(times)[:2], key=lambda name: sum(times[name]))
    images = _STEPS * pretrain.load_recipe("simclr_cifar").batch_size
    rows = [
        [name, spread([images / t for t in own]), ratios(times[peer], own), f"{work[name]:.1f}"]
        for name, own in times.items()
    ]
    headings = ["", "Images a second", "Speed", "GFLOP a step"]
    save_record("pretraining_speed", headings, rows, {"seconds": times})
    print("Target: 1.3 times the speed of lightly's faster setting.")


if __name__ == "__main__":
    main()
