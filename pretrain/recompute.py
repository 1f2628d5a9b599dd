"""Trading time for memory: running a module again in the backward pass."""

import contextlib

from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from pretrain.recipe import Recipe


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
    """Runs a module and keeps only its input. BN's running statistics still move once a step."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, x: Tensor) -> Tensor:
        def contexts() -> tuple[
            contextlib.AbstractContextManager, contextlib.AbstractContextManager
        ]:
            return contextlib.nullcontext(), _SpareBuffers(self.module)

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
