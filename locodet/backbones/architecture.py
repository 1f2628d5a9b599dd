"""The architectures that a backbone file can name, and their forms in mmdet."""

from dataclasses import dataclass, fields
from typing import Any

import torch
from mmdet.registry import MODELS
from torch import nn

from locodet.backbones.resnet import LAYOUTS, stage_channels
from locodet.common.errors import UserError
from pretrain.recipe import arch_label

# torchvision's ShuffleNets, by the channels of their first stage.
TORCHVISION_SHUFFLENETS = {48: "x0_5", 116: "x1_0", 176: "x1_5", 244: "x2_0"}
# The modules that lead to each of the four maps that the FPN reads, after the stem.
LEVELS = {
    "resnet": (("layer1",), ("layer2",), ("layer3",), ("layer4",)),
    "shufflenet": (("layer1",), ("layer2",), ("layer3",), ("layer4", "conv5")),
    "shufflenet_v2": ((), ("layer2",), ("layer3",), ("layer4", "conv5")),
    "presnet": (("layer1",), ("layer2", "layer3"), ("layer4",), ("layer5", "layer6")),
}
_TYPES = {
    "shufflenet": "ShuffleNetV2",
    "shufflenet_v2": "TorchvisionShuffleNetV2",
    "presnet": "PResNet",
}


def frozen_modules(family: str, frozen_stages: int) -> list[str]:
    """As for mmdet's ResNet: -1 is nothing, 0 the stem, and 4 the whole network."""
    if frozen_stages < 0:
        return []
    return ["conv1", "bn1", *(name for level in LEVELS[family][:frozen_stages] for name in level)]


@dataclass(frozen=True)
class Architecture:
    """docs/file-formats.md explains the fields."""

    family: str
    depth: int
    width: int
    stem: str = "imagenet"
    groups: int = 1
    width_per_group: int = 64
    stride_on: str = "3x3"

    def __post_init__(self) -> None:
        depths = {"resnet": LAYOUTS, "shufflenet_v2": [16]}.get(self.family, [50])
        if self.family not in LEVELS or self.depth not in depths or self.width < 1:
            raise UserError(
                f"There is no {self.family} of depth {self.depth} and width {self.width}. A resnet "
                "has depth 18, 34, 50, 101 or 152, and a shufflenet or presnet has 50."
            )

    def as_meta(self) -> dict[str, Any]:
        """Without the fields that have their usual value."""
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return {field.name: value for field, value in values if value != field.default}

    @property
    def has_bottlenecks(self) -> bool:
        return self.family == "resnet" and self.depth >= 50

    @property
    def label(self) -> str:
        if self.family == "shufflenet_v2":
            return f"shufflenet_v2_{TORCHVISION_SHUFFLENETS[self.width]}"
        label = arch_label(self.family, self.depth, self.width, self.stem)
        if self.groups > 1:
            label = f"{label.replace('resnet', 'resnext')}_{self.groups}x{self.width_per_group}d"
        elif self.width_per_group != 64:
            label = f"wide_{label}_2"
        return label + "-caffe" * (self.stride_on == "1x1")

    @property
    def channels(self) -> list[int]:
        if self.family == "resnet":
            return stage_channels(self.depth, self.width)
        with torch.device("meta"):
            channels: Any = self.build_in_mmdet().channels
        return channels

    @property
    def mmdet_options(self) -> dict[str, Any]:
        style = "caffe" if self.stride_on == "1x1" else "pytorch"
        options = dict(type="ResNet", depth=self.depth, base_channels=self.width, style=style)
        if self.family != "resnet":
            options.update(type=_TYPES[self.family])
        elif self.groups > 1:
            options.update(type="ResNeXt", groups=self.groups, base_width=self.width_per_group)
        elif self.width_per_group != 64:
            options.update(type="WideResNet")
        elif self.stem == "cifar":
            return {**options, "type": "CifarResNet"}
        return options if self.stem == "imagenet" else {**options, "stem": self.stem}

    def build_in_mmdet(self, **options: Any) -> nn.Module:
        import locodet.backbones.in_mmdet  # noqa: F401  (that package imports this one)

        return MODELS.build({**self.mmdet_options, **options, "_scope_": "mmdet"})
