"""Progressive ResNet-50, from the paper's appendix: six stages of similar cost and memory."""

import math
from collections import OrderedDict

from torch import Tensor, nn
from torch.nn import functional
from torchvision.models.resnet import BasicBlock, Bottleneck

from locodet.backbones.resnet import initialised, residual_block
from locodet.backbones.staged import Backbone, scaled

# Block, its inner channels, its groups, and the side of its map for a 224-pixel input.
_STAGES = [
    (BasicBlock, 56, 1, 56),
    (BasicBlock, 96, 1, 36),
    (Bottleneck, 144, 1, 24),
    (Bottleneck, 256, 2, 16),
    (Bottleneck, 512, 16, 12),
    (Bottleneck, 1024, 128, 8),
]


class PResNet(Backbone):
    def __init__(self, width: int = 64, stem: str = "imagenet") -> None:
        widths = [scaled(planes, width) * kind.expansion for kind, planes, _, _ in _STAGES]
        super().__init__(stem, 7, scaled(32, width), widths, counts=(3,) * len(_STAGES))

    def _new_block(self, stage: int, inputs: int, first: bool, downsample: bool) -> nn.Module:
        kind, _, groups, side = _STAGES[stage]
        block = residual_block(kind, inputs, self.widths[stage], stride=1)
        if groups > 1:
            # A stage's first block mixes the groups in its last convolution and its shortcut.
            for name in ("conv1", "conv2") if first else ("conv1", "conv2", "conv3"):
                setattr(block, name, _grouped(getattr(block, name), groups))
        block = initialised(block)
        if not downsample:
            return block
        return nn.Sequential(OrderedDict(resize=_Resize(side / _STAGES[stage - 1][3]), block=block))


def _grouped(dense: nn.Conv2d, groups: int) -> nn.Conv2d:
    inputs, outputs, (kernel, _) = dense.in_channels, dense.out_channels, dense.kernel_size
    groups = math.gcd(groups, inputs, outputs)  # a narrow variant may have room for fewer
    return nn.Conv2d(inputs, outputs, kernel, padding=kernel // 2, groups=groups, bias=False)


class _Resize(nn.Module):
    """Bilinear, by a ratio, so that any input size works."""

    def __init__(self, ratio: float) -> None:
        super().__init__()
        self.ratio = ratio

    def forward(self, x: Tensor) -> Tensor:
        size = [max(1, round(side * self.ratio)) for side in x.shape[2:]]
        return functional.interpolate(x, size, mode="bilinear", align_corners=False)
