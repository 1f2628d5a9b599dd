"""The architectures that a backbone file can name, and their forms in mmdet."""

from dataclasses import dataclass
from typing import Any

from mmdet.registry import MODELS
from torch import nn

from pretrain import UserError
from pretrain._recipe import arch_label
from pretrain.backbones._resnet import LAYOUTS, stage_channels


@dataclass(frozen=True)
class Architecture:
    family: str
    depth: int
    width: int

    def __post_init__(self) -> None:
        if self.family != "resnet" or self.depth not in LAYOUTS:
            raise UserError(
                f"A {self.family} of depth {self.depth} is not supported. "
                "The backbones are ResNet-18, 34, 50, 101 and 152."
            )

    @property
    def label(self) -> str:
        return arch_label(self.family, self.depth, self.width)

    @property
    def channels(self) -> list[int]:
        return stage_channels(self.depth, self.width)

    @property
    def mmdet_options(self) -> dict[str, Any]:
        return dict(type="ResNet", depth=self.depth, base_channels=self.width, style="pytorch")

    def build_in_mmdet(self, **options: Any) -> nn.Module:
        return MODELS.build({**self.mmdet_options, **options})
