"""Trading time for memory: running a module again in the backward pass."""

import contextlib

from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint


class Recomputed(nn.Module):
    """Keeps only its input. BN's running statistics still move once a step."""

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
    """A class, since a shared stage enters it once for each of its two backward passes."""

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
