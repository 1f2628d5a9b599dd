"""What mmdet's necks lack: a norm for each position, and the necks that replace the FPN on a ViT.

Both of those end in ViTDet's pyramid (Li et al. 2022).
"""

from collections.abc import Sequence
from typing import Any

import torch
from mmcv.cnn import ConvModule, build_norm_layer
from mmdet.registry import MODELS
from mmengine.model import BaseModule
from torch import Tensor, nn
from torch.nn import functional

PYRAMID, GATED_PYRAMID = "SimpleFeaturePyramid", "GatedPyramid"


@MODELS.register_module()
class ChannelNorm(nn.LayerNorm):
    """Layer normalisation over the channels at each position of an (N, C, H, W) map.

    Like BN, it makes a neck blind to the size of a backbone's features. But BN subtracts the mean
    of the batch, and in a batch of a few images that mean holds what they show.
    """

    def __init__(self, channels: int, eps: float = 1e-5, affine: bool = True) -> None:
        super().__init__(channels, eps, elementwise_affine=affine)

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)


@MODELS.register_module()
class SimpleFeaturePyramid(BaseModule):
    """Makes maps at the strides 4, 8, 16, 32 and so on from one at 16, with no top-down path.

    It takes the FPN's options, so it has the protocol's width and norm.
    """

    def __init__(
        self,
        in_channels: Sequence[int],
        out_channels: int,
        num_outs: int,
        norm_cfg: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(dict(type="Xavier", layer="Conv2d", distribution="uniform"))  # as the FPN
        if len(in_channels) != 1 or num_outs < 4:
            raise ValueError("it takes one map, and gives at least four")
        [whole] = in_channels
        half, quarter = max(1, whole // 2), max(1, whole // 4)
        norm = build_norm_layer(norm_cfg, half)[1] if norm_cfg else nn.Identity()
        to_stride_4 = nn.Sequential(
            _doubling(whole, half), norm, nn.GELU(), _doubling(half, quarter)
        )
        resampled = [
            (to_stride_4, quarter),
            (_doubling(whole, half), half),
            (nn.Identity(), whole),
            (nn.MaxPool2d(2, ceil_mode=True), whole),
        ]
        self.levels = nn.ModuleList(
            nn.Sequential(
                resample,
                ConvModule(channels, out_channels, 1, norm_cfg=norm_cfg, act_cfg=None),
                ConvModule(
                    out_channels, out_channels, 3, padding=1, norm_cfg=norm_cfg, act_cfg=None
                ),
            )
            for resample, channels in resampled
        )
        self.num_outs = num_outs

    def forward(self, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        return self._pyramid([inputs[0]] * len(self.levels))

    def _pyramid(self, sources: list[Tensor]) -> tuple[Tensor, ...]:
        maps = [level(source) for level, source in zip(self.levels, sources, strict=True)]
        while len(maps) < self.num_outs:  # as the FPN makes its extra levels
            maps.append(functional.max_pool2d(maps[-1], 1, stride=2))
        return tuple(maps)


@MODELS.register_module()
class GatedPyramid(SimpleFeaturePyramid):
    """The simple pyramid, on a narrow mix of several of a ViT's blocks.

    Deep blocks have lost the detail within a patch. So the finest level starts from the earliest
    block alone, and takes in the mix through a gate for each channel, which opens from zero.
    """

    def __init__(
        self,
        in_channels: Sequence[int],
        out_channels: int,
        num_outs: int,
        norm_cfg: dict[str, Any] | None = None,
        width_factor: int = 2,
    ) -> None:
        width = min(in_channels[0], width_factor * out_channels)
        super().__init__([width], out_channels, num_outs, norm_cfg)
        # A few channels of a ViT hold much of its variance, which BN evens out.
        plain_norm = {**(norm_cfg or {"type": "BN"}), "affine": False}
        self.standardise = nn.ModuleList(build_norm_layer(plain_norm, c)[1] for c in in_channels)
        self.mix = ConvModule(sum(in_channels), width, 1, norm_cfg=norm_cfg, act_cfg=None)
        self.detail = ConvModule(in_channels[0], width, 1, norm_cfg=norm_cfg, act_cfg=None)
        self.gate = nn.Parameter(torch.zeros(width, 1, 1))

    def forward(self, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        blocks = [norm(block) for norm, block in zip(self.standardise, inputs, strict=True)]
        mix = self.mix(torch.cat(blocks, dim=1))
        return self._pyramid([self.detail(blocks[0]) + self.gate * mix, mix, mix, mix])


def _doubling(inputs: int, outputs: int) -> nn.Module:
    return nn.ConvTranspose2d(inputs, outputs, kernel_size=2, stride=2)


def use_merged_upsampling(neck: Any) -> None:
    if type(neck) in (SimpleFeaturePyramid, GatedPyramid):
        for level in neck.levels[:2]:  # to the strides 4 and 8
            level.__class__ = _MergedLevel


class _MergedLevel(nn.Sequential):
    """A fast path: a level whose last upsampling is merged into the 1x1 convolution after it.

    Nothing lies between the two, so they are one transposed convolution, straight to the neck's
    width. Its weight is computed from theirs at every step, so both get their usual gradients.
    """

    def forward(self, input: Tensor) -> Tensor:
        resample: Any = self[0]
        lateral: Any = self[1]
        *earlier, upsample = resample if isinstance(resample, nn.Sequential) else [resample]
        for layer in earlier:
            input = layer(input)
        mixing = lateral.conv.weight.flatten(1)  # (out, between)
        weight = torch.einsum("ibhw,ob->iohw", upsample.weight, mixing).contiguous()
        bias = mixing @ upsample.bias
        if lateral.conv.bias is not None:
            bias = bias + lateral.conv.bias
        output = functional.conv_transpose2d(input, weight, bias, stride=2)
        return self[2](lateral.norm(output) if lateral.with_norm else output)
