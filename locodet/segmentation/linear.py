"""The protocol ``linear``: train the head on random crops, on any number of processes.

Crops and dropout follow from the seed and the step. So a checkpoint needs no random state, and the
number of processes changes only the rounding.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader

from locodet.common.processes.distributed import (
    average_gradients,
    on_first,
    processes,
    rank,
    sum_over_processes,
)
from locodet.common.processes.sync_norm import synchronise_norms
from locodet.common.progress import say
from locodet.data.images.decoding import PixelRange, read_rgb
from locodet.data.label_maps import IGNORED, MappedImages
from locodet.runs.trial import Trial, require_finite_loss
from locodet.segmentation.features import (
    PatchFeatures,
    as_input,
    build_optimizer,
    resized_labels,
    scaled_size,
    set_learning_rate,
    state_of,
    to_pixels,
)
from locodet.segmentation.protocols import Linear


def train_linear(
    trial: Trial, settings: Linear, features: PatchFeatures, data: MappedImages, head: nn.Sequential
) -> None:
    """Train from the last checkpoint, if there is one."""
    if processes() > 1:
        synchronise_norms(head)
    optimizer, losses = build_optimizer(head.parameters(), settings), []
    if trial.resumed:
        saved = trial.load()
        head.load_state_dict(saved["head"])
        optimizer.load_state_dict(saved["optimizer"])
        losses = saved["losses"]
    if settings.warmup_steps > settings.steps and rank() == 0:
        say(f"Warning: the run's {settings.steps} steps end inside its warm-up.")

    crops = Crops(data, settings, trial.seed, features.mean_colour, trial.reading.pixel_range)
    batches = own_batches(settings, len(losses))
    loader = DataLoader(crops, batch_sampler=batches, num_workers=settings.workers)
    head.train()
    with trial.progress_bar(settings.steps, len(losses)) as bar:
        for step, (images, labels) in enumerate(loader, start=len(losses)):
            kept = _dropout_mask(settings, trial.seed, step, features.channels)
            logits = head(features(images) * kept.to(features.device))
            loss = _own_loss(logits, labels.to(features.device))
            losses.append(sum_over_processes(loss.detach()).item() / processes())
            require_finite_loss(losses[-1], step)
            set_learning_rate(optimizer, settings, step)
            optimizer.zero_grad()
            loss.backward()
            average_gradients(head.parameters())
            optimizer.step()
            if len(losses) % settings.save_interval == 0 or len(losses) == settings.steps:
                on_first(lambda: trial.save(losses, state_of(head, optimizer)))
            bar.set_postfix(loss=losses[-1], refresh=False)
            bar.update()


def _dropout_mask(settings: Linear, seed: int, step: int, channels: int) -> Tensor:
    """(own images, channels, 1, 1): drops whole channels, and scales up the others."""
    draws = np.random.default_rng([seed, 2, step]).random((settings.batch_size, channels))
    kept = torch.from_numpy(draws[own_rows(settings.batch_size)] >= settings.dropout)
    return kept[:, :, None, None] / (1 - settings.dropout)


def _own_loss(logits: Tensor, labels: Tensor) -> Tensor:
    """Averaged over the processes, this is the mean cross-entropy of all the batch's pixels."""
    pixels = to_pixels(logits, *labels.shape[1:])
    total = functional.cross_entropy(pixels, labels, ignore_index=IGNORED, reduction="sum")
    scored = sum_over_processes((labels != IGNORED).sum())
    return processes() * total / scored.clamp(min=1)


class Crops(torch.utils.data.Dataset):
    """Gives the image and the labels of the n-th crop of a run. Each epoch has its own order."""

    def __init__(
        self,
        data: MappedImages,
        settings: Linear,
        seed: int,
        padding: Tensor,
        pixel_range: PixelRange | None,
    ) -> None:
        self._data, self._settings, self._seed = data, settings, seed
        self._padding, self._pixel_range = padding, pixel_range
        self._epoch, self._order = -1, np.empty(0, int)

    def __getitem__(self, number: int) -> tuple[Tensor, Tensor]:
        settings, index = self._settings, self._image_of(number)
        chance = np.random.default_rng([self._seed, 1, number])
        photo = read_rgb(self._data.images[index], self._pixel_range)
        scale = chance.uniform(settings.min_scale, settings.max_scale)
        size = scaled_size(photo, scale * settings.short_side)
        image, labels = as_input(photo, size), resized_labels(self._data.read_labels(index), size)
        if chance.random() < 0.5:
            image, labels = image.flip(-1), labels.flip(-1)

        side = settings.crop
        left, top = (int(chance.integers(max(0, length - side) + 1)) for length in size)
        width, height = (min(side, length) for length in size)
        image_crop = self._padding.repeat(1, side, side)
        label_crop = torch.full((side, side), IGNORED)
        image_crop[:, :height, :width] = image[:, top : top + height, left : left + width]
        label_crop[:height, :width] = labels[top : top + height, left : left + width]
        return image_crop, label_crop

    def _image_of(self, number: int) -> int:
        epoch, position = divmod(number, len(self._data.images))
        if epoch != self._epoch:
            chance = np.random.default_rng([self._seed, 0, epoch])
            self._epoch, self._order = epoch, chance.permutation(len(self._data.images))
        return int(self._order[position])


def own_rows(batch_size: int) -> range:
    """This process's part of a batch."""
    each = batch_size // processes()
    return range(rank() * each, (rank() + 1) * each)


def own_batches(settings: Linear, first_step: int) -> Iterator[list[int]]:
    """The numbers of this process's crops, for each remaining step."""
    for step in range(first_step, settings.steps):
        yield [step * settings.batch_size + row for row in own_rows(settings.batch_size)]
