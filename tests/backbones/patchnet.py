import re
from dataclasses import dataclass

from torch import nn

from locodet.backbones import Architecture, register_family


class Network(nn.Module):
    def __init__(self, channels):
        super().__init__()
        self.patchify = nn.Conv2d(3, channels[0], kernel_size=4, stride=4)
        self.merges = nn.ModuleList(
            nn.Sequential(nn.Conv2d(size, 2 * size, 2, 2), nn.BatchNorm2d(2 * size), nn.GELU())
            for size in channels[:3]
        )

    def forward(self, images):
        maps = [self.patchify(images)]
        for merge in self.merges:
            maps.append(merge(maps[-1]))
        return maps


@register_family
@dataclass(frozen=True)
class PatchNet(Architecture):
    width: int  # the fields are stored in the backbone file

    family = "patchnet"
    signature = "patchify.weight"  # finds the network in a checkpoint, under any prefix
    heads = ("classifier",)  # dropped by the converter

    @property
    def label(self):
        return f"patchnet{self.width}"

    @property
    def channels(self):
        return tuple(self.width * 2**level for level in range(4))

    def build(self):
        return Network(self.channels)

    @classmethod
    def from_weights(cls, weights):  # for checkpoints
        return cls(width=len(weights["patchify.weight"]))

    @classmethod
    def from_label(cls, label):  # for random:patchnet16
        match = re.fullmatch(r"patchnet(\d+)", label)
        return cls(width=int(match[1])) if match else None
