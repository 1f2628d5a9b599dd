"""A frozen encoder's pooled features of labelled images."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.optim.swa_utils import update_bn
from torch.utils.data import DataLoader, default_collate
from torchvision.transforms import v2

from locodet.backbones.staged import switch_on_residuals
from locodet.common.distributed import local_device
from locodet.common.images import ImageList
from locodet.common.progress import progress_bar, say
from locodet.probes.labelled import Labelled
from pretrain.checkpoint import Checkpoint
from pretrain.recipe import Recipe, architecture_of, method_label
from pretrain.views import TO_INPUT

_BICUBIC = v2.InterpolationMode.BICUBIC


class FrozenEncoder:
    """A checkpoint's encoder or, if ``untrained``, the same network with random weights."""

    def __init__(self, path: Path, untrained: bool = False) -> None:
        saved = Checkpoint.read(path)
        self.recipe = recipe = Recipe(**saved.recipe)
        self.arch = architecture_of(recipe).label
        self.method, self.epochs = (
            ("random", 0) if untrained else (method_label(recipe), saved.epoch)
        )
        self.pretraining_data = saved.data
        self.device = local_device()
        torch.manual_seed(recipe.seed)
        network = architecture_of(recipe).build_encoder()
        if untrained:
            switch_on_residuals(network)
        else:
            saved.warn_if_unfinished(path)
            network.load_state_dict(saved.encoder)
        self.dimension = network.channels[-1]
        self._network = network.to(self.device).eval().requires_grad_(False)

    def estimate_norm_statistics(self, batches: Iterable[Tensor]) -> None:
        """Set an untrained network's BN statistics, so that its features keep a usable size."""
        update_bn(batches, self._network, self.device)

    def __call__(self, images: Tensor) -> Tensor:
        """(N, dimension): the last stage's output, averaged over positions."""
        return self._network(images.to(self.device))[-1].mean((2, 3))


class LabelledImages(torch.utils.data.Dataset):
    """Gives ``(index, image)``. An unreadable image is None, and is left out of its batch."""

    def __init__(self, data: Labelled, recipe: Recipe) -> None:
        self.images, self.labels = ImageList(data.paths), torch.tensor(data.labels)
        self.unreadable: set[int] = set()
        size = recipe.image_size
        # ImageNet's practice is the central 224 of 256 pixels. Small images are used whole.
        resized = size if recipe.stem == "cifar" else round(size * 256 / 224)
        self._centre = v2.Compose([v2.Resize(resized, _BICUBIC), v2.CenterCrop(size), TO_INPUT])
        crop = v2.RandomResizedCrop(size, interpolation=_BICUBIC)
        self._augment = v2.Compose([crop, v2.RandomHorizontalFlip(), TO_INPUT])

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
