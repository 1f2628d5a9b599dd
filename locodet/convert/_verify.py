"""Proof that converted weights compute what the source computed."""

import torch
from torch import Tensor

from locodet.convert._architecture import Architecture
from pretrain import RunError
from pretrain.backbones._resnet import ResNet

_TOLERANCE = 1e-4  # of a stage's largest output


@torch.no_grad()
def largest_difference(
    architecture: Architecture, source: dict[str, Tensor], converted: dict[str, Tensor]
) -> float:
    """Run one image through the source network and mmdet's, and compare every stage's output."""
    before, after = ResNet(architecture.depth, architecture.width), architecture.build_in_mmdet()
    for network, weights in ((before, source), (after, converted)):
        network.load_state_dict(dict(weights))
        network.eval()
    probe = torch.rand(1, 3, 96, 128, generator=torch.Generator().manual_seed(0))
    largest = 0.0
    for number, (expected, found) in enumerate(zip(before(probe), after(probe), strict=True), 2):
        difference = (expected - found).abs().max().item()
        if not difference <= _TOLERANCE * expected.abs().max().item():  # NaN fails too
            raise RunError(
                f"Verification failed: the outputs of res{number} differ by {difference:.3g} "
                "after conversion. Nothing was written."
            )
        largest = max(largest, difference)
    return largest
