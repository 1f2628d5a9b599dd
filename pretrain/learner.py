"""The local-learning step, for every method and every way of sharing."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import chain, pairwise
from typing import Any

import torch
from torch import Tensor, nn

from locodet.common.memory_format import channels_last_is_safe
from pretrain.decoders import build_decoder
from pretrain.encoder import build_backbone
from pretrain.loss import info_nce
from pretrain.pipeline import Pipeline
from pretrain.recipe import Recipe, sharing_of
from pretrain.recompute import Recomputed
from pretrain.units import Unit, plan_units


class LocalLearner(nn.Module):
    """An encoder, and a decoder and a contrastive loss for each of its units."""

    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self.recipe = recipe
        self.encoder = build_backbone(recipe)
        self.units = plan_units(self.encoder.counts, sharing_of(recipe), recipe.res2_loss)
        self.decoders = nn.ModuleDict(
            {unit.name: build_decoder(self.encoder, unit, recipe) for unit in self.units}
        )

    def local_step(
        self,
        views: Tensor,
        scale: Callable[[Tensor], Tensor] = lambda loss: loss,
        pipeline: Pipeline | None = None,
    ) -> dict[str, Tensor]:
        """Add every unit's gradients to ``.grad``, and return the losses by name.

        ``views`` is (2N, 3, H, W): the first view of each image, then the second. ``scale``
        multiplies each loss before its backward pass, for float16. In a ``pipeline``, this process
        has only some of the blocks, and ``views`` is their input.

        The encoder is cut wherever a unit starts or ends. Each piece runs forward once, and its
        activations are freed as soon as the last unit that contains it has been trained.
        """
        blocks = self._blocks()
        own = pipeline.blocks if pipeline else range(len(blocks))
        spans = [span for unit in self.units for span in (unit.blocks, unit.trained)]
        edges = {edge for span in spans for edge in (span.start, span.stop) if edge in own}
        waiting = [unit for unit in self.units if {*unit.blocks} & {*own}]
        alive: list[_Piece] = []
        losses = {}
        x = views.contiguous(memory_format=self._memory_format(views.device))
        for start, end in pairwise(sorted({own.start, *edges, own.stop})):
            module = nn.Sequential(*blocks[start:end])
            boundary = x.detach().requires_grad_(start > 0)
            x = self._forward(module, boundary)
            alive.append(_Piece(start, module, boundary, x))
            if pipeline and end == own.stop < len(blocks):
                pipeline.send_up(x)

            while waiting and min(waiting[0].blocks.stop, own.stop) == end:
                unit = waiting.pop(0)
                flow: list[Tensor] = []  # holds the unit's gradient on its way down
                if pipeline and unit.blocks.stop > end:
                    flow.append(pipeline.receive_from_above(x))
                else:
                    losses[unit.name] = self._decode(unit, x, flow, scale, shared=not pipeline)

                needed_from = waiting[0].blocks.start if waiting else end
                for piece in reversed(alive):
                    if flow:
                        piece.backward(
                            flow,
                            trains=piece.start in unit.trained,
                            goes_on=piece.start > unit.blocks.start,
                            is_last=piece.start < needed_from,
                        )
                if pipeline and flow:
                    pipeline.send_down(flow.pop())
                alive = [piece for piece in alive if piece.start >= needed_from]

        if any(unit.tied for unit in self.units):
            penalty = self._tying_penalty()
            scale(penalty).backward()
            losses["tying"] = penalty.detach()
        return losses

    def _decode(
        self,
        unit: Unit,
        x: Tensor,
        flow: list[Tensor],
        scale: Callable[[Tensor], Tensor],
        shared: bool,
    ) -> Tensor:
        """Train the unit's decoder on ``x``. Returns the loss; its gradient goes into ``flow``."""
        x = x.detach().requires_grad_()
        loss = info_nce(self._forward(self.decoders[unit.name], x), self.recipe.temperature, shared)
        scale(loss).backward()
        flow.append(_taken_gradient(x))
        return loss.detach()

    def _blocks(self) -> list[nn.Module]:
        blocks = list(chain.from_iterable(self.encoder.blocks()))
        wrap = Recomputed if self.recipe.low_memory else lambda module: module
        stem, first = blocks[0].children()
        if self.recipe.low_memory or (self.recipe.recompute_stem and self.recipe.stem != "cifar"):
            stem = Recomputed(stem)
        return [nn.Sequential(stem, wrap(first)), *map(wrap, blocks[1:])]

    def _memory_format(self, device: torch.device) -> torch.memory_format:
        suits = (
            channels_last_is_safe(self)
            if device.type == "cpu"
            else self.recipe.precision != "float32"
        )
        return (
            torch.channels_last if self.recipe.channels_last and suits else torch.contiguous_format
        )

    def _forward(self, module: nn.Module, x: Tensor) -> Tensor:
        if self.recipe.precision == "float32":
            return module(x)
        with torch.autocast(x.device.type, getattr(torch, self.recipe.precision)):
            return module(x)

    def _tying_penalty(self) -> Tensor:
        """Soft sharing: the squared distance between each shared stage and its copy."""
        stages = self.encoder.stages()
        distances = [
            (weight - copy).square().sum()
            for unit in self.units
            if unit.tied
            for weight, copy in zip(
                stages[unit.stage].parameters(),
                self.decoders.get_submodule(f"{unit.name}.0").parameters(),
                strict=True,
            )
        ]
        return self.recipe.tying * torch.stack(distances).sum()


@dataclass
class _Piece:
    """Consecutive blocks that belong to the same units, after their forward pass."""

    start: int
    module: nn.Module
    input: Tensor
    output: Tensor
    # The sum of output gradients that the weights have yet to receive, if there is one.
    owed: list[Tensor] = field(default_factory=list)

    def backward(self, flow: list[Tensor], trains: bool, goes_on: bool, is_last: bool) -> None:
        """Take one unit's output gradient. If it ``goes_on`` down, put the input's in its place.

        A shared piece gets two output gradients, of which only the lower unit's may travel on.
        Weight gradients are linear in the output gradient, though. So a pass to the input alone
        serves the lower unit, and one pass to the weights, with the sum, serves both.
        """
        if trains and goes_on and is_last and not self.owed:  # not shared: one ordinary pass
            _HandOver.apply(self.output, flow).backward()
            flow.append(_taken_gradient(self.input))
            return
        if trains:
            self.owed.append(self.owed.pop() + flow[0] if self.owed else flow[0])
        if goes_on:
            flow[:] = torch.autograd.grad(self.output, self.input, flow, retain_graph=True)
        else:
            flow.clear()
        if is_last:
            _HandOver.apply(self.output, self.owed).backward(inputs=list(self.module.parameters()))


class _HandOver(torch.autograd.Function):
    """Starts a backward pass with the gradient in a list, which it empties.

    Given to ``backward`` itself, a gradient the size of a whole map would live to the pass's end.
    """

    @staticmethod
    def forward(ctx: Any, output: Tensor, holder: list[Tensor]) -> Tensor:
        ctx.holder = holder
        return output.new_zeros(())

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor, None]:
        return ctx.holder.pop(), None


def _taken_gradient(leaf: Tensor) -> Tensor:
    gradient, leaf.grad = leaf.grad, None
    assert gradient is not None
    return gradient
