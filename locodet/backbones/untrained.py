"""The untrained backbone that ``--backbone random`` stands for."""

from collections.abc import Mapping
from typing import Any

import torch

from locodet.backbones.architecture import Architecture
from locodet.backbones.file import BackboneFile

RANDOM = "random"


def random_label(source: object) -> str | None:
    """ARCH of the text ``random:ARCH``, "" for ``random``, and None for any other source."""
    if not isinstance(source, str):
        return None
    scheme, _, label = source.partition(":")
    return label if scheme == RANDOM else None


def untrained_backbone(
    architecture: Architecture, seed: int, normalisation: Mapping[str, Any]
) -> BackboneFile:
    """Draw the weights from ``seed``. ``normalisation`` has the input's three keys of ``meta``."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        network = architecture.build_untrained()
    meta = {
        "arch": architecture.as_meta(),
        "mean": list(normalisation["mean"]),
        "std": list(normalisation["std"]),
        "channel_order": normalisation["channel_order"],
        "method": RANDOM,
        "epochs": 0,
        "source_sha256": None,
        "assumed": [],
    }
    return BackboneFile(dict(network.state_dict()), meta).with_digest()
