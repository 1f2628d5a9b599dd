"""LARS and its learning-rate schedule, with SimCLR's conventions."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

_MOMENTUM = 0.9
_TRUST = 0.001


class Lars(torch.optim.Optimizer):
    """Momentum SGD in which each layer's step is proportional to the norm of its weights.

    Biases and norm parameters get neither weight decay nor that adaptation. The learning rate is
    applied before the momentum, so a change in it does not rescale past steps.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weight in group["params"]:
                if (update := weight.grad) is None:  # another process has this stage
                    continue
                if weight.ndim > 1:
                    update = update + group["weight_decay"] * weight
                    weight_norm, update_norm = weight.norm(), update.norm()
                    defined = (weight_norm > 0) & (update_norm > 0)
                    update *= torch.where(defined, _TRUST * weight_norm / update_norm, 1.0)
                state = self.state[weight]
                if not state:
                    state["velocity"] = torch.zeros_like(weight)
                state["velocity"].mul_(_MOMENTUM).add_(update, alpha=group["lr"])
                weight.sub_(state["velocity"])


def rate_factor(step: int, warmup_steps: int, total_steps: int) -> float:
    """The share of the peak learning rate at ``step``, from 0: a linear rise, then a cosine."""
    if step < warmup_steps:
        return (step + 1) / warmup_steps
    return (1 + math.cos(math.pi * (step - warmup_steps) / (total_steps - warmup_steps))) / 2
