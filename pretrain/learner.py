"""The model that local learning trains: an encoder, and a decoder for each of its units.

A decoder has optional convolutional blocks, global average pooling, and SimCLR's MLP.
"""

import copy
from itertools import chain

import torch
from torch import Tensor, nn

from locodet.backbones.staged import StagedEncoder
from pretrain.recipe import Recipe, architecture_of, decoder_of, sharing_of
from pretrain.units import Unit, plan_units


class LocalLearner(nn.Module):
    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self.recipe = recipe
        self.encoder = architecture_of(recipe).build_encoder()
        self.units = plan_units(self.encoder.counts, sharing_of(recipe), recipe.res2_loss)
        self.decoders = nn.ModuleDict(
            {unit.name: _build_decoder(self.encoder, unit, recipe) for unit in self.units}
        )

    def blocks(self) -> list[nn.Module]:
        """The encoder's blocks, as units number them. The stem is part of the first."""
        return list(chain.from_iterable(self.encoder.blocks()))

    def run(self, module: nn.Module, x: Tensor) -> Tensor:
        """Run a part of this model in the recipe's precision."""
        if self.recipe.precision == "float32":
            return module(x)
        with torch.autocast(x.device.type, getattr(torch, self.recipe.precision)):
            return module(x)

    def tying_penalty(self) -> Tensor | None:
        """The weighted squared distance between each softly shared stage and its copy, if any."""
        stages = self.encoder.stages()
        distances = []
        for unit in self.units:
            if unit.tied:
                own_copy = self.decoders.get_submodule(f"{unit.name}.0")
                pairs = zip(stages[unit.stage].parameters(), own_copy.parameters(), strict=True)
                distances += [(weight - copy).square().sum() for weight, copy in pairs]
        if not distances:
            return None
        return self.recipe.tying * torch.stack(distances).sum()


def _build_decoder(encoder: StagedEncoder, unit: Unit, recipe: Recipe) -> nn.Sequential:
    """Build a unit's decoder: any blocks like those of the next stage, then the MLP.

    The blocks widen a local decoder's receptive field.
    """
    last = len(encoder.counts) - 1
    is_final = unit.blocks.stop == sum(encoder.counts)
    # The top of the encoder sees the whole view, so only the SimCLR ablation adds blocks there.
    kind = "none" if is_final and recipe.method != "simclr" else decoder_of(recipe)
    following = min(unit.stage + 1, last)
    stages_and_counts = {
        "none": [],
        "block": [(following, 1)],
        "block_no_downsampling": [(following, 1)],
        "two_blocks": [(following, 2)],
        "stage": [(following, encoder.counts[following])],
        "full": list(enumerate(encoder.counts))[following:],
    }[kind]

    layers = [copy.deepcopy(encoder.stages()[unit.stage])] if unit.tied else []
    channels = (encoder.channels if is_final else encoder.widths)[unit.stage]
    for stage, count in stages_and_counts:
        layers += encoder.new_blocks(stage, channels, count, kind != "block_no_downsampling")
        channels = encoder.widths[stage]
    return nn.Sequential(*layers, _head(channels, recipe.projection_dim, recipe.mlp_layers))


def _head(channels: int, projection_dim: int, depth: int) -> nn.Module:
    layers: list[nn.Module] = [nn.AdaptiveAvgPool2d(1), nn.Flatten()]
    for _ in range(depth - 1):
        linear = nn.Linear(channels, channels, bias=False)
        layers += [linear, nn.BatchNorm1d(channels), nn.ReLU(inplace=True)]
    last_norm = nn.BatchNorm1d(projection_dim)
    last_norm.register_parameter("bias", None)  # SimCLR's last norm has no shift
    return nn.Sequential(*layers, nn.Linear(channels, projection_dim, bias=False), last_norm)
