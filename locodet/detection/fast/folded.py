"""A frozen backbone with its norms folded into its convolutions.

The folding is done in a copy, so checkpoints and the guards see the backbone file's own tensors.
"""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.utils.fusion import fuse_conv_bn_eval

from locodet.common.errors import RunError

_PROBE = 64  # side of the crop on which the copy is checked
_TOLERANCE = 1e-2  # a GPU's TF32 convolutions differ by 1e-3, and a wrong fold by about 1


def fold_when_frozen(backbone: nn.Module) -> None:
    """Make the backbone run a folded copy of itself whenever it is wholly frozen."""
    backbone.forward = _Forward(backbone)


class _Forward:
    def __init__(self, backbone: nn.Module) -> None:
        self._backbone = backbone
        self._norms = [module for module in backbone.modules() if isinstance(module, _BatchNorm)]
        self._folded: Any = None
        self._state: list[tuple[int, int]] = []

    def __call__(self, images: Tensor) -> tuple[Tensor, ...]:
        backbone = self._backbone
        tensors = [*backbone.parameters(), *backbone.buffers()]
        if any(t.requires_grad for t in tensors) or any(norm.training for norm in self._norms):
            return type(backbone).forward(backbone, images)
        # Weights are loaded after the model is built, and again when a run resumes.
        if (state := [(t.data_ptr(), t._version) for t in tensors]) != self._state:
            self._folded, self._state = self._fold(images), state
        with torch.no_grad():
            return self._folded(images)

    @torch.no_grad()
    def _fold(self, images: Tensor) -> nn.Module:
        folded: Any = copy.deepcopy(self._backbone, {id(self): None})
        del folded.forward
        folded.eval()
        probe = images[:1, :, :_PROBE, :_PROBE].to(next(folded.parameters()).dtype)
        with torch.autocast(images.device.type, enabled=False):
            expected, pairs = _trace(folded, probe)
            for conv, norm in pairs:
                fused = fuse_conv_bn_eval(folded.get_submodule(conv), folded.get_submodule(norm))
                folded.set_submodule(conv, fused)
                folded.set_submodule(norm, nn.Identity())
            for found, wanted in zip(folded(probe), expected, strict=True):
                if (found - wanted).norm() > _TOLERANCE * wanted.norm():
                    raise RunError(
                        "With its norms folded, this backbone gives other features. Run with "
                        "--cfg-options fast.fold_norms=False."
                    )
        if images.is_contiguous(memory_format=torch.channels_last):
            folded.to(memory_format=torch.channels_last)
        return folded


def _trace(network: nn.Module, probe: Tensor) -> tuple[tuple[Tensor, ...], list[tuple[str, str]]]:
    """The outputs, and the name of each convolution with that of the norm which it feeds."""
    names = {module: name for name, module in network.named_modules()}
    makers: dict[Tensor, nn.Module] = {}
    pairs = []

    def note(module: nn.Module, args: tuple[Tensor, ...], output: Tensor) -> None:
        if type(module) is nn.Conv2d:
            makers[output] = module
        elif isinstance(module, _BatchNorm) and args[0] in makers:
            pairs.append((names[makers[args[0]]], names[module]))

    hooks = [module.register_forward_hook(note) for module in names]
    outputs = network(probe)
    for hook in hooks:
        hook.remove()
    return outputs, pairs
