"""torchvision's ShuffleNet v2, which the converter reads and the pretrainer does not train."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torchvision
from torch import Tensor, nn

from locodet.backbones.architecture import Architecture
from locodet.backbones.four_maps import (
    FAST_PATHS,
    STEM,
    FourMaps,
    convolution_shape,
    count_blocks,
    has_shuffle_units,
)
from locodet.common.errors import UserError

_VARIANTS = {48: "x0_5", 116: "x1_0", 176: "x1_5", 244: "x2_0"}  # by the first stage's channels
_UNITS = 16


@dataclass(frozen=True)
class TorchvisionShuffleNet(Architecture):
    """It has no stage at stride 4, so its first map is the stem's."""

    depth: int  # the number of units
    width: int  # the channels of its first stage

    family = "shufflenet_v2"
    fast_paths = FAST_PATHS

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

    @property
    def stages(self) -> tuple[tuple[str, ...], ...]:
        return STEM, (), ("layer2",), ("layer3",), ("layer4", "conv5")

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

    def mmdet_options(self) -> dict[str, Any]:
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
