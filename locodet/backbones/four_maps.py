"""What the convolutional families share: a stem, and stages named ``layer1``, ``layer2``, ..."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence

from torch import Tensor, nn
from torch.nn import functional

from locodet.backbones.architecture import FPN_STRIDES
from locodet.common.errors import UserError

STEM = ("conv1", "bn1", "relu", "maxpool")
FAST_PATHS = ("fold_norms", "channels_last")


class FourMaps(nn.Module):
    """Runs ``parts`` in order, and returns the outputs of the four that ``outputs`` names.

    With ``resample``, those are brought to the FPN's strides.
    """

    def __init__(
        self,
        parts: Mapping[str, nn.Module],
        outputs: Sequence[str],
        stem: str = "imagenet",
        resample: bool = False,
    ) -> None:
        super().__init__()
        for name, part in parts.items():
            self.add_module(name, part)
        self.outputs, self.stem, self.resample = outputs, stem, resample

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        x = shrink_for_cifar_stem(images) if self.stem == "cifar" else images
        maps: list[Tensor] = []
        for name, part in self.named_children():
            x = part(x)
            if name in self.outputs:
                maps.append(self._on_grid(x, images, FPN_STRIDES[len(maps)]))
        return tuple(maps)

    def _on_grid(self, features: Tensor, images: Tensor, stride: int) -> Tensor:
        if not self.resample:
            return features
        size = [math.ceil(side / stride) for side in images.shape[2:]]
        return functional.interpolate(features, size, mode="bilinear", align_corners=False)


def shrink_for_cifar_stem(images: Tensor) -> Tensor:
    """Average the images down to a quarter of their size.

    That stem keeps the resolution, so shrinking its input gives the usual strides and cost.
    """
    return functional.avg_pool2d(images, 4, ceil_mode=True)


def convolution_shape(weights: Mapping[str, Tensor], key: str) -> tuple[int, ...]:
    if key not in weights or weights[key].ndim != 4 or not weights[key].numel():
        raise UserError(f"the convolution {key} is missing")
    return tuple(weights[key].shape)


def read_stem(weights: Mapping[str, Tensor]) -> tuple[int, str]:
    """The first convolution's number of channels, and the stem that its kernel suggests."""
    width, colours, kernel, _ = convolution_shape(weights, "conv1.weight")
    if colours != 3:
        raise UserError(f"its input has {colours} channels, not 3")
    return width, "cifar" if kernel == 3 else "imagenet"


def count_blocks(weights: Mapping[str, Tensor]) -> tuple[int, ...]:
    """The number of blocks in ``layer1``, ``layer2`` and so on, for at least four stages."""
    blocks = {match.groups() for key in weights if (match := re.match(r"layer(\d)\.(\d+)\.", key))}
    by_layer = Counter(int(layer) for layer, _ in blocks)
    return tuple(by_layer[layer] for layer in range(1, max([4, *by_layer]) + 1))


def has_shuffle_units(weights: Mapping[str, Tensor]) -> bool:
    return any(".branch2." in key for key in weights)
