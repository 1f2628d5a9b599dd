"""ResNet, wide ResNet and ResNeXt, with torchvision's blocks and key names."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torchvision
from torch import Tensor, nn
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
from locodet.backbones.staged import StagedArchitecture, StagedEncoder, initialise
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

    @property
    def stages(self) -> tuple[tuple[str, ...], ...]:
        return STEM, ("layer1",), ("layer2",), ("layer3",), ("layer4",)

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

    def mmdet_options(self) -> dict[str, Any]:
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
        block = residual_block(
            self._block_type,
            inputs,
            self.widths[stage],
            stride=2 if downsample else 1,
            groups=self._resnet.groups,
            base_width=self._resnet.width_per_group,
        )
        if downsample and self._resnet.stride_on == "1x1":
            _stride_on_1x1(block)
        return initialised(block)


def residual_block(
    block_type: type[nn.Module], inputs: int, outputs: int, stride: int, **options: int
) -> nn.Module:
    """Build one of torchvision's blocks, with a projection as its shortcut if it needs one."""
    shortcut = None
    if stride != 1 or inputs != outputs:
        projection = nn.Conv2d(inputs, outputs, kernel_size=1, stride=stride, bias=False)
        shortcut = nn.Sequential(projection, nn.BatchNorm2d(outputs))
    planes = outputs // 4 if block_type is Bottleneck else outputs
    return block_type(inputs, planes, stride, shortcut, **options)


def initialised(block: nn.Module) -> nn.Module:
    """Initialise a block as SimCLR does: with a last BN scale of zero, it starts as a shortcut."""
    block.apply(initialise)
    nn.init.zeros_(block.get_parameter("bn3.weight" if hasattr(block, "bn3") else "bn2.weight"))
    return block


def _stride_on_1x1(bottleneck: Any) -> None:
    bottleneck.conv1.stride, bottleneck.conv2.stride = (2, 2), (1, 1)
