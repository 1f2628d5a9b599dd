"""The model that local learning trains: an encoder, and a decoder for each of its units.

A decoder has optional convolutional blocks, global average pooling, and SimCLR's MLP.
"""

import copy
from itertools import chain

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from locodet.backbones.cutting import CutNetwork
from locodet.backbones.file import BackboneFile
from locodet.backbones.staged import StagedEncoder
from locodet.common.backbone_meta import BackboneMeta
from locodet.common.errors import UserError
from pretrain.recipe import Recipe, architecture_of, decoder_of, sharing_of
from pretrain.units import Unit, plan_units


class LocalLearner(nn.Module):
    """The encoder is the recipe's with random weights, or else the ``source``'s."""

    def __init__(self, recipe: Recipe, source: BackboneFile | None = None) -> None:
        super().__init__()
        self.recipe = recipe
        self.architecture = source.architecture if source else architecture_of(recipe)
        self.encoder = build_encoder(recipe, source)
        self.normalise = _SourceInput(source.meta) if source else None
        names, counts = self.encoder.stage_names(), self.encoder.counts
        self.units = plan_units(names, counts, sharing_of(recipe), recipe.res2_loss)
        self.decoders = nn.ModuleDict(
            {unit.name: _build_decoder(self.encoder, unit, recipe) for unit in self.units}
        )
        if source and not recipe.freeze_norms:
            for module in self.modules():
                if isinstance(module, _BatchNorm):
                    module.train()

    def blocks(self) -> list[nn.Module]:
        """The encoder's blocks, as units number them. The stem is part of the first."""
        blocks = list(chain.from_iterable(self.encoder.blocks()))
        if self.normalise:
            stem, first = blocks[0].children()
            blocks[0] = nn.Sequential(nn.Sequential(self.normalise, stem), first)
        return blocks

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


def build_encoder(recipe: Recipe, source: BackboneFile | None = None) -> CutNetwork:
    """Build the recipe's encoder, or cut the source's. That has no dropout or stochastic depth."""
    if source is None:
        return architecture_of(recipe).build_encoder()
    architecture = source.architecture
    if not architecture.tunable:
        raise UserError(f"A {architecture.label} can only be evaluated frozen, and not trained.")
    if recipe.image_size % architecture.pad_multiple:
        raise UserError(
            f"image_size must be a multiple of {architecture.pad_multiple} for a "
            f"{architecture.label}, not {recipe.image_size}."
        )
    network = source.build()
    try:
        encoder = architecture.cut(network, recipe.image_size, recipe.vit_stages)
    except UserError as error:
        raise UserError(f"A {architecture.label} cannot be cut into stages: {error}.") from error
    if len(encoder.counts) < 2 and recipe.method != "simclr":
        raise UserError(f"A {architecture.label} has one stage, and local learning needs two.")
    return encoder.eval()


class _SourceInput(nn.Module):
    """From views in RGB from 0 to 1, to the input that a source's weights expect."""

    mean: Tensor
    std: Tensor

    def __init__(self, meta: BackboneMeta) -> None:
        super().__init__()
        self.is_bgr = meta.channel_order == "bgr"
        for name, values in (("mean", meta.mean), ("std", meta.std)):
            self.register_buffer(name, torch.tensor(values).view(3, 1, 1) / 255, persistent=False)

    def forward(self, views: Tensor) -> Tensor:
        return ((views.flip(1) if self.is_bgr else views) - self.mean) / self.std


def _build_decoder(encoder: CutNetwork, unit: Unit, recipe: Recipe) -> nn.Sequential:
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
    if recipe.arch == "init":  # trained blocks fit the features better than new ones would
        blocks = list(chain.from_iterable(encoder.blocks()))
        start = sum(encoder.counts[: unit.stage + 1]) if unit.tied else unit.blocks.stop
        end = start + sum(count for _, count in stages_and_counts)
        layers += copy.deepcopy(blocks[start:end])
        with torch.no_grad():
            view = torch.zeros(1, 3, recipe.image_size, recipe.image_size)
            channels = nn.Sequential(*blocks[:end], *encoder.pooling())(view).shape[1]
    else:
        assert isinstance(encoder, StagedEncoder)
        channels = (encoder.channels if is_final else encoder.widths)[unit.stage]
        for stage, count in stages_and_counts:
            layers += encoder.new_blocks(stage, channels, count, kind != "block_no_downsampling")
            channels = encoder.widths[stage]
    mlp = _mlp(channels, recipe.projection_dim, recipe.mlp_layers)
    return nn.Sequential(*layers, nn.Sequential(*encoder.pooling(), *mlp))


def _mlp(channels: int, projection_dim: int, depth: int) -> list[nn.Module]:
    layers: list[nn.Module] = []
    for _ in range(depth - 1):
        linear = nn.Linear(channels, channels, bias=False)
        layers += [linear, nn.BatchNorm1d(channels), nn.ReLU(inplace=True)]
    last_norm = nn.BatchNorm1d(projection_dim)
    last_norm.register_parameter("bias", None)  # SimCLR's last norm has no shift
    return [*layers, nn.Linear(channels, projection_dim, bias=False), last_norm]
