"""The probe's model: a frozen backbone's feature for each 16x16 patch, and the head on it."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional
from torchvision.transforms.functional import pil_to_tensor

from locodet.backbones.frozen import FrozenBackbone, padded
from locodet.backbones.store import Encode, FeatureStore, why_not_stored
from locodet.segmentation.protocols import Linear, Quick

STRIDE = 16

LONGEST_SIDE = 4  # times the short side that was asked for


class PatchFeatures:
    """A backbone's maps from the stride ``finest`` on. A call joins them at stride 16."""

    def __init__(
        self,
        backbone: FrozenBackbone,
        warn: Callable[[str], None],
        before_each: Callable[[], None] = lambda: None,
        finest: int = STRIDE,
    ) -> None:
        self._backbone, self._warn, self._before_each = backbone, warn, before_each
        self._finest, self.device = finest, backbone.mean.device
        levels = zip(self._backbone.channels, self._backbone.strides, strict=True)
        used = [(channels, stride) for channels, stride in levels if stride >= finest]
        self.widths = [channels for channels, _ in used]
        self.channels = sum(self.widths)
        self.strides = [stride for _, stride in used]
        self._multiple = math.lcm(self._backbone.architecture.pad_multiple, *self.strides)
        self._encode: Encode = self._coarse_maps

    @property
    def mean_colour(self) -> Tensor:
        """(3, 1, 1): the RGB colour that the backbone sees as zero, for padding."""
        colour = self._backbone.mean.cpu() / 255
        return colour.flip(0) if self._backbone.meta["channel_order"] == "bgr" else colour

    def use_store(self, pixels: float) -> FeatureStore | str:
        """Take the features from the store from now on, and return it. Otherwise, say why not."""
        architecture = self._backbone.architecture
        if reason := why_not_stored(architecture, self.device, pixels, finest=self._finest):
            return reason
        label = f"{self._backbone.meta['method']} {architecture.label}, for segmentation"
        settings = [architecture.as_meta(), f"from stride {self._finest}"]
        network = self._backbone.network
        self._encode = FeatureStore(
            self._coarse_maps, network, label, settings, self._note_fallback
        )
        return self._encode

    @torch.no_grad()
    def maps(self, images: Tensor) -> Sequence[Tensor]:
        """The maps of (N, 3, H, W) in [0, 1], padded below and to the right."""
        self._before_each()
        return self._encode(padded(self._backbone.prepare(images.to(self.device)), self._multiple))

    def __call__(self, images: Tensor) -> Tensor:
        """From (N, 3, H, W) in [0, 1] to (N, channels, H / 16, W / 16), rounded up."""
        rows, columns = ((side + STRIDE - 1) // STRIDE for side in images.shape[2:])
        joined = []
        for level, stride in zip(self.maps(images), self.strides, strict=True):
            if stride > STRIDE:
                level = functional.interpolate(level, scale_factor=stride / STRIDE, mode="bilinear")
            joined.append(level[:, :, :rows, :columns])
        return torch.cat(joined, dim=1)

    def _coarse_maps(self, inputs: Tensor) -> tuple[Tensor, ...]:
        maps = tuple(self._backbone.network(inputs))
        self._backbone.architecture.check_maps(inputs, maps)
        return maps[-len(self.strides) :]

    def _note_fallback(self, cause: str) -> None:
        self._warn(f"The store gave way to the plain path: {cause}.")


def scaled_size(photo: Image.Image, short_side: float) -> tuple[int, int]:
    """The width and height with that short side, unless the image is very long."""
    scale = short_side * min(1 / min(photo.size), LONGEST_SIDE / max(photo.size))
    return max(1, round(scale * photo.width)), max(1, round(scale * photo.height))


def as_input(photo: Image.Image, size: tuple[int, int]) -> Tensor:
    """(3, H, W) from 0 to 1, resized to a width and height."""
    return pil_to_tensor(photo.resize(size, Image.Resampling.BILINEAR)) / 255


def build_head(channels: int, classes: int, seed: int) -> nn.Sequential:
    """From (N, channels, H, W) features to (N, classes, H, W) logits."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        classifier = nn.Conv2d(channels, classes, kernel_size=1)
        nn.init.normal_(classifier.weight, std=0.01)
    if classifier.bias is not None:
        nn.init.zeros_(classifier.bias)
    return nn.Sequential(OrderedDict(norm=nn.BatchNorm2d(channels), classifier=classifier))


def build_optimizer(
    parameters: Iterable[Tensor], settings: Linear | Quick
) -> torch.optim.Optimizer:
    return torch.optim.AdamW(parameters, settings.learning_rate, weight_decay=settings.weight_decay)


def set_learning_rate(
    optimizer: torch.optim.Optimizer, settings: Linear | Quick, step: int
) -> None:
    """A linear warm-up, then a cosine down to zero. ``step`` counts from 0."""
    if step < settings.warmup_steps:
        share = (step + 1) / settings.warmup_steps
    else:
        progress = (step - settings.warmup_steps) / (settings.steps - settings.warmup_steps)
        share = (1 + math.cos(math.pi * progress)) / 2
    for group in optimizer.param_groups:
        group["lr"] = share * settings.learning_rate


def state_of(head: nn.Module, optimizer: torch.optim.Optimizer) -> dict[str, object]:
    return {"head": head.state_dict(), "optimizer": optimizer.state_dict()}


def to_pixels(logits: Tensor, height: int, width: int) -> Tensor:
    """Interpolate the logits of patches to the pixels of their image."""
    whole = functional.interpolate(logits, scale_factor=STRIDE, mode="bilinear")
    return whole[:, :, :height, :width]


def resized_labels(labels: np.ndarray, size: tuple[int, int]) -> Tensor:
    """A map at a width and height, by the pixel under each new pixel's centre."""
    picture = Image.fromarray(labels.astype(np.int32)).resize(size, Image.Resampling.NEAREST)
    return torch.from_numpy(np.array(picture)).long()
