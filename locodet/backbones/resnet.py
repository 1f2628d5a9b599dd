"""ResNet of any standard depth and any width, with torchvision's blocks and key names."""

from torch import nn
from torchvision.models.resnet import BasicBlock, Bottleneck

from locodet.backbones.staged import Backbone, initialise

LAYOUTS = {
    18: (BasicBlock, (2, 2, 2, 2)),
    34: (BasicBlock, (3, 4, 6, 3)),
    50: (Bottleneck, (3, 4, 6, 3)),
    101: (Bottleneck, (3, 4, 23, 3)),
    152: (Bottleneck, (3, 8, 36, 3)),
}


def stage_channels(depth: int, width: int) -> list[int]:
    """Output channels of res2 to res5."""
    return [width * 2**index * LAYOUTS[depth][0].expansion for index in range(4)]


class ResNet(Backbone):
    def __init__(self, depth: int, width: int = 64, stem: str = "imagenet") -> None:
        self._block_type, counts = LAYOUTS[depth]
        super().__init__(stem, 7, width, stage_channels(depth, width), counts)

    def _new_block(self, stage: int, inputs: int, first: bool, downsample: bool) -> nn.Module:
        block = residual_block(self._block_type, inputs, self.widths[stage], 2 if downsample else 1)
        return initialised(block)


def residual_block(
    block_type: type[nn.Module], inputs: int, outputs: int, stride: int
) -> nn.Module:
    shortcut = None
    if stride != 1 or inputs != outputs:
        projection = nn.Conv2d(inputs, outputs, kernel_size=1, stride=stride, bias=False)
        shortcut = nn.Sequential(projection, nn.BatchNorm2d(outputs))
    planes = outputs // 4 if block_type is Bottleneck else outputs
    return block_type(inputs, planes, stride, shortcut)


def initialised(block: nn.Module) -> nn.Module:
    """As in SimCLR, a block's last gamma is zero, so it starts as its shortcut alone."""
    block.apply(initialise)
    nn.init.zeros_(block.get_parameter("bn3.weight" if hasattr(block, "bn3") else "bn2.weight"))
    return block


def switch_on_residuals(network: nn.Module) -> None:
    """Undo those zeros in an untrained network that will stay frozen.

    Otherwise it is only its shortcuts: a baseline so weak that it would flatter any pretraining.
    """
    for module in network.modules():
        if isinstance(module, nn.BatchNorm2d):
            nn.init.ones_(module.weight)
