"""From images to batches of augmented views."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate
from torchvision.transforms import v2

from pretrain._errors import UserError
from pretrain._images import ImageList
from pretrain._recipe import Recipe

# Views are RGB in [0, 1]. On the 0 to 255 scale that detectors use, that is:
INPUT = {"mean": [0.0, 0.0, 0.0], "std": [255.0, 255.0, 255.0], "channel_order": "rgb"}
TO_INPUT = v2.Compose([v2.PILToTensor(), v2.ToDtype(torch.float32, scale=True)])

Key = tuple[int, int]  # an image's index, and the seed of its augmentations

_MOST_TRIES = 30


def _augmentation(recipe: Recipe) -> v2.Compose:
    """SimCLR's sequence: crop, flip, colour jitter, grey, blur."""
    strength = recipe.jitter_strength
    jitter = v2.ColorJitter(0.8 * strength, 0.8 * strength, 0.8 * strength, 0.2 * strength)
    blur = v2.GaussianBlur(recipe.image_size // 20 * 2 + 1, sigma=(0.1, 2.0))
    return v2.Compose(
        [
            v2.RandomResizedCrop(
                recipe.image_size,
                scale=(recipe.min_crop_area, recipe.max_crop_area),
                interpolation=v2.InterpolationMode.BICUBIC,
            ),
            v2.RandomHorizontalFlip(),
            v2.RandomApply([jitter], p=0.8),
            v2.RandomGrayscale(p=0.2),
            TO_INPUT,
            v2.RandomApply([blur], p=recipe.blur_probability),
        ]
    )


class ViewPairs(torch.utils.data.Dataset):
    """Maps a key to two views of its image, as (2, 3, H, W), and the images found unreadable.

    The seed comes with the index, so the views do not depend on the number of workers or
    processes, or on where a run was resumed.
    """

    def __init__(self, images: ImageList, recipe: Recipe) -> None:
        self._images = images
        self._augment = _augmentation(recipe)

    def __getitem__(self, key: Key) -> tuple[Tensor, list[int]]:
        index, seed = key
        unreadable: list[int] = []
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            # Another image stands in for an unreadable one, so that every batch is full.
            while (image := self._images.read(index)) is None:
                unreadable.append(index)
                if len(unreadable) == _MOST_TRIES:
                    raise UserError(
                        f"Too many images cannot be read, {_MOST_TRIES} in a row, such as "
                        f"{self._images.path(index)}. Are the files in place on every node?"
                    )
                index = int(torch.randint(len(self._images), ()))
            return torch.stack([self._augment(image), self._augment(image)]), unreadable


def collate(items: list[tuple[Tensor, list[int]]]) -> tuple[Tensor, list[int]]:
    """(2N, 3, H, W): every first view, then every second."""
    # Unlike torch.stack, this fails at once when shared memory is full, and does not hang.
    views = default_collate([pair[view] for view in (0, 1) for pair, _ in items])
    return views, [index for _, unreadable in items for index in unreadable]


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
