"""From an encoder to mmdet's backbone: read the architecture from the shapes, and fill it."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from locodet.backbones.architecture import Architecture
from locodet.backbones.families import all_families
from locodet.backbones.four_maps import count_blocks
from locodet.backbones.in_mmdet import build_in_mmdet
from locodet.common.errors import UserError, first_few
from locodet.convert.checkpoints.conventions import WeightSettings
from locodet.convert.checkpoints.encoders import Encoder

COUNTER = "num_batches_tracked"  # old files lack these, and they do not affect the output
_BN_EPSILON = 1e-5  # PyTorch's default, which mmdet keeps
_LOOKALIKES = {
    r"^(haiku|dill|jax|byol)\b": (
        "official BYOL or another Haiku model, whose asymmetric padding has no exact counterpart"
    ),
    r"relative_position_bias_table": "a Swin Transformer",
    r"cls_token|class_token|pos_embed|patch_embed|attn\.qkv|self_attention": (
        "a Vision Transformer (ViT)"
    ),
    r"dwconv|conv_dw\.|layer_scale": "a ConvNeXt, EfficientNet or MobileNet",
    r"denseblock": "a DenseNet",
    r"trunk_output\.block|\bs1\.b1\.": "a RegNet",
    r"attnpool": "CLIP's modified ResNet",
    r"\.se(_module)?\.": "a network with squeeze-and-excitation",
    r"\.conv2\.bn0\.": "a ResNeSt",
    r"\.convs\.0\.": "a Res2Net",
    r"(^|\.)(conv1|stem)\.3\.weight": "a ResNet with a deep stem, such as resnet50d",
    r"\.gn\d\.|_gn_s$": "a network with GroupNorm",
    r"res\d_\d+_branch": "a Caffe2 network",
    r"(^|\.)features\.\d+\.": "a VGG, EfficientNet, MobileNet or another network of `features`",
}


def renamed(encoder: Encoder) -> dict[str, Tensor]:
    """Return the encoder's tensors under mmdet's keys.

    A fused BN gets the statistics with which it only scales and shifts.
    """
    weights = {encoder.naming.to_mmdet(key): value for key, value in encoder.weights.items()}
    if encoder.has_fused_norms:
        shifts = {key: value for key, value in weights.items() if key.endswith(".bias")}
        for key, shift in shifts.items():
            norm = key.removesuffix(".bias")
            weights[f"{norm}.running_mean"] = torch.zeros(shift.shape)
            weights[f"{norm}.running_var"] = torch.full(shift.shape, 1 - _BN_EPSILON)
    return weights


def architecture_of(encoder: Encoder, path: Path) -> Architecture:
    try:
        return read_architecture(renamed(encoder))
    except UserError as error:
        raise UserError(
            f"The encoder in {path} cannot be converted: {error}. "
            f"{looks_like(encoder.weights)}{what_is_supported(path)}"
        ) from error


def with_settings(architecture: Architecture, settings: WeightSettings) -> Architecture:
    """Set those fields of the architecture that the shapes of its tensors leave open."""
    names = list(architecture.unproved_fields)
    if hasattr(architecture, "stem"):  # ShuffleNet's stems have equal shapes
        names.append("stem")
    return replace(architecture, **{k: v for k, v in settings.items() if k in names})


def fill(encoder: Encoder, architecture: Architecture, path: Path) -> dict[str, Tensor]:
    """Return the backbone's state dict with the encoder's values, or raise with every misfit."""
    target, weights = build_in_mmdet(architecture).state_dict(), renamed(encoder)
    uses = Counter(map(encoder.naming.to_mmdet, encoder.weights))
    shared = [key for key in target if key in weights and not key.endswith(COUNTER)]
    faults = {
        "missing": [key for key in target if key not in weights and not key.endswith(COUNTER)],
        "given twice": [key for key, count in uses.items() if count > 1],
        "unexpected": [key for key in weights if key not in target],
        "of another shape": [key for key in shared if weights[key].shape != target[key].shape],
        "not in floating point": [
            key
            for key in shared
            if target[key].is_floating_point() and not weights[key].is_floating_point()
        ],
        "holding NaN or infinity": [k for k in shared if not weights[k].float().isfinite().all()],
        "with a negative variance": [
            key for key in shared if key.endswith("running_var") and (weights[key].real < 0).any()
        ],
    }
    if found := [f"{fault}: {first_few(keys)}" for fault, keys in faults.items() if keys]:
        raise UserError(
            f"{path} is not a usable {architecture.label}. {looks_like(encoder.weights)}"
            f"Tensors {'; '.join(found)}."
        )
    for key, tensor in weights.items():
        if not key.endswith(COUNTER) or (tensor.shape == () and not tensor.is_floating_point()):
            target[key].copy_(tensor)
    return dict(target)


def looks_like(names: Iterable[str]) -> str:
    """A sentence about a network with these keys or pickled classes, or nothing."""
    text = "\n".join(names)
    for pattern, description in _LOOKALIKES.items():
        if re.search(pattern, text, re.MULTILINE):
            return f"It looks like {description}. "
    return ""


def what_is_supported(path: Path) -> str:
    """A sentence or two on how else a file that is not recognised may be converted."""
    if (path.parent / "config.json").is_file():
        return f"A config.json lies beside it, so name the folder {path.parent} instead."
    return (
        "ResNet, wide ResNet, ResNeXt, ShuffleNet v2 and PResNet are recognised by their keys. "
        "For another network of timm's, pass --arch timm:NAME."
    )


def read_architecture(weights: dict[str, Tensor]) -> Architecture:
    """Ask the families which network these tensors fit. The converter then checks every shape."""
    families = list(all_families().values())
    signed = [family for family in families if family.signature in weights]
    for family in signed or [family for family in families if family.signature is None]:
        try:
            architecture = family.from_weights(weights)
        except KeyError as error:
            raise UserError(f"the tensor {error} is missing") from error
        if architecture:
            return architecture
    if signed:
        raise UserError(f"it has the keys of a {signed[0].family}, but not its shapes")
    raise UserError(
        f"its stages have {count_blocks(weights)} blocks, so a layer is missing or it is another "
        "network"
    )
