"""Computation and memory by stage, as in the paper's Table 6."""

from typing import Any, TypedDict

import torch
from torch import Tensor, nn

from locodet.backbones.cutting import CutNetwork
from locodet.backbones.file import BackboneFile
from pretrain.learner import build_encoder
from pretrain.recipe import Recipe, sharing_of

_VIEWS = 2  # batch norm cannot train on one


class StageCost(TypedDict, total=False):
    stage: str
    multiply_adds: int  # of its convolutions
    activation_bytes: int  # that autograd keeps for the backward pass
    output: list[int]  # the shape


def stage_costs(recipe: Recipe) -> list[StageCost]:
    """Count what each stage of the recipe's encoder costs, for one view in single precision."""
    return _costs_of(build_encoder(recipe), recipe.image_size)


def _costs_of(encoder: CutNetwork, image_size: int) -> list[StageCost]:
    x = torch.zeros(_VIEWS, 3, image_size, image_size)
    # Weights are no activations, and a stage's input was counted as the output of the one below.
    counted = {weight.data_ptr() for weight in encoder.parameters()}
    kept: list[Tensor] = []  # alive to the end, so that no address is used twice
    rows: list[StageCost] = []

    def count_convolution(module: nn.Module, inputs: Any, output: Tensor) -> None:
        rows[-1]["multiply_adds"] += output[0].numel() * module.get_parameter("weight")[0].numel()

    def count_saved(tensor: Tensor) -> None:
        storage = tensor.untyped_storage()
        if tensor.ndim > 1 and storage.data_ptr() not in counted:
            counted.add(storage.data_ptr())
            kept.append(tensor)
            rows[-1]["activation_bytes"] += storage.nbytes() // _VIEWS

    for module in encoder.modules():
        if isinstance(module, nn.Conv2d):
            module.register_forward_hook(count_convolution)
    for name, stage in zip(encoder.stage_names(), encoder.stages(), strict=True):
        rows.append({"stage": name, "multiply_adds": 0, "activation_bytes": 0})
        with torch.autograd.graph.saved_tensors_hooks(count_saved, lambda saved: saved):
            x = stage(x)
        rows[-1]["output"] = list(x.shape[1:])
    return rows


def peak_activation_bytes(recipe: Recipe, source: BackboneFile | None = None) -> float:
    """Estimate a step's memory for one view: the activations of its largest unit."""
    costs = _costs_of(build_encoder(recipe, source), recipe.image_size)
    sizes = [row["activation_bytes"] for row in costs]
    together = 1 if sharing_of(recipe) == "none" else 2  # stages
    if recipe.method == "simclr" or recipe.plain_step:
        together = len(sizes)
    peak = max(sum(sizes[first : first + together]) for first in range(len(sizes)))
    return peak if recipe.precision == "float32" else peak / 2
