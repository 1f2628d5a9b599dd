"""One feature for each patch of 16x16 pixels, from any frozen backbone."""

import math
from collections.abc import Callable

import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional
from torchvision.transforms.functional import pil_to_tensor

from locodet.backbones.file import BackboneFile
from locodet.backbones.frozen import FrozenBackbone, padded
from locodet.backbones.store import Encode, FeatureStore, why_not_stored
from locodet.common.errors import RunError, first_few
from locodet.common.progress import say

STRIDE = 16

_LONGEST_SIDE = 4  # times the short side that was asked for


class PatchFeatures:
    """A ViT's one map, or the last two stages of another network, joined at stride 16."""

    def __init__(
        self, backbone: BackboneFile, device: torch.device, before_each: Callable[[], None]
    ) -> None:
        self._file, self.device, self._before_each = backbone, device, before_each
        self._backbone = FrozenBackbone(backbone).to(device)
        levels = zip(self._backbone.channels, self._backbone.strides, strict=True)
        used = [(channels, stride) for channels, stride in levels if stride >= STRIDE]
        self.channels = sum(channels for channels, _ in used)
        self._strides = [stride for _, stride in used]
        self._multiple = math.lcm(backbone.architecture.pad_multiple, *self._strides)
        self._encode: Encode = self._coarse_maps
        self.warnings: list[str] = []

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
        self._encode = FeatureStore(self._coarse_maps, network, label, settings, self._warn)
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

    def require_unchanged(self, when: str) -> None:
        """The guard: raise unless every tensor of the backbone equals the file's."""
        found, expected = self._backbone.network.state_dict(), self._file.state_dict
        if wrong := [key for key in expected if not torch.equal(found[key].cpu(), expected[key])]:
            raise RunError(
                f"{when}, {len(wrong)} backbone tensors differ from the backbone file: "
                f"{first_few(wrong)}. No result was written."
            )

    def _coarse_maps(self, inputs: Tensor) -> tuple[Tensor, ...]:
        maps = tuple(self._backbone.network(inputs))
        self._backbone.architecture.check_maps(inputs, maps)
        return maps[-len(self._strides) :]

    def _warn(self, cause: str) -> None:
        self.warnings.append(f"The store gave way to the plain path: {cause}.")
        say(f"Warning: {self.warnings[-1]}")


def scaled_size(photo: Image.Image, short_side: float) -> tuple[int, int]:
    """The width and height with that short side, unless the image is very long."""
    scale = short_side * min(1 / min(photo.size), _LONGEST_SIDE / max(photo.size))
    return max(1, round(scale * photo.width)), max(1, round(scale * photo.height))


def as_input(photo: Image.Image, size: tuple[int, int]) -> Tensor:
    """(3, H, W) from 0 to 1, resized to a width and height."""
    return pil_to_tensor(photo.resize(size, Image.Resampling.BILINEAR)) / 255
