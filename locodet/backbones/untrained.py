"""The untrained backbone that ``--backbone random`` stands for."""

from collections.abc import Mapping
from typing import Any

import torch

from locodet.backbones.architecture import Architecture
from locodet.backbones.file import BackboneFile
from locodet.common.backbone_meta import BackboneMeta
from locodet.common.backbone_request import RANDOM


def untrained_backbone(
    architecture: Architecture, seed: int, normalisation: Mapping[str, Any]
) -> BackboneFile:
    """Draw the weights from ``seed``. ``normalisation`` has the input's three keys of ``meta``."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        network = architecture.build_untrained()
    meta = BackboneMeta(
        arch=architecture.as_meta(),
        mean=list(normalisation["mean"]),
        std=list(normalisation["std"]),
        channel_order=normalisation["channel_order"],
        method=RANDOM,
        epochs=0,
        source_sha256=None,
        assumed=[],
    )
    return BackboneFile(dict(network.state_dict()), meta).with_digest()
