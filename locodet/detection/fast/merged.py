"""The simple feature pyramid, with each last upsampling merged into the 1x1 convolution after it.

Nothing lies between the two, so they are one transposed convolution, straight to the neck's width.
Its weight is computed from theirs at every step, so both get their usual gradients.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from locodet.detection.pyramid import SimpleFeaturePyramid


def use_merged_upsampling(neck: Any) -> None:
    if type(neck) is SimpleFeaturePyramid:
        for level in neck.levels[:2]:  # to the strides 4 and 8
            level.__class__ = _MergedLevel


class _MergedLevel(nn.Sequential):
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
