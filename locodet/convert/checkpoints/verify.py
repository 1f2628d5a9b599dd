"""Proof that converted weights compute what the source computed.

The reference network is loaded under the checkpoint's own keys, so it shares no renaming with the
converter.
"""

import re
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from locodet.backbones.architecture import Architecture
from locodet.backbones.in_mmdet import build_in_mmdet
from locodet.common.errors import RunError
from locodet.convert.checkpoints.encoders import BY_INDEX, CAFFE2, DETECTRON2, Encoder
from locodet.convert.checkpoints.mapping import COUNTER

_TOLERANCE = 1e-4  # of a map's largest value
# The endings that a tensor's Caffe2 blob may have.
_BLOB_ENDINGS = {
    "weight": ("w", "s", "gamma"),
    "bias": ("b", "beta"),
    "running_mean": ("rm", "running_mean"),
    "running_var": ("riv", "running_var"),
}


def largest_difference(
    architecture: Architecture, encoder: Encoder, converted: dict[str, Tensor]
) -> float:
    """Compare the converted weights with the checkpoint's own, in its authors' network."""
    size = [side + -side % architecture.pad_multiple for side in (96, 128)]
    return compare_maps(architecture, converted, _reference(architecture, encoder), size)


@torch.no_grad()
def compare_maps(
    architecture: Architecture,
    converted: dict[str, Tensor],
    source: Callable[[Tensor], Sequence[Tensor]],
    size: list[int],
) -> float:
    """Return how far mmdet's maps of one image are from the source's, or raise if too far."""
    backbone = build_in_mmdet(architecture)
    backbone.load_state_dict(converted)
    backbone.eval()
    image = torch.randn(1, 3, *size, generator=torch.Generator().manual_seed(0))
    largest = 0.0
    maps = zip(architecture.strides, source(image), backbone(image), strict=True)
    for stride, expected, found in maps:
        if expected.shape != found.shape:
            raise RunError(f"Verification failed: the outputs at stride {stride} differ in shape.")
        difference = (expected - found).abs().max().item()
        if not difference <= _TOLERANCE * expected.abs().max().item():  # NaN fails too
            raise RunError(
                f"Verification failed: the outputs at stride {stride} differ by {difference:.3g} "
                "after conversion. Nothing was written."
            )
        largest = max(largest, difference)
    return largest


def _reference(architecture: Architecture, encoder: Encoder) -> nn.Module:
    """The network as its authors build it, with the checkpoint's weights."""
    network = architecture.build_reference()
    if encoder.has_fused_norms:
        for name, module in list(network.named_modules()):
            if isinstance(module, nn.BatchNorm2d):
                network.set_submodule(name, _Affine(module.num_features))
    parts = [name for name, _ in network.named_children()]
    for key, tensor in network.state_dict().items():
        if key.endswith(COUNTER):
            continue
        if encoder.naming is BY_INDEX:
            part, _, rest = key.partition(".")
            key = f"{parts.index(part)}.{rest}"
        elif encoder.naming is DETECTRON2:
            key = _detectron2_key(key)
        elif encoder.naming is CAFFE2:
            key = next(name for name in _caffe2_keys(key) if name in encoder.weights)
        tensor.copy_(encoder.weights[key])
    return network.eval()


def _detectron2_key(key: str) -> str:
    """Translate a key of torchvision's. Detectron2 keeps each norm inside its convolution."""
    *place, module, tensor = key.replace("downsample.", "downsample").split(".")
    scope = "stem"
    if place:
        layer, block = place
        scope = f"res{int(layer.removeprefix('layer')) + 1}.{block}"
    shortcuts = {"downsample0": "shortcut", "downsample1": "shortcut.norm"}
    module = shortcuts.get(module) or re.sub(r"bn(\d)", r"conv\1.norm", module)
    return f"{scope}.{module}.{tensor}"


def _caffe2_keys(key: str) -> list[str]:
    """Translate a key of torchvision's to each name that its Caffe2 blob may have."""
    *place, module, tensor = key.replace("downsample.", "downsample").split(".")
    if place:
        layer, block = place
        branches = {"conv1": "2a", "conv2": "2b", "conv3": "2c", "downsample0": "1"}
        branches |= {"bn1": "2a_bn", "bn2": "2b_bn", "bn3": "2c_bn", "downsample1": "1_bn"}
        blob = f"res{int(layer.removeprefix('layer')) + 1}_{block}_branch{branches[module]}"
    else:
        blob = {"conv1": "conv1", "bn1": "res_conv1_bn"}[module]
    return [f"{blob}_{ending}" for ending in _BLOB_ENDINGS[tensor]]


class _Affine(nn.Module):
    """Scales and shifts each channel, as Detectron does in place of BN."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(channels))
        self.bias = nn.Parameter(torch.empty(channels))

    def forward(self, features: Tensor) -> Tensor:
        return features * self.weight[:, None, None] + self.bias[:, None, None]
