"""ResNet, wide ResNet, ResNeXt and Progressive ResNet, with torchvision's blocks and key names."""

import math
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torchvision
from torch import Tensor, nn
from torch.nn import functional
from torchvision.models.resnet import BasicBlock, Bottleneck

from locodet.backbones.architecture import Architecture
from locodet.backbones.four_maps import (
    STEM,
    FourMaps,
    convolution_shape,
    count_blocks,
    has_shuffle_units,
    read_stem,
)
from locodet.backbones.staged import StagedArchitecture, StagedEncoder, initialise, scaled
from locodet.common.errors import UserError

# By depth: the kind of block, and the number of blocks in each stage.
_BLOCKS: dict[int, tuple[Any, tuple[int, ...]]] = {
    18: (BasicBlock, (2, 2, 2, 2)),
    34: (BasicBlock, (3, 4, 6, 3)),
    50: (Bottleneck, (3, 4, 6, 3)),
    101: (Bottleneck, (3, 4, 23, 3)),
    152: (Bottleneck, (3, 8, 36, 3)),
}
_LAYERS = ("layer1", "layer2", "layer3", "layer4")


@dataclass(frozen=True)
class ResNet(StagedArchitecture):
    """In a detector, this is mmdet's own ResNet or ResNeXt wherever those can express it."""

    groups: int = 1
    width_per_group: int = 64
    stride_on: str = "3x3"  # the convolution of a bottleneck that strides; "1x1" in Caffe's style

    family = "resnet"
    depths = tuple(_BLOCKS)
    mmdet_type = "ResNet"
    stages = (STEM, ("layer1",), ("layer2",), ("layer3",), ("layer4",))

    @property
    def label(self) -> str:
        label = super().label
        if self.groups > 1:
            label = f"{label.replace('resnet', 'resnext')}_{self.groups}x{self.width_per_group}d"
        elif self.width_per_group != 64:
            label = f"wide_{label}_2"
        if self.stride_on == "1x1":
            label += "-caffe"
        return label

    @property
    def channels(self) -> tuple[int, ...]:
        block_type, _ = _BLOCKS[self.depth]
        return tuple(self.width * 2**stage * block_type.expansion for stage in range(4))

    def build_encoder(self) -> StagedEncoder:
        return ResNetEncoder(self)

    def build_reference(self) -> nn.Module:
        """Build torchvision's network, where it has one of this width and stem."""
        if (self.width, self.stem) != (64, "imagenet"):
            return self.build()
        network = torchvision.models.ResNet(
            *_BLOCKS[self.depth], groups=self.groups, width_per_group=self.width_per_group
        )
        if self.stride_on == "1x1":
            for layer in (network.layer2, network.layer3, network.layer4):
                _stride_on_1x1(layer[0])
        return FourMaps({name: getattr(network, name) for name in (*STEM, *_LAYERS)}, _LAYERS)

    def mmdet_options(self) -> dict[str, str | int]:
        options = super().mmdet_options()
        if self.stride_on == "1x1":
            options["style"] = "caffe"
        if self.groups > 1:
            options.update(type="ResNeXt", groups=self.groups, base_width=self.width_per_group)
        elif self.width_per_group != 64:
            options["type"] = "WideResNet"
        elif self.stem == "cifar":
            options["type"] = "CifarResNet"
            del options["stem"]
        return options

    @classmethod
    def from_weights(cls, weights: Mapping[str, Tensor]) -> Architecture | None:
        width, stem = read_stem(weights)
        block_type = Bottleneck if any(".conv3." in key for key in weights) else BasicBlock
        depths = {blocks: depth for depth, blocks in _BLOCKS.items()}
        depth = depths.get((block_type, count_blocks(weights)))
        if depth is None or has_shuffle_units(weights):
            return None
        inner, per_group, *_ = convolution_shape(weights, "layer1.0.conv2.weight")
        if inner == per_group == width:
            return cls(depth, width, stem)
        is_standard = (block_type, width, stem) == (Bottleneck, 64, "imagenet")
        is_wide = inner == per_group == 128
        is_resnext = inner > per_group and inner % per_group == 0
        if not is_standard or not (is_wide or is_resnext):
            raise UserError(f"its first block is {inner} wide after a stem of {width}")
        return cls(depth, width, stem, groups=inner // per_group, width_per_group=per_group)

    @property
    def unproved_fields(self) -> tuple[str, ...]:
        block_type, _ = _BLOCKS[self.depth]
        if block_type is Bottleneck:
            return ("stride_on", *super().unproved_fields)
        return super().unproved_fields


class ResNetEncoder(StagedEncoder):
    def __init__(self, resnet: ResNet) -> None:
        self._resnet = resnet
        self._block_type, counts = _BLOCKS[resnet.depth]
        super().__init__(resnet.stem, 7, resnet.width, list(resnet.channels), counts)

    def _new_block(self, stage: int, inputs: int, first: bool, downsample: bool) -> nn.Module:
        block = _residual_block(
            self._block_type,
            inputs,
            self.widths[stage],
            stride=2 if downsample else 1,
            groups=self._resnet.groups,
            base_width=self._resnet.width_per_group,
        )
        if downsample and self._resnet.stride_on == "1x1":
            _stride_on_1x1(block)
        return _initialised(block)


def _residual_block(
    block_type: type[nn.Module], inputs: int, outputs: int, stride: int, **options: int
) -> nn.Module:
    """Build one of torchvision's blocks, with a projection as its shortcut if it needs one."""
    shortcut = None
    if stride != 1 or inputs != outputs:
        projection = nn.Conv2d(inputs, outputs, kernel_size=1, stride=stride, bias=False)
        shortcut = nn.Sequential(projection, nn.BatchNorm2d(outputs))
    planes = outputs // 4 if block_type is Bottleneck else outputs
    return block_type(inputs, planes, stride, shortcut, **options)


def _initialised(block: nn.Module) -> nn.Module:
    """Initialise a block as SimCLR does: with a last BN scale of zero, it starts as a shortcut."""
    block.apply(initialise)
    nn.init.zeros_(block.get_parameter("bn3.weight" if hasattr(block, "bn3") else "bn2.weight"))
    return block


def _stride_on_1x1(bottleneck: Any) -> None:
    bottleneck.conv1.stride, bottleneck.conv2.stride = (2, 2), (1, 1)


class _Stage(NamedTuple):
    block_type: Any
    inner_channels: int
    groups: int
    side: int  # of its map, for a 224-pixel input


_PRESNET = [
    _Stage(BasicBlock, 56, groups=1, side=56),
    _Stage(BasicBlock, 96, groups=1, side=36),
    _Stage(Bottleneck, 144, groups=1, side=24),
    _Stage(Bottleneck, 256, groups=2, side=16),
    _Stage(Bottleneck, 512, groups=16, side=12),
    _Stage(Bottleneck, 1024, groups=128, side=8),
]
_PRESNET_COUNTS = (3,) * len(_PRESNET)


@dataclass(frozen=True)
class PResNet(StagedArchitecture):
    """Progressive ResNet-50, from the paper's appendix: six stages of similar cost and memory.

    Its maps are res2, res4, res5 and res7, resampled so that anchors and RoIAlign line up.
    """

    family = "presnet"
    mmdet_type = "PResNet"
    resamples = True
    stages = (STEM, ("layer1",), ("layer2", "layer3"), ("layer4",), ("layer5", "layer6"))

    @property
    def channels(self) -> tuple[int, ...]:
        res2, _, res4, res5, _, res7 = _presnet_widths(self.width)
        return res2, res4, res5, res7

    def build_encoder(self) -> StagedEncoder:
        return PResNetEncoder(self)

    @classmethod
    def from_weights(cls, weights: Mapping[str, Tensor]) -> Architecture | None:
        _, stem = read_stem(weights)
        if has_shuffle_units(weights) or count_blocks(weights) != _PRESNET_COUNTS:
            return None
        inner_channels = convolution_shape(weights, "layer6.1.conv1.weight")[0]
        return cls(50, max(1, inner_channels * 64 // _PRESNET[-1].inner_channels), stem)


def _presnet_widths(width: int) -> list[int]:
    return [scaled(stage.inner_channels, width) * stage.block_type.expansion for stage in _PRESNET]


class PResNetEncoder(StagedEncoder):
    def __init__(self, presnet: PResNet) -> None:
        width = presnet.width
        super().__init__(
            presnet.stem, 7, scaled(32, width), _presnet_widths(width), _PRESNET_COUNTS
        )

    def _new_block(self, stage: int, inputs: int, first: bool, downsample: bool) -> nn.Module:
        block = _residual_block(_PRESNET[stage].block_type, inputs, self.widths[stage], stride=1)
        groups = _PRESNET[stage].groups
        if groups > 1:
            # A stage's first block mixes the groups in its last convolution and its shortcut.
            for name in ("conv1", "conv2") if first else ("conv1", "conv2", "conv3"):
                setattr(block, name, _grouped(getattr(block, name), groups))
        block = _initialised(block)
        if not downsample:
            return block
        resize = _Resize(_PRESNET[stage].side / _PRESNET[stage - 1].side)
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
