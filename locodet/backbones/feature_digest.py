"""A few numbers that sum up a network's features on a fixed image.

A backbone file holds weights, but a library holds the network. If an upgrade changes what that
computes, the weights still load, and only the digest shows it.
"""

import math
from importlib import metadata

import torch
from torch import Tensor, nn

from locodet.backbones.architecture import Architecture
from locodet.common.backbone_meta import FeatureDigest
from locodet.common.errors import UserError

_PROJECTIONS = 4
_TOLERANCE = 1e-3  # of a map's typical value; processors differ by about 1e-5


def make_digest(architecture: Architecture, network: nn.Module) -> FeatureDigest:
    """The digest of a network on the CPU, with the version of the library that built it."""
    library = architecture.family
    return FeatureDigest(f"{library} {metadata.version(library)}", _figures(architecture, network))


def check_digest(architecture: Architecture, network: nn.Module, stored: FeatureDigest) -> None:
    """Raise unless the network gives the features that it gave when ``stored`` was made."""
    for found, expected in zip(_figures(architecture, network), stored.maps, strict=True):
        allowed = _TOLERANCE * expected[0]
        if not all(abs(a - b) <= allowed for a, b in zip(found, expected, strict=True)):
            raise UserError(
                f"This {architecture.label} no longer gives the features that it was saved with. "
                f"{advice(architecture, stored)}"
            )


def advice(architecture: Architecture, stored: FeatureDigest) -> str:
    now = f"{architecture.family} {metadata.version(architecture.family)}"
    if now == stored.library:
        return "The file is damaged or was edited. Convert its source again."
    return (
        f"It was saved with {stored.library}, and this is {now}. Install that version, or "
        "convert the source again."
    )


@torch.no_grad()
@torch.autocast("cpu", enabled=False)
def _figures(architecture: Architecture, network: nn.Module) -> list[list[float]]:
    """For each map: its root mean square, and its projections on a few fixed directions."""
    height, width = (side + -side % architecture.pad_multiple for side in (96, 128))
    image = _pattern(3 * height * width, 0).view(1, 3, height, width).float()
    figures = []
    for level in network.eval()(image):
        values = level.double().flatten()
        scale = math.sqrt(len(values))
        projections = [values @ _pattern(len(values), k + 1) / scale for k in range(_PROJECTIONS)]
        figures.append([float(value) for value in (values.norm() / scale, *projections)])
    return figures


def _pattern(length: int, variant: int) -> Tensor:
    """Noise of unit variance from integer arithmetic, since generators may change."""
    prime = 1_000_003
    index = torch.arange(length) % prime
    residues = (index * index % prime * (7919 + 104_729 * variant) + index) % prime
    return (residues.double() / prime - 0.5) * math.sqrt(12)
