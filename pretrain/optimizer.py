"""LARS or AdamW, and the schedule of their learning rates."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from locodet.backbones.rates import rate_multipliers
from pretrain.learner import LocalLearner
from pretrain.recipe import Recipe

_MOMENTUM = 0.9
_TRUST = 0.001


def build_optimizer(model: LocalLearner) -> torch.optim.Optimizer:
    recipe = model.recipe
    if recipe.optimizer == "lars":
        return Lars(model.parameters(), recipe.learning_rate, recipe.weight_decay)
    multipliers = rate_multipliers(dict(model.named_parameters())) if recipe.arch == "init" else {}
    in_encoder = set(model.encoder.parameters())
    groups: dict[object, dict[str, Any]] = {}
    for name, weight in model.named_parameters():
        multiplier = multipliers.get(name, 1.0)
        is_encoder, decays = weight in in_encoder, weight.ndim > 1  # biases and norms do not decay
        group = groups.setdefault(
            name if name in multipliers else (is_encoder, decays),
            {
                "params": [],
                "weight_decay": recipe.weight_decay / multiplier if decays else 0.0,
                "multiplier": multiplier,  # a resumed run takes it from its checkpoint
                "is_encoder": is_encoder,
            },
        )
        group["params"].append(weight)
    return torch.optim.AdamW(list(groups.values()), recipe.learning_rate)


def set_rates(
    optimizer: torch.optim.Optimizer, recipe: Recipe, step: int, steps_per_epoch: int
) -> float:
    """Set the learning rates of ``step``, and return the decoders'.

    The encoder's own schedule begins after ``decoder_epochs``.
    """
    warmup, total = recipe.warmup_epochs * steps_per_epoch, recipe.epochs * steps_per_epoch
    wait = recipe.decoder_epochs * steps_per_epoch
    rate = recipe.learning_rate * rate_factor(step, warmup, total)
    for group in optimizer.param_groups:
        if not group.get("is_encoder"):
            group["lr"] = rate
        elif step < wait:
            group["lr"] = 0.0
        else:
            peak = recipe.learning_rate * recipe.encoder_rate
            group["lr"] = peak * rate_factor(step - wait, warmup, total - wait)
        group["lr"] *= group.get("multiplier", 1.0)
    return rate


class Lars(torch.optim.Optimizer):
    """SimCLR's LARS: momentum SGD in which a layer's step is proportional to its weights' norm.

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
