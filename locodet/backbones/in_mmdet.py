"""The backbones that mmdet lacks. Each gives four maps, at strides 4, 8, 16 and 32."""

import math
from collections.abc import Sequence
from typing import Any

import torchvision
from mmcv.cnn import build_norm_layer
from mmdet.models.backbones.resnet import Bottleneck, ResNet
from mmdet.registry import MODELS
from mmengine.model import BaseModule
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.modules.batchnorm import _BatchNorm

from locodet.backbones import presnet, shufflenet
from locodet.backbones.architecture import LEVELS, TORCHVISION_SHUFFLENETS, frozen_modules


def _for_cifar_stem(images: Tensor) -> Tensor:
    """That stem keeps the resolution. Shrinking its input gives the usual strides and cost."""
    return functional.avg_pool2d(images, 4, ceil_mode=True)


class _Adapter(BaseModule):
    """A network defined elsewhere, with the options of mmdet's ResNet."""

    _family: str
    _depth = 50
    channels: list[int]  # of the four maps

    def __init__(
        self,
        depth: int | None = None,
        base_channels: int = 64,
        stem: str = "imagenet",
        style: str = "pytorch",
        out_indices: Sequence[int] = (0, 1, 2, 3),
        frozen_stages: int = -1,
        norm_cfg: dict[str, Any] | None = None,
        norm_eval: bool = True,
        init_cfg: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(init_cfg)
        if depth not in (None, self._depth) or style != "pytorch":
            raise ValueError(f"it has depth {self._depth} and style 'pytorch' only")
        if frozen_stages > 4 or not {*out_indices} <= {0, 1, 2, 3}:
            raise ValueError("frozen_stages is at most 4, and out_indices are from 0 to 3")
        self.out_indices, self.frozen_stages, self.norm_eval = out_indices, frozen_stages, norm_eval
        self._stem = stem
        parts, self.channels = self._build(base_channels, stem)
        for name, part in parts.items():
            self.add_module(name, part)
        for parent in list(self.modules()):
            for name, child in list(parent.named_children()):
                if isinstance(child, _BatchNorm):
                    norm = build_norm_layer(norm_cfg or dict(type="BN"), child.num_features)[1]
                    norm.load_state_dict(child.state_dict(), strict=False)  # its initial values
                    setattr(parent, name, norm)
        self._freeze()  # now, since DDP notes which parameters train before train() is called

    def _build(self, width: int, stem: str) -> tuple[dict[str, nn.Module], list[int]]:
        raise NotImplementedError

    def _on_grid(self, features: Tensor, size: list[int]) -> Tensor:
        return features

    def _freeze(self) -> None:
        for name in frozen_modules(self._family, self.frozen_stages):
            self.get_submodule(name).eval().requires_grad_(False)

    def train(self, mode: bool = True) -> "_Adapter":
        super().train(mode)
        self._freeze()
        if self.norm_eval:
            for module in self.modules():
                if isinstance(module, _BatchNorm):
                    module.eval()
        return self

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        x = _for_cifar_stem(images) if self._stem == "cifar" else images
        x = self.maxpool(functional.relu(self.bn1(self.conv1(x)), inplace=True))
        outputs = []
        for level, names in enumerate(LEVELS[self._family]):
            for name in names:
                x = self.get_submodule(name)(x)
            if level in self.out_indices:
                size = [math.ceil(side / 2 ** (level + 2)) for side in images.shape[2:]]
                outputs.append(self._on_grid(x, size))
        return tuple(outputs)


@MODELS.register_module()
class ShuffleNetV2(_Adapter):
    """ShuffleNet v2-50. The last map is that of the final 1x1 convolution."""

    _family = "shufflenet"

    def _build(self, width: int, stem: str) -> tuple[dict[str, nn.Module], list[int]]:
        network = shufflenet.ShuffleNet(width, stem)
        return dict(network.named_children()), network.channels


@MODELS.register_module()
class TorchvisionShuffleNetV2(_Adapter):
    """It has no stage at stride 4, so the first map is the stem's."""

    _family, _depth = "shufflenet_v2", 16

    def _build(self, width: int, stem: str) -> tuple[dict[str, nn.Module], list[int]]:
        network = torchvision.models.get_model(f"shufflenet_v2_{TORCHVISION_SHUFFLENETS[width]}")
        parts = {"conv1": network.conv1[0], "bn1": network.conv1[1], "maxpool": network.maxpool}
        parts.update({f"layer{n}": network.get_submodule(f"stage{n}") for n in (2, 3, 4)})
        channels = [network.conv1[0].out_channels, width, 2 * width, network.fc.in_features]
        return {**parts, "conv5": network.conv5}, channels


@MODELS.register_module()
class PResNet(_Adapter):
    """res2, res4, res5 and res7, resampled so that anchors and RoIAlign line up with them."""

    _family = "presnet"

    def _build(self, width: int, stem: str) -> tuple[dict[str, nn.Module], list[int]]:
        network = presnet.PResNet(width, stem)
        return dict(network.named_children()), [network.channels[stage] for stage in (0, 2, 3, 5)]

    def _on_grid(self, features: Tensor, size: list[int]) -> Tensor:
        return functional.interpolate(features, size, mode="bilinear", align_corners=False)


class _WideBottleneck(Bottleneck):
    expansion = 2


@MODELS.register_module()
class WideResNet(ResNet):
    """Bottlenecks twice as wide inside, and as wide as usual outside."""

    arch_settings = {  # noqa: RUF012
        depth: (_WideBottleneck, ResNet.arch_settings[depth][1]) for depth in (50, 101, 152)
    }

    def __init__(self, base_channels: int = 64, **options: Any) -> None:
        super().__init__(base_channels=2 * base_channels, stem_channels=base_channels, **options)


@MODELS.register_module()
class CifarResNet(ResNet):
    def _make_stem_layer(self, in_channels: int, stem_channels: int) -> None:
        super()._make_stem_layer(in_channels, stem_channels)
        self.conv1 = nn.Conv2d(in_channels, stem_channels, kernel_size=3, padding=1, bias=False)
        self.maxpool = nn.Identity()

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        return super().forward(_for_cifar_stem(images))
