"""From images to batches of augmented views."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from random import Random

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import default_collate
from torchvision.transforms import v2

from locodet.common.errors import UserError
from locodet.data.images.files import ImageList
from pretrain.augmentation import ViewParameters, crop, draw_parameters, finish_batch, finish_one
from pretrain.recipe import Recipe

TO_INPUT = v2.Compose([v2.PILToTensor(), v2.ToDtype(torch.float32, scale=True)])

Key = tuple[int, int]  # an image's index, and the seed of its augmentations

_MOST_TRIES = 30


@dataclass
class Batch:
    """The views of one step: every image's first view, then every second."""

    views: Tensor  # (2N, 3, H, W): bytes if there are parameters left to apply, else floats
    parameters: Sequence[ViewParameters] | None
    unreadable: list[int]

    def pin_memory(self) -> "Batch":
        return Batch(self.views.pin_memory(), self.parameters, self.unreadable)

    def finished(self, device: torch.device) -> Tensor:
        """Move the views to ``device``, and apply any augmentations that are left."""
        views = self.views.to(device, non_blocking=True)
        return views if self.parameters is None else finish_batch(views, self.parameters)


class Batches(torch.utils.data.Dataset):
    """Maps a list of keys to their batch.

    The seed comes with the index, so the views do not depend on the number of workers or
    processes, or on where a run was resumed.
    """

    def __init__(self, images: ImageList, recipe: Recipe) -> None:
        self._images, self._recipe = images, recipe

    def __getitem__(self, keys: list[Key]) -> Batch:
        unreadable: list[int] = []
        first: list[tuple[Image.Image, ViewParameters]] = []
        second: list[tuple[Image.Image, ViewParameters]] = []
        for index, seed in keys:
            random = Random(seed)
            image = self._read(index, random, unreadable)
            for half in (first, second):
                picture = crop(image, self._recipe, random)
                half.append((picture, draw_parameters(self._recipe, random)))
        pictures, parameters = zip(*first, *second, strict=True)
        views = list(torch.from_numpy(np.stack(pictures)).permute(0, 3, 1, 2))
        # Unlike torch.stack, default_collate fails at once when shared memory is full.
        if self._recipe.batched_augmentation:
            return Batch(default_collate(views), parameters, unreadable)
        return Batch(default_collate(list(map(finish_one, views, parameters))), None, unreadable)

    def _read(self, index: int, random: Random, unreadable: list[int]) -> Image.Image:
        """Read an image or, so that every batch is full, a random other one in its place."""
        for _ in range(_MOST_TRIES):
            if (image := self._images.read(index)) is not None:
                return image
            unreadable.append(index)
            index = random.randrange(len(self._images))
        raise UserError(
            f"Too many images cannot be read, {_MOST_TRIES} in a row, such as "
            f"{self._images.path(unreadable[-1])}. Are the files in place on every node?"
        )


def batch_keys(
    count: int, recipe: Recipe, first_step: int, rank: int, processes: int
) -> Iterator[list[Key]]:
    """This process's share of each batch, from ``first_step`` to the end of the run.

    An epoch's incomplete last batch is dropped: it would have fewer negatives.
    """
    steps_per_epoch, share = count // recipe.batch_size, recipe.batch_size // processes
    first_epoch, skipped = divmod(first_step, steps_per_epoch)
    for epoch in range(first_epoch, recipe.epochs):
        generator = np.random.RandomState([recipe.seed, epoch])  # fixed across NumPy versions
        order = generator.permutation(count)
        seeds = generator.randint(2**32, size=count, dtype=np.int64)
        for step in range(skipped if epoch == first_epoch else 0, steps_per_epoch):
            start = step * recipe.batch_size + rank * share
            yield [(int(order[at]), int(seeds[at])) for at in range(start, start + share)]
