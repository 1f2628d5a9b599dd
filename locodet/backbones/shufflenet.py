"""ShuffleNet v2-50 (Ma et al. 2018), with torchvision's units."""

from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor, nn
from torchvision.models.shufflenetv2 import InvertedResidual

from locodet.backbones.architecture import Architecture
from locodet.backbones.four_maps import STEM, count_blocks, has_shuffle_units, read_stem
from locodet.backbones.staged import StagedArchitecture, StagedEncoder, initialise, scaled

_COUNTS = (3, 4, 6, 3)


@dataclass(frozen=True)
class ShuffleNet(StagedArchitecture):
    """Its last map is that of the final 1x1 convolution."""

    family = "shufflenet"
    mmdet_type = "ShuffleNetV2"

    @property
    def channels(self) -> tuple[int, ...]:
        return (*_stage_widths(self.width)[:3], scaled(2048, self.width))

    @property
    def stages(self) -> tuple[tuple[str, ...], ...]:
        return STEM, ("layer1",), ("layer2",), ("layer3",), ("layer4", "conv5")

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
