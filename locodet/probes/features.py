"""A frozen encoder's pooled features of labelled images."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, default_collate
from torchvision.transforms import v2

from locodet.common.progress import progress_bar, say
from locodet.data.class_folders import ClassFolders
from locodet.data.images.decoding import PixelRange
from locodet.data.images.files import ImageList
from locodet.probes.encoders import FrozenEncoder

_BICUBIC = v2.InterpolationMode.BICUBIC
_TO_FLOATS = v2.Compose([v2.PILToTensor(), v2.ToDtype(torch.float32, scale=True)])


class LabelledImages(torch.utils.data.Dataset):
    """Gives ``(index, image)``. An unreadable image is None, and is left out of its batch."""

    def __init__(
        self, data: ClassFolders, encoder: FrozenEncoder, pixel_range: PixelRange | None
    ) -> None:
        self.images, self.labels = ImageList(data.paths, pixel_range), torch.tensor(data.labels)
        self.unreadable: set[int] = set()
        size = encoder.image_size
        # ImageNet's practice is the central 224 of 256 pixels. Small images are used whole.
        resized = size if encoder.takes_whole_images else round(size * 256 / 224)
        self._centre = v2.Compose([v2.Resize(resized, _BICUBIC), v2.CenterCrop(size), _TO_FLOATS])
        crop = v2.RandomResizedCrop(size, interpolation=_BICUBIC)
        self._augment = v2.Compose([crop, v2.RandomHorizontalFlip(), _TO_FLOATS])

    def __getitem__(self, key: tuple[int, int | None]) -> tuple[int, Tensor | None]:
        index, seed = key
        if (image := self.images.read(index)) is None:
            return index, None
        if seed is None:
            return index, self._centre(image)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return index, self._augment(image)

    def batches(self, keys: Sequence[list[Any]], workers: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Images and labels by batch. A key is an index, and a seed if it is to be augmented."""
        loader = DataLoader(self, batch_sampler=keys, num_workers=workers, collate_fn=_collate)
        for indices, images, unreadable in loader:
            for index in sorted(set(unreadable) - self.unreadable):
                say(f"Warning: cannot read {self.images.path(index)}. It is left out.")
                self.unreadable.add(index)
                self.images.require_few_unreadable(self.unreadable)
            if indices:
                yield images, self.labels[indices]

    def random_batches(self, count: int, workers: int) -> Iterator[Tensor]:
        """Up to ``count`` batches of a fixed random sample, without augmentation."""
        order = torch.randperm(len(self.labels), generator=torch.Generator().manual_seed(0))
        parts = order.tensor_split(max(1, len(order) // 64))[:count]
        keys = [[(index, None) for index in part.tolist()] for part in parts]
        return (images for images, _ in self.batches(keys, workers))

    def all_features(
        self, encoder: FrozenEncoder, workers: int, label: str
    ) -> tuple[Tensor, Tensor]:
        """The features and labels of every readable image, without augmentation, on the CPU."""
        keys = [(index, None) for index in range(len(self.images))]
        batches = [keys[start : start + 256] for start in range(0, len(keys), 256)]
        features, labels = torch.empty(len(keys), encoder.dimension), torch.empty_like(self.labels)
        filled = 0
        with progress_bar(label, len(batches)) as bar:
            for images, some_labels in self.batches(batches, workers):
                end = filled + len(some_labels)
                features[filled:end], labels[filled:end], filled = encoder(images), some_labels, end
                bar.update()
        return features[:filled], labels[:filled]


def _collate(items: list[tuple[int, Tensor | None]]) -> tuple[list[int], Tensor, list[int]]:
    images = {index: image for index, image in items if image is not None}
    stacked = default_collate(list(images.values())) if images else torch.empty(0)
    return list(images), stacked, [index for index, image in items if image is None]
