"""The families that the pretrainer can train from random weights, as in the paper."""

import re
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor, nn

from locodet.backbones.architecture import Architecture
from locodet.backbones.cutting import CutNetwork
from locodet.backbones.four_maps import FAST_PATHS, FourMaps
from locodet.common.errors import UserError


class StagedEncoder(CutNetwork):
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
        self.relu = nn.ReLU(inplace=True)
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
        numbers = range(1, len(self.counts) + 1)
        blocks = [list(self.get_submodule(f"layer{number}").children()) for number in numbers]
        stem = nn.Sequential(self.conv1, self.bn1, self.relu, self.maxpool)
        blocks[0][0] = nn.Sequential(stem, blocks[0][0])
        return blocks

    def stage_names(self) -> list[str]:
        return [f"res{stage + 2}" for stage in range(len(self.counts))]

    def forward(self, x: Tensor) -> list[Tensor]:
        """Every stage's output."""
        outputs = []
        for stage in self.stages():
            x = stage(x)
            outputs.append(x)
        return outputs


@dataclass(frozen=True)
class StagedArchitecture(Architecture):
    """A family whose detection backbone is a ``StagedEncoder`` with four of its outputs."""

    depth: int
    width: int  # 64 is the standard network, and other values scale its channels
    stem: str = "imagenet"  # or "cifar"

    depths: ClassVar[tuple[int, ...]] = (50,)
    resamples: ClassVar[bool] = False  # whether its maps must be brought to the FPN's strides
    mmdet_type: ClassVar[str]
    fast_paths = FAST_PATHS

    def __post_init__(self) -> None:
        if self.depth not in self.depths or self.width < 1:
            raise UserError(
                f"There is no {self.family} of depth {self.depth} and width {self.width}. "
                f"Its depths are: {', '.join(map(str, self.depths))}."
            )

    @abstractmethod
    def build_encoder(self) -> StagedEncoder:
        """Build the network that the pretrainer trains. It has the same keys as ``build``'s."""

    def build(self) -> nn.Module:
        parts = dict(self.build_encoder().named_children())
        outputs = [stage[-1] for stage in self.stages[1:]]
        return FourMaps(parts, outputs, self.stem, self.resamples)

    def cut(self, network: nn.Module, image_size: int, vit_stages: int) -> CutNetwork:
        encoder = self.build_encoder()
        encoder.load_state_dict(network.state_dict())
        return encoder

    def build_untrained(self) -> nn.Module:
        network = self.build()
        switch_on_residuals(network)
        for module in network.modules():
            # torch's fan-out ignores groups. With frozen BN, ShuffleNet's features would vanish.
            if isinstance(module, nn.Conv2d):
                module.weight.data *= module.groups**0.5
        return network

    @property
    def label(self) -> str:
        label = f"{self.family}{self.depth}"
        if self.width != 64:
            label += f"-w{self.width}"
        if self.stem != "imagenet":
            label += f"-{self.stem}"
        return label

    @classmethod
    def from_label(cls, label: str) -> Architecture | None:
        match = re.fullmatch(
            rf"{cls.family}(?P<depth>\d+)(-w(?P<width>\d+))?(?P<cifar>-cifar)?", label
        )
        if not match:
            return None
        stem = "cifar" if match["cifar"] else "imagenet"
        return cls(int(match["depth"]), int(match["width"] or 64), stem)

    @property
    def unproved_fields(self) -> tuple[str, ...]:
        # A 3x3 first convolution may also have had a stride, or pooling after it.
        return ("stem",) if self.stem == "cifar" else ()

    def mmdet_options(self) -> dict[str, str | int]:
        options: dict[str, str | int] = dict(
            type=self.mmdet_type, depth=self.depth, base_channels=self.width, style="pytorch"
        )
        if self.stem != "imagenet":
            options["stem"] = self.stem
        return options


def scaled(channels: int, width: int, multiple: int = 1) -> int:
    """A standard network's channels in a variant of another width. The standard width is 64."""
    return multiple * max(1, round(channels * width / 64 / multiple))


def initialise(module: nn.Module) -> None:
    if isinstance(module, nn.Conv2d):
        nn.init.kaiming_normal_(module.weight, mode="fan_out", nonlinearity="relu")


def switch_on_residuals(network: nn.Module) -> None:
    """Set every BN scale to one, in an untrained network that will stay frozen.

    A residual block's last scale starts at zero. Left so, the network is only its shortcuts: a
    baseline so weak that it would flatter any pretraining.
    """
    for module in network.modules():
        if isinstance(module, nn.BatchNorm2d):
            nn.init.ones_(module.weight)
