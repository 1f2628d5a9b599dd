"""One feature for each patch of 16x16 pixels, from any frozen backbone."""

import math
from collections.abc import Callable

import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional
from torchvision.transforms.functional import pil_to_tensor

from locodet.backbones.frozen import padded
from locodet.backbones.store import Encode, FeatureStore, why_not_stored
from locodet.common.processes.devices import select_device
from locodet.runs.trial import Trial

STRIDE = 16

_LONGEST_SIDE = 4  # times the short side that was asked for


class PatchFeatures:
    """A ViT's one map, or the last two stages of another network, joined at stride 16."""

    def __init__(self, trial: Trial, before_each: Callable[[], None]) -> None:
        self._file, self.device, self._before_each = trial.backbone, select_device(), before_each
        self._backbone, self._warn = trial.frozen_backbone(self.device), trial.warn
        levels = zip(self._backbone.channels, self._backbone.strides, strict=True)
        used = [(channels, stride) for channels, stride in levels if stride >= STRIDE]
        self.channels = sum(channels for channels, _ in used)
        self._strides = [stride for _, stride in used]
        self._multiple = math.lcm(self._file.architecture.pad_multiple, *self._strides)
        self._encode: Encode = self._coarse_maps

    @property
    def mean_colour(self) -> Tensor:
        """(3, 1, 1): the RGB colour that the backbone sees as zero, for padding."""
        colour = self._backbone.mean.cpu() / 255
        return colour.flip(0) if self._file.meta.channel_order == "bgr" else colour

    def use_store(self, pixels: float) -> FeatureStore | str:
        """Take the features from the store from now on, and return it. Otherwise, say why not."""
        architecture = self._file.architecture
        if reason := why_not_stored(architecture, self.device, pixels, finest=STRIDE):
            return reason
        label = f"{self._file.meta.method} {architecture.label}, for segmentation"
        settings = [architecture.as_meta(), f"from stride {STRIDE}"]
        network = self._backbone.network
        self._encode = FeatureStore(
            self._coarse_maps, network, label, settings, self._note_fallback
        )
        return self._encode

    @torch.no_grad()
    def __call__(self, images: Tensor) -> Tensor:
        """From (N, 3, H, W) in [0, 1] to (N, channels, H / 16, W / 16), rounded up."""
        self._before_each()
        inputs = padded(self._backbone.prepare(images.to(self.device)), self._multiple)
        rows, columns = (math.ceil(side / STRIDE) for side in images.shape[2:])
        joined = []
        for level, stride in zip(self._encode(inputs), self._strides, strict=True):
            if stride > STRIDE:
                level = functional.interpolate(level, scale_factor=stride / STRIDE, mode="bilinear")
            joined.append(level[:, :, :rows, :columns])
        return torch.cat(joined, dim=1)

    def _coarse_maps(self, inputs: Tensor) -> tuple[Tensor, ...]:
        maps = tuple(self._backbone.network(inputs))
        self._backbone.architecture.check_maps(inputs, maps)
        return maps[-len(self._strides) :]

    def _note_fallback(self, cause: str) -> None:
        self._warn(f"The store gave way to the plain path: {cause}.")


def scaled_size(photo: Image.Image, short_side: float) -> tuple[int, int]:
    """The width and height with that short side, unless the image is very long."""
    scale = short_side * min(1 / min(photo.size), _LONGEST_SIDE / max(photo.size))
    return max(1, round(scale * photo.width)), max(1, round(scale * photo.height))


def as_input(photo: Image.Image, size: tuple[int, int]) -> Tensor:
    """(3, H, W) from 0 to 1, resized to a width and height."""
    return pil_to_tensor(photo.resize(size, Image.Resampling.BILINEAR)) / 255
