"""What local learning needs from an encoder."""

from torch import Tensor, nn


class Backbone(nn.Module):
    """A stem (``conv1``, ``bn1``) and stages of blocks (``layer1``, ``layer2``, ...).

    Stages are counted from 0 here. The paper calls stage 0, with the stem, res2.
    """

    def __init__(
        self, stem: str, kernel: int, stem_width: int, widths: list[int], counts: tuple[int, ...]
    ) -> None:
        super().__init__()
        self.widths = widths  # output channels of each stage's blocks
        self.channels = list(widths)  # output channels of each whole stage
        self.counts = counts  # blocks in each stage
        # The CIFAR stem keeps the resolution, of which small images have none to spare.
        kernel, stride = (3, 1) if stem == "cifar" else (kernel, 2)
        self.conv1 = nn.Conv2d(3, stem_width, kernel, stride, padding=kernel // 2, bias=False)
        self.bn1 = nn.BatchNorm2d(stem_width)
        self.maxpool = nn.Identity() if stem == "cifar" else nn.MaxPool2d(3, stride=2, padding=1)
        initialise(self.conv1)
        for stage, inputs in enumerate([stem_width, *widths[:-1]]):
            blocks = self.new_blocks(stage, inputs, counts[stage], downsample=stage > 0)
            self.add_module(f"layer{stage + 1}", nn.Sequential(*blocks))

    def _new_block(self, stage: int, inputs: int, first: bool, downsample: bool) -> nn.Module:
        raise NotImplementedError

    def new_blocks(self, stage: int, inputs: int, count: int, downsample: bool) -> list[nn.Module]:
        """The first ``count`` blocks of a stage, newly initialised. Decoders are made of these."""
        first = self._new_block(stage, inputs, True, downsample)
        width = self.widths[stage]
        return [first, *(self._new_block(stage, width, False, False) for _ in range(count - 1))]

    def blocks(self) -> list[list[nn.Module]]:
        """Each stage's blocks, with the stem in the first. They share this module's parameters."""
        numbers = range(1, len(self.counts) + 1)
        blocks = [list(self.get_submodule(f"layer{number}").children()) for number in numbers]
        stem = nn.Sequential(self.conv1, self.bn1, nn.ReLU(inplace=True), self.maxpool)
        blocks[0][0] = nn.Sequential(stem, blocks[0][0])
        return blocks

    def stages(self) -> list[nn.Module]:
        return [nn.Sequential(*blocks) for blocks in self.blocks()]

    def forward(self, x: Tensor) -> list[Tensor]:
        """Every stage's output."""
        outputs = []
        for stage in self.stages():
            x = stage(x)
            outputs.append(x)
        return outputs


def stage_name(stage: int) -> str:
    return f"res{stage + 2}"


def scaled(channels: int, width: int, multiple: int = 1) -> int:
    """A standard network's channels in a variant of another width. The standard width is 64."""
    return multiple * max(1, round(channels * width / 64 / multiple))


def initialise(module: nn.Module) -> None:
    if isinstance(module, nn.Conv2d):
        nn.init.kaiming_normal_(module.weight, mode="fan_out", nonlinearity="relu")
