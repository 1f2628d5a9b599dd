"""Filling each tensor of mmdet's backbone from an encoder, exactly once."""

from collections import Counter
from pathlib import Path

import torch
from torch import Tensor

from locodet.backbones.architecture import Architecture
from locodet.backbones.in_mmdet import build_in_mmdet
from locodet.common.errors import UserError, first_few
from locodet.convert.checkpoints.encoders import Encoder
from locodet.convert.checkpoints.shapes import looks_like, read_architecture, what_is_supported

COUNTER = "num_batches_tracked"  # old files lack these, and they do not affect the output
_BN_EPSILON = 1e-5  # PyTorch's default, which mmdet keeps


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
