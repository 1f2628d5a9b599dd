"""The training crops of the protocol ``linear``. Each follows from the seed and its number."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from locodet.common.processes.distributed import processes, rank
from locodet.data.images.decoding import PixelRange, read_rgb
from locodet.data.label_maps import IGNORED, MappedImages
from locodet.segmentation.features import as_input, scaled_size
from locodet.segmentation.head import resized_labels
from locodet.segmentation.protocols import Linear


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
