"""ShuffleNet v2 (Ma et al. 2018), with torchvision's units.

The pretrainer trains the one with 50 layers. The converter also reads torchvision's smaller ones.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import torchvision
from torch import Tensor, nn
from torchvision.models.shufflenetv2 import InvertedResidual

from locodet.backbones.architecture import Architecture
from locodet.backbones.four_maps import (
    FAST_PATHS,
    STEM,
    FourMaps,
    convolution_shape,
    count_blocks,
    has_shuffle_units,
    read_stem,
)
from locodet.backbones.staged import StagedArchitecture, StagedEncoder, initialise, scaled
from locodet.common.errors import UserError

_COUNTS = (3, 4, 6, 3)
_VARIANTS = {48: "x0_5", 116: "x1_0", 176: "x1_5", 244: "x2_0"}  # by the first stage's channels
_UNITS = 16


@dataclass(frozen=True)
class ShuffleNet(StagedArchitecture):
    """ShuffleNet v2-50. Its last map is that of the final 1x1 convolution."""

    family = "shufflenet"
    mmdet_type = "ShuffleNetV2"
    stages = (STEM, ("layer1",), ("layer2",), ("layer3",), ("layer4", "conv5"))

    @property
    def channels(self) -> tuple[int, ...]:
        return (*_stage_widths(self.width)[:3], scaled(2048, self.width))

    def build_encoder(self) -> StagedEncoder:
        return ShuffleNetEncoder(self)

    @classmethod
    def from_weights(cls, weights: Mapping[str, Tensor]) -> Architecture | None:
        width, _ = read_stem(weights)  # both of its stems have a 3x3 kernel
        if has_shuffle_units(weights) and count_blocks(weights) == _COUNTS:
            return cls(50, width)
        return None


def _stage_widths(width: int) -> list[int]:
    # A unit splits its channels in two.
    return [scaled(channels, width, multiple=2) for channels in (244, 488, 976, 1952)]


class ShuffleNetEncoder(StagedEncoder):
    def __init__(self, shufflenet: ShuffleNet) -> None:
        widths = _stage_widths(shufflenet.width)
        super().__init__(shufflenet.stem, 3, shufflenet.width, widths, _COUNTS)
        self.channels[-1] = shufflenet.channels[-1]
        self.conv5 = nn.Sequential(
            nn.Conv2d(widths[-1], self.channels[-1], kernel_size=1, bias=False),
            nn.BatchNorm2d(self.channels[-1]),
            nn.ReLU(inplace=True),
        ).apply(initialise)

    def _new_block(self, stage: int, inputs: int, first: bool, downsample: bool) -> nn.Module:
        # A stage starts with the two-branch unit, which torchvision builds only at stride 2.
        unit = InvertedResidual(inputs, self.widths[stage], stride=2 if first else 1)
        if not downsample:
            for module in unit.modules():
                if isinstance(module, nn.Conv2d):
                    module.stride = (1, 1)
        return unit.apply(initialise)

    def blocks(self) -> list[list[nn.Module]]:
        blocks = super().blocks()
        blocks[-1][-1] = nn.Sequential(blocks[-1][-1], self.conv5)
        return blocks


@dataclass(frozen=True)
class TorchvisionShuffleNet(Architecture):
    """torchvision's network. It has no stage at stride 4, so its first map is the stem's."""

    depth: int  # the number of units
    width: int  # the channels of its first stage

    family = "shufflenet_v2"
    fast_paths = FAST_PATHS
    stages = (STEM, (), ("layer2",), ("layer3",), ("layer4", "conv5"))

    def __post_init__(self) -> None:
        if self.depth != _UNITS or self.width not in _VARIANTS:
            raise UserError(
                f"There is no {self.family} of depth {self.depth} and width {self.width}."
            )

    @property
    def label(self) -> str:
        return f"shufflenet_v2_{_VARIANTS[self.width]}"

    @property
    def channels(self) -> tuple[int, ...]:
        last = 2048 if _VARIANTS[self.width] == "x2_0" else 1024
        return 24, self.width, 2 * self.width, last

    def build(self) -> nn.Module:
        network = torchvision.models.get_model(self.label)
        parts = dict(zip(STEM, [*network.conv1, network.maxpool], strict=True))
        parts.update(
            layer2=network.stage2, layer3=network.stage3, layer4=network.stage4, conv5=network.conv5
        )
        return FourMaps(parts, ("maxpool", "layer2", "layer3", "conv5"))

    def build_reference(self) -> nn.Module:
        parts = dict(torchvision.models.get_model(self.label).named_children())
        del parts["fc"]
        return FourMaps(parts, ("maxpool", "stage2", "stage3", "conv5"))

    def mmdet_options(self) -> dict[str, str | int]:
        return dict(
            type="TorchvisionShuffleNetV2",
            depth=self.depth,
            base_channels=self.width,
            style="pytorch",
        )

    @classmethod
    def from_weights(cls, weights: Mapping[str, Tensor]) -> Architecture | None:
        if not has_shuffle_units(weights) or count_blocks(weights) != (0, 4, 8, 4):
            return None
        width = 2 * convolution_shape(weights, "layer2.0.branch2.0.weight")[0]
        return cls(_UNITS, width) if width in _VARIANTS else None
