"""The untrained backbone that ``--backbone random`` stands for."""

import re

import torch
from mmengine import Config
from torch import nn

from locodet.backbones.architecture import Architecture
from locodet.backbones.file import Backbone
from locodet.backbones.resnet import switch_on_residuals
from locodet.common.errors import UserError
from pretrain import Recipe
from pretrain.encoder import build_backbone

RANDOM = "random"


def random_backbone(cfg: Config, label: str) -> Backbone:
    """Initialised from the run's seed, for the config's input normalisation."""
    options, preprocessor = cfg.model.backbone, cfg.model.data_preprocessor
    label = label or f"{options.type.lower()}{options.depth}-w{options.base_channels}"
    match = re.fullmatch(r"(resnet|shufflenet|presnet)(\d+)(?:-w(\d+))?(-cifar)?", label)
    if not match:
        raise UserError(
            f"There is no random {label}. Name one as in --backbone random:resnet50, "
            "random:shufflenet50-w16 or random:presnet50."
        )
    stem = "cifar" if match[4] else "imagenet"
    arch = Architecture(match[1], int(match[2]), int(match[3] or 64), stem)
    torch.manual_seed(cfg.randomness.seed)
    network = build_backbone(
        Recipe(arch=arch.family, depth=arch.depth, width=arch.width, stem=stem)
    )
    switch_on_residuals(network)
    for module in network.modules():
        # torch's fan-out ignores groups. With frozen BN, ShuffleNet's features would vanish.
        if isinstance(module, nn.Conv2d):
            module.weight.data *= module.groups**0.5
    meta = {
        "arch": arch.as_meta(),
        "mean": list(preprocessor.mean),
        "std": list(preprocessor.std),
        "channel_order": "rgb" if preprocessor.bgr_to_rgb else "bgr",
        "method": RANDOM,
        "epochs": 0,
        "source_sha256": None,
        "assumed": [],
    }
    return Backbone(dict(network.state_dict()), meta)
