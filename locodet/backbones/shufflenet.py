"""ShuffleNet v2-50 (Ma et al. 2018), with torchvision's units."""

from torch import nn
from torchvision.models.shufflenetv2 import InvertedResidual

from locodet.backbones.staged import Backbone, initialise, scaled


class ShuffleNet(Backbone):
    def __init__(self, width: int = 64, stem: str = "imagenet") -> None:
        # A unit splits its channels in two.
        widths = [scaled(channels, width, multiple=2) for channels in (244, 488, 976, 1952)]
        super().__init__(stem, 3, width, widths, counts=(3, 4, 6, 3))
        self.channels[-1] = scaled(2048, width)
        self.conv5 = nn.Sequential(
            nn.Conv2d(widths[-1], self.channels[-1], kernel_size=1, bias=False),
            nn.BatchNorm2d(self.channels[-1]),
            nn.ReLU(inplace=True),
        ).apply(initialise)

    def _new_block(self, stage: int, inputs: int, first: bool, downsample: bool) -> nn.Module:
        # A stage starts with the two-branch unit, which torchvision builds only at stride 2.
        unit = InvertedResidual(inputs, self.widths[stage], stride=2 if first else 1)
        if not downsample:
            for module in unit.modules():
                if isinstance(module, nn.Conv2d):
                    module.stride = (1, 1)
        return unit.apply(initialise)

    def blocks(self) -> list[list[nn.Module]]:
        blocks = super().blocks()
        blocks[-1][-1] = nn.Sequential(blocks[-1][-1], self.conv5)
        return blocks
