"""What the networks of timm and transformers share. Those libraries build them, and we run them."""

import math
import re
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from locodet.backbones.architecture import FPN_STRIDES, VIT_STRIDE, Architecture
from locodet.backbones.cutting import ChainedNetwork, CutNetwork, blocks_in, equal_groups
from locodet.common.backbone_request import layer_text
from locodet.common.errors import UserError

_LAYER_SCALE = re.compile(r"(gamma_?\w*|lambda_?\d|layer_scale\w*(\.scale)?|skipinit_gain)$")
_Library = TypeVar("_Library", bound="LibraryArchitecture")


@dataclass(frozen=True, kw_only=True)
class LibraryArchitecture(Architecture):
    """A hierarchical network with four maps, or a plain ViT with one for each block that is read.

    The converter measures these fields on the library's own model.
    """

    map_channels: list[int]
    multiple: int = 1  # that the sides of an image are padded to
    patch: int = 0  # a plain ViT's patch size; 0 for a hierarchical network
    blocks: int = 0  # how many that ViT has
    layer: int | None = None  # the block that gives its map, counted from 1; None for the last
    earlier_layers: list[int] | None = None  # blocks before that, which give a map each too

    encodes_alone = True

    @property
    def channels(self) -> tuple[int, ...]:
        return tuple(self.map_channels) * (1 + len(self.earlier_layers or ()))

    @property
    def strides(self) -> tuple[int, ...]:
        return (VIT_STRIDE,) * len(self.channels) if self.patch else FPN_STRIDES

    @property
    def pad_multiple(self) -> int:
        return self.multiple

    def with_layer(self, name: str) -> str:
        """A label, which must tell the layers of one network apart."""
        if self.layer is None and not self.earlier_layers:
            return name
        layers = [*(self.earlier_layers or ()), self.layer or self.blocks]
        return f"{name}-layer{layer_text(layers)}"

    def at_layer(self, layer: int) -> Architecture:
        if not self.patch:
            return super().at_layer(layer)
        if type(layer) is not int or not 1 <= layer <= self.blocks:
            raise UserError(f"The layers of {self.label} are 1 to {self.blocks}, not {layer!r}.")
        if self.layer is not None and layer > self.layer:
            raise UserError(
                f"This backbone file ends at layer {self.layer}. For layer {layer}, start from "
                "its source."
            )
        return replace(self, layer=None if layer == self.blocks else layer, earlier_layers=None)

    def at_layers(self, layers: list[int]) -> Architecture:
        *_, deepest = map(self.at_layer, layers)
        assert isinstance(deepest, LibraryArchitecture)
        return replace(deepest, earlier_layers=layers[:-1])

    @property
    def evenly_spaced_layers(self) -> list[int]:
        if not self.patch or self.layer or self.earlier_layers:  # its user has chosen
            return []
        return sorted({math.ceil(self.blocks * quarter / 4) for quarter in (1, 2, 3, 4)})

    def cut(self, network: nn.Module, image_size: int, vit_stages: int) -> CutNetwork:
        assert isinstance(network, LibraryNetwork)
        if self.patch:
            stages = equal_groups(network, self.layer or self.blocks, vit_stages)
        else:
            stages = [blocks_in(network, modules) for modules in network.stage_modules()]
        return ChainedNetwork(network, stages, image_size)

    def build_untrained(self) -> nn.Module:
        network = self.build()
        switch_on_branches(network)
        return network


class LibraryNetwork(nn.Module):
    """A library's model, as a function from normalised images to maps."""

    def __init__(self, model: nn.Module, patch: int) -> None:
        super().__init__()
        self.model, self.patch = model, patch
        self.earlier_layers: list[int] = []  # of a ViT, from 1. Its final norm applies to each.

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        return tuple(self.extract(scale_for_patch(images, self.patch)))

    def extract(self, pixels: Tensor) -> list[Tensor]:
        """The maps of exactly these pixels."""
        raise NotImplementedError

    def stage_modules(self) -> list[list[str]]:
        """The names of the modules that lead to each map of a hierarchical network."""
        raise NotImplementedError


def scale_for_patch(images: Tensor, patch: int) -> Tensor:
    """Resize by patch / 16, so that every ViT sees the same number of tokens. 0 means no ViT."""
    if patch in (0, VIT_STRIDE):
        return images
    size = [side // VIT_STRIDE * patch for side in images.shape[2:]]
    return functional.interpolate(images, size, mode="bicubic", antialias=True)


@torch.no_grad()
def switch_on_branches(network: nn.Module) -> None:
    """Set to one each scale that starts near zero, in an untrained network that will stay frozen.

    Otherwise the network is only its shortcuts: a baseline that would flatter any pretraining.
    """
    for name, weight in network.named_parameters():
        is_norm_scale = weight.ndim == 1 and name.endswith(".weight")
        if (is_norm_scale or _LAYER_SCALE.search(name)) and weight.abs().max() <= 0.1:
            weight.fill_(1)


@torch.no_grad()
def with_least_padding(
    architecture: _Library, network: nn.Module, multiples: tuple[int, ...]
) -> _Library:
    """Find the first of ``multiples`` at which the network takes images of several shapes.

    Also measures the channels. If there is none, this raises the network's own error.
    """
    for multiple in multiples:
        if multiple == 1:
            sizes = [(70, 101), (301, 77)]
        elif multiple <= 64:  # one side exceeds 224, where tables of positions tend to end
            sizes = [(3 * multiple, 5 * multiple), (9 * multiple, 4 * multiple)]
        else:
            sizes = [(multiple, 3 * multiple), (2 * multiple, multiple)]
        try:
            for size in sizes:
                images = torch.zeros(1, 3, *size)
                maps = network(images)
                channels = [level.shape[1] for level in maps]
                measured = replace(architecture, map_channels=channels, multiple=multiple)
                measured.check_maps(images, maps)
        except Exception:  # models refuse a size with errors of any type
            if multiple == multiples[-1]:
                raise
        else:
            return measured
    raise ValueError("no multiples were given")
