"""Progressive ResNet-50, from the paper's appendix: six stages of similar cost and memory."""

import math
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.nn import functional
from torchvision.models.resnet import BasicBlock, Bottleneck

from locodet.backbones.architecture import Architecture
from locodet.backbones.four_maps import (
    STEM,
    convolution_shape,
    count_blocks,
    has_shuffle_units,
    read_stem,
)
from locodet.backbones.resnet import initialised, residual_block
from locodet.backbones.staged import StagedArchitecture, StagedEncoder, scaled


class _Stage(NamedTuple):
    block_type: Any
    inner_channels: int
    groups: int
    side: int  # of its map, for a 224-pixel input


_STAGES = [
    _Stage(BasicBlock, 56, groups=1, side=56),
    _Stage(BasicBlock, 96, groups=1, side=36),
    _Stage(Bottleneck, 144, groups=1, side=24),
    _Stage(Bottleneck, 256, groups=2, side=16),
    _Stage(Bottleneck, 512, groups=16, side=12),
    _Stage(Bottleneck, 1024, groups=128, side=8),
]
_COUNTS = (3,) * len(_STAGES)


@dataclass(frozen=True)
class PResNet(StagedArchitecture):
    """Its maps are res2, res4, res5 and res7, resampled so that anchors and RoIAlign line up."""

    family = "presnet"
    mmdet_type = "PResNet"
    resamples = True

    @property
    def channels(self) -> tuple[int, ...]:
        res2, _, res4, res5, _, res7 = _stage_widths(self.width)
        return res2, res4, res5, res7

    @property
    def stages(self) -> tuple[tuple[str, ...], ...]:
        return STEM, ("layer1",), ("layer2", "layer3"), ("layer4",), ("layer5", "layer6")

    def build_encoder(self) -> StagedEncoder:
        return PResNetEncoder(self)

    @classmethod
    def from_weights(cls, weights: Mapping[str, Tensor]) -> Architecture | None:
        _, stem = read_stem(weights)
        if has_shuffle_units(weights) or count_blocks(weights) != _COUNTS:
            return None
        inner_channels = convolution_shape(weights, "layer6.1.conv1.weight")[0]
        return cls(50, max(1, inner_channels * 64 // _STAGES[-1].inner_channels), stem)


def _stage_widths(width: int) -> list[int]:
    return [scaled(stage.inner_channels, width) * stage.block_type.expansion for stage in _STAGES]


class PResNetEncoder(StagedEncoder):
    def __init__(self, presnet: PResNet) -> None:
        width = presnet.width
        super().__init__(presnet.stem, 7, scaled(32, width), _stage_widths(width), _COUNTS)

    def _new_block(self, stage: int, inputs: int, first: bool, downsample: bool) -> nn.Module:
        block = residual_block(_STAGES[stage].block_type, inputs, self.widths[stage], stride=1)
        groups = _STAGES[stage].groups
        if groups > 1:
            # A stage's first block mixes the groups in its last convolution and its shortcut.
            for name in ("conv1", "conv2") if first else ("conv1", "conv2", "conv3"):
                setattr(block, name, _grouped(getattr(block, name), groups))
        block = initialised(block)
        if not downsample:
            return block
        resize = _Resize(_STAGES[stage].side / _STAGES[stage - 1].side)
        return nn.Sequential(OrderedDict(resize=resize, block=block))


def _grouped(dense: nn.Conv2d, groups: int) -> nn.Conv2d:
    inputs, outputs, (kernel, _) = dense.in_channels, dense.out_channels, dense.kernel_size
    groups = math.gcd(groups, inputs, outputs)  # a narrow variant may have room for fewer
    return nn.Conv2d(inputs, outputs, kernel, padding=kernel // 2, groups=groups, bias=False)


class _Resize(nn.Module):
    """Resizes bilinearly by a ratio, so that any input size works."""

    def __init__(self, ratio: float) -> None:
        super().__init__()
        self.ratio = ratio

    def forward(self, x: Tensor) -> Tensor:
        size = [max(1, round(side * self.ratio)) for side in x.shape[2:]]
        return functional.interpolate(x, size, mode="bilinear", align_corners=False)
