"""The default step: the gradients of ``step.py``, with less memory and fewer operations.

The encoder is cut into pieces wherever a unit starts or ends. Each piece runs forward once, and its
activations are freed as soon as the last unit that contains it has been trained.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from pretrain.learner import LocalLearner
from pretrain.pipeline import Pipeline
from pretrain.recipe import Recipe
from pretrain.step import LossScale, info_nce
from pretrain.units import Unit


def fast_step(
    model: LocalLearner,
    views: Tensor,
    scale: LossScale,
    pipeline: Pipeline | None = None,
    on_gradients: Callable[[], None] = lambda: None,
) -> dict[str, Tensor]:
    """Add every unit's gradients to ``.grad``, and return the losses by name.

    In a ``pipeline``, this process has only some of the blocks, and ``views`` is their input.
    Whenever ``on_gradients`` is called, each ``.grad`` so far is whole, and the step has no more
    use for its weight. So it may be applied and freed.
    """
    blocks = with_recomputation(model.blocks(), model.recipe)
    own = pipeline.blocks if pipeline else range(len(blocks))
    waiting = [unit for unit in model.units if any(block in own for block in unit.blocks)]
    alive: list[_Piece] = []
    losses = {}
    x = views
    for start, end in pairwise(_cuts(model.units, own)):
        module = nn.Sequential(*blocks[start:end])
        boundary = x.detach().requires_grad_(start > 0)
        x = model.run(module, boundary)
        alive.append(_Piece(start, module, boundary, x))
        if pipeline and end == own.stop < len(blocks):
            pipeline.send_up(x)

        while waiting and min(waiting[0].blocks.stop, own.stop) == end:
            unit = waiting.pop(0)
            gradient = _Slot()  # the unit's gradient, on its way down
            if pipeline and unit.blocks.stop > end:
                gradient.put(pipeline.receive_from_above(x))
            else:
                losses[unit.name] = _decode(model, unit, x, gradient, scale, shared=not pipeline)
                on_gradients()

            needed_from = waiting[0].blocks.start if waiting else end
            for piece in reversed(alive):
                if gradient.is_full:
                    piece.backward(gradient, unit, is_last_use=piece.start < needed_from)
            if pipeline and gradient.is_full:
                pipeline.send_down(gradient.take())
            alive = [piece for piece in alive if piece.start >= needed_from]
            on_gradients()
    return losses


def _cuts(units: list[Unit], own: range) -> list[int]:
    """The positions, among this process's blocks, at which pieces start and end."""
    cuts = {own.start, own.stop}
    for unit in units:
        edges = (unit.blocks.start, unit.blocks.stop, unit.trained.start, unit.trained.stop)
        cuts.update(edge for edge in edges if edge in own)
    return sorted(cuts)


class _Slot:
    """Holds at most one gradient. Taking it drops the reference, so that autograd can free it."""

    def __init__(self) -> None:
        self._gradient: Tensor | None = None

    @property
    def is_full(self) -> bool:
        return self._gradient is not None

    def put(self, gradient: Tensor) -> None:
        self._gradient = gradient

    def add(self, gradient: Tensor) -> None:
        if self._gradient is None:
            self._gradient = gradient
        else:
            self._gradient = self._gradient + gradient

    def take(self) -> Tensor:
        gradient, self._gradient = self._gradient, None
        assert gradient is not None
        return gradient

    def move_from(self, leaf: Tensor) -> None:
        """Take over ``leaf.grad``."""
        self._gradient, leaf.grad = leaf.grad, None


def _decode(
    model: LocalLearner, unit: Unit, x: Tensor, gradient: _Slot, scale: LossScale, shared: bool
) -> Tensor:
    """Train the unit's decoder on ``x`` and return the loss. ``gradient`` gets that of ``x``."""
    x = x.detach().requires_grad_()
    loss = info_nce(model.run(model.decoders[unit.name], x), model.recipe.temperature, shared)
    scale(loss).backward()
    gradient.move_from(x)
    return loss.detach()


@dataclass
class _Piece:
    """Consecutive blocks that belong to the same units, after their forward pass."""

    start: int
    module: nn.Module
    input: Tensor
    output: Tensor
    # The sum of the output gradients that the weights have yet to receive.
    for_weights: _Slot = field(default_factory=_Slot)

    def backward(self, gradient: _Slot, unit: Unit, is_last_use: bool) -> None:
        """Take one unit's output gradient. If the unit goes on below, put the input's in its place.

        A shared piece gets two output gradients, of which only the lower unit's may travel on.
        Weight gradients are linear in the output gradient, though. So a pass to the input alone
        serves the lower unit, and one pass to the weights, with the sum, serves both.
        """
        trains = self.start in unit.trained
        goes_on = self.start > unit.blocks.start
        is_shared = self.for_weights.is_full or not is_last_use
        if trains and goes_on and not is_shared:  # one ordinary pass does both
            _StartBackward.apply(self.output, gradient).backward()
            gradient.move_from(self.input)
            return

        of_output = gradient.take()
        if trains:
            self.for_weights.add(of_output)
        if goes_on:
            gradient.put(
                *torch.autograd.grad(self.output, self.input, of_output, retain_graph=True)
            )
        del of_output
        if is_last_use:
            weights = list(self.module.parameters())
            _StartBackward.apply(self.output, self.for_weights).backward(inputs=weights)


class _StartBackward(torch.autograd.Function):
    """Starts a backward pass with the gradient in a slot, which it empties.

    Given to ``backward`` itself, a gradient the size of a whole map would live to the pass's end.
    """

    @staticmethod
    def forward(ctx: Any, output: Tensor, slot: _Slot) -> Tensor:
        ctx.slot = slot
        return output.new_zeros(())

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor, None]:
        return ctx.slot.take(), None


def with_recomputation(blocks: list[nn.Module], recipe: Recipe) -> list[nn.Module]:
    """Wrap the stem, or every block too, in gradient checkpointing, as the recipe asks."""
    stem, first = blocks[0].children()
    others = blocks[1:]
    if recipe.low_memory or (recipe.recompute_stem and recipe.stem != "cifar"):
        stem = Recomputed(stem)
    if recipe.low_memory:
        first = Recomputed(first)
        others = [Recomputed(block) for block in others]
    return [nn.Sequential(stem, first), *others]


class Recomputed(nn.Module):
    """Runs a module again in the backward pass, and keeps only its input until then.

    BN's running statistics still move once a step.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, x: Tensor) -> Tensor:
        def contexts() -> tuple[AbstractContextManager, AbstractContextManager]:
            return nullcontext(), _SpareBuffers(self.module)

        return checkpoint(
            self.module, x, use_reentrant=False, preserve_rng_state=False, context_fn=contexts
        )


class _SpareBuffers:
    """Inside this context, a module updates copies of its buffers, which are then discarded.

    It is a class, since a shared stage enters it once for each of its two backward passes.
    """

    def __init__(self, module: nn.Module) -> None:
        self._buffers = [
            (owner, name, buffer)
            for owner in module.modules()
            for name, buffer in owner.named_buffers(recurse=False)
        ]

    def __enter__(self) -> None:
        for owner, name, buffer in self._buffers:
            setattr(owner, name, buffer.clone())

    def __exit__(self, *_: object) -> None:
        for owner, name, buffer in self._buffers:
            setattr(owner, name, buffer)
