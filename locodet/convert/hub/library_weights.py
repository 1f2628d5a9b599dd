"""From a library's loaded model to weights that give the same features inside mmdet."""

import contextlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from locodet.backbones.architecture import VIT_STRIDE, Architecture
from locodet.backbones.in_mmdet import build_in_mmdet
from locodet.backbones.library import scale_for_patch
from locodet.common.errors import RunError, UserError
from locodet.convert.checkpoints.encoders import BY_NAME, Encoder, Naming
from locodet.convert.checkpoints.mapping import architecture_of, fill
from locodet.convert.checkpoints.verify import compare_maps
from locodet.convert.hub.library_model import LoadedModel, require_fit

# From the keys of a LibraryNetwork to mmdet's. timm's ResNets need only the first rule.
_RESNET_KEYS = Naming(
    "a library's ResNet",
    BY_NAME.block,
    BY_NAME.body,
    renames=(
        (r"^model\.", ""),
        (r"^embedder\.embedder\.", "layer.0."),
        *((rf"^encoder\.stages\.{n}\.layers\.", f"layer{n + 1}.") for n in range(4)),
        *((rf"\blayer\.{n}\.convolution\.", f"conv{n + 1}.") for n in range(3)),
        *((rf"\blayer\.{n}\.normalization\.", f"bn{n + 1}.") for n in range(3)),
        (r"shortcut\.convolution\.", "downsample.0."),
        (r"shortcut\.normalization\.", "downsample.1."),
    ),
)


@dataclass(frozen=True)
class Verified:
    architecture: Architecture
    weights: dict[str, Tensor]
    difference: float  # the largest, between its maps and the library's


def verified_weights(loaded: LoadedModel, source: str) -> Verified:
    """The weights that the maps depend on, for the library's own network."""
    weights = _needed(loaded)
    buffers = dict(loaded.network.named_buffers())  # a bound or a mask may well be infinite
    broken = [
        key
        for key, tensor in weights.items()
        if tensor.isnan().any() or (key not in buffers and tensor.isinf().any())
    ]
    require_fit(source, loaded.architecture.label, {"holding NaN or infinity": broken})
    return _compared(loaded, loaded.architecture, weights)


def as_stock_resnet(loaded: LoadedModel) -> Verified | None:
    """The same weights for mmdet's ResNet, if that gives the library's features.

    Keys cannot decide this: blur pooling or another activation leaves no weights.
    """
    if loaded.architecture.patch:
        return None
    encoder = Encoder("", _RESNET_KEYS, _needed(loaded))
    try:
        architecture = architecture_of(encoder, Path())
        weights = fill(encoder, architecture, Path())
    except UserError:
        return None
    candidates = [architecture]
    if "stride_on" in architecture.unproved_fields:
        in_caffe_style: dict[str, Any] = {"stride_on": "1x1"}
        candidates.append(replace(architecture, **in_caffe_style))
    for candidate in candidates:
        with contextlib.suppress(RunError):
            return _compared(loaded, candidate, weights)
    return None


def _needed(loaded: LoadedModel) -> dict[str, Tensor]:
    whole = loaded.network.state_dict()
    keys = loaded.architecture.skeleton().state_dict()
    return {key: whole[key].clone(memory_format=torch.contiguous_format) for key in keys}


@torch.no_grad()
def _compared(
    loaded: LoadedModel, architecture: Architecture, weights: dict[str, Tensor]
) -> Verified:
    """Run one image of the training size through the library's model and mmdet's backbone."""
    backbone = build_in_mmdet(architecture)
    backbone.load_state_dict(weights)
    backbone.eval()
    patch, (height, width) = loaded.architecture.patch, loaded.training_size
    if patch:
        size = [side // patch * VIT_STRIDE for side in (height, width)]
    else:
        size = [side + -side % loaded.architecture.multiple for side in (height, width)]
    image = torch.randn(1, 3, *size, generator=torch.Generator().manual_seed(0))
    pixels = scale_for_patch(image, patch)
    if patch:  # a training size may exceed its whole patches, and the model ignores the rest
        pixels = functional.pad(pixels, (0, width % patch, 0, height % patch))
    difference = compare_maps(architecture.strides, loaded.network.extract(pixels), backbone(image))
    return Verified(architecture, weights, difference)
