"""The model that local learning trains: an encoder, and a decoder for each of its units."""

from itertools import chain

import torch
from torch import Tensor, nn

from pretrain.decoders import build_decoder
from pretrain.recipe import Recipe, architecture_of, sharing_of
from pretrain.units import plan_units


class LocalLearner(nn.Module):
    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self.recipe = recipe
        self.encoder = architecture_of(recipe).build_encoder()
        self.units = plan_units(self.encoder.counts, sharing_of(recipe), recipe.res2_loss)
        self.decoders = nn.ModuleDict(
            {unit.name: build_decoder(self.encoder, unit, recipe) for unit in self.units}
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
