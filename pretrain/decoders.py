"""Decoders: optional convolutional blocks, global average pooling, and SimCLR's MLP."""

import copy

from torch import nn

from locodet.backbones.staged import StagedEncoder
from pretrain.recipe import Recipe, decoder_of
from pretrain.units import Unit


def build_decoder(encoder: StagedEncoder, unit: Unit, recipe: Recipe) -> nn.Sequential:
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
