"""A library's loaded model, and from it the weights that give the same features inside mmdet."""

import contextlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional

from locodet.backbones.architecture import VIT_STRIDE, Architecture
from locodet.backbones.library import LibraryArchitecture, LibraryNetwork, scale_for_patch
from locodet.common.errors import RunError, UserError, first_few
from locodet.convert.checkpoints.encoders import Encoder, Naming
from locodet.convert.checkpoints.mapping import architecture_of, fill, with_settings
from locodet.convert.checkpoints.verify import compare_maps

# The first part of a key that belongs to a head or a pretext task, and not to the encoder.
_HEAD = re.compile(r"head|classif|decoder|proj|pred|pool|logit|prototypes|^fc$|^text_model$")
# Tensors that never affect the features of a whole image, or that a model derives itself.
_IDLE = (
    "mask_token",
    "masked_embed",
    "bias_mask",
    "relative_coords_table",
    "position_ids",
    "relative_position_index",
    "attn_mask",
    "num_batches_tracked",
)
# From the keys of a LibraryNetwork to mmdet's. timm's ResNets need only the first rule.
_RESNET_KEYS = Naming(
    "a library's ResNet",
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
class LoadedModel:
    architecture: LibraryArchitecture
    network: LibraryNetwork  # as the library builds it, with no option of ours
    training_size: tuple[int, int]  # which that network is sure to take
    layout: str  # for the report
    dropped: list[str] = field(default_factory=list)  # keys of the source that are not used
    warnings: list[str] = field(default_factory=list)


def may_drop(key: str) -> bool:
    """Whether a tensor that the network has no place for can be left out safely.

    An unknown one cannot: register tokens or a norm would change the features without a sign.
    """
    return bool(_HEAD.search(key.partition(".")[0])) or key.endswith(_IDLE)


def require_fit(
    source: str, label: str, faults: Mapping[str, Iterable[str]], advice: str = ""
) -> None:
    """Raise if any tensor has a fault. Both libraries would only log it, and go on."""
    listed = {fault: sorted(keys) for fault, keys in faults.items()}
    if found := [f"{fault}: {first_few(keys)}" for fault, keys in listed.items() if keys]:
        raise UserError(
            f"{source} is not a usable {label}. Tensors {'; '.join(found)}. {advice}".strip()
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
    for stride_on in ("3x3", "1x1"):
        with contextlib.suppress(RunError):
            return _compared(loaded, with_settings(architecture, {"stride_on": stride_on}), weights)
    return None


def _needed(loaded: LoadedModel) -> dict[str, Tensor]:
    whole = loaded.network.state_dict()
    keys = loaded.architecture.skeleton().state_dict()
    return {key: whole[key].clone(memory_format=torch.contiguous_format) for key in keys}


def _compared(
    loaded: LoadedModel, architecture: Architecture, weights: dict[str, Tensor]
) -> Verified:
    """Run one image of the training size through the library's model and mmdet's backbone."""
    patch, (height, width) = loaded.architecture.patch, loaded.training_size
    if patch:
        size = [side // patch * VIT_STRIDE for side in (height, width)]
    else:
        size = [side + -side % loaded.architecture.multiple for side in (height, width)]

    def library_maps(image: Tensor) -> list[Tensor]:
        pixels = scale_for_patch(image, patch)
        if patch:  # a training size may exceed its whole patches, and the model ignores the rest
            pixels = functional.pad(pixels, (0, width % patch, 0, height % patch))
        return loaded.network.extract(pixels)

    difference = compare_maps(architecture, weights, library_maps, size)
    return Verified(architecture, weights, difference)
