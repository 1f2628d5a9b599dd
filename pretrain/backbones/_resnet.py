"""ResNet of any standard depth and any width, with torchvision's blocks and key names."""

from torch import Tensor, nn
from torchvision.models.resnet import BasicBlock, Bottleneck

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


class ResNet(nn.Module):
    """With ``zero_init_residual``, each block starts as its shortcut alone, as in SimCLR."""

    def __init__(self, depth: int, width: int = 64, zero_init_residual: bool = True) -> None:
        super().__init__()
        self._zero_init_residual = zero_init_residual
        self._block_type, counts = LAYOUTS[depth]
        self.channels = stage_channels(depth, width)
        self.conv1 = nn.Conv2d(3, width, kernel_size=7, stride=2, padding=3, bias=False)
        self.bn1 = nn.BatchNorm2d(width)
        _initialise(self.conv1)
        inputs = width
        for index, (count, outputs) in enumerate(zip(counts, self.channels, strict=True)):
            blocks = [self.block(inputs, outputs, stride=2 if index else 1)]
            blocks += [self.block(outputs, outputs, stride=1) for _ in range(count - 1)]
            self.add_module(f"layer{index + 1}", nn.Sequential(*blocks))
            inputs = outputs

    def block(self, inputs: int, outputs: int, stride: int) -> nn.Module:
        """A new residual block of this network's kind. The local decoders use these too."""
        shortcut = None
        if stride != 1 or inputs != outputs:
            projection = nn.Conv2d(inputs, outputs, kernel_size=1, stride=stride, bias=False)
            shortcut = nn.Sequential(projection, nn.BatchNorm2d(outputs))
        block = self._block_type(inputs, outputs // self._block_type.expansion, stride, shortcut)
        block.apply(_initialise)
        if self._zero_init_residual:
            nn.init.zeros_((block.bn3 if self._block_type is Bottleneck else block.bn2).weight)
        return block

    def stages(self) -> list[nn.Module]:
        """conv1 with res2, then res3, res4 and res5. They share this module's parameters."""
        res2, *upper = (self.get_submodule(f"layer{number}") for number in (1, 2, 3, 4))
        pool = nn.MaxPool2d(kernel_size=3, stride=2, padding=1)
        return [nn.Sequential(self.conv1, self.bn1, nn.ReLU(inplace=True), pool, res2), *upper]

    def forward(self, x: Tensor) -> list[Tensor]:
        """Every stage's output, at strides 4, 8, 16 and 32."""
        outputs = []
        for stage in self.stages():
            x = stage(x)
            outputs.append(x)
        return outputs


def _initialise(module: nn.Module) -> None:
    if isinstance(module, nn.Conv2d):
        nn.init.kaiming_normal_(module.weight, mode="fan_out", nonlinearity="relu")
