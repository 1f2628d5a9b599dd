"""A frozen backbone with its norms folded into its convolutions.

The folding is done in a copy, so checkpoints and the guards see the backbone file's own tensors.
"""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.utils.fusion import fuse_conv_bn_eval

from locodet.backbones.frozen import is_wholly_frozen

_PROBE = 64  # side of the crop on which the copy is checked
_TOLERANCE = 1e-3  # rounding the folded weights gives about 1e-6, and a wrong fold about 1


def fold_when_frozen(backbone: nn.Module, warn: Callable[[str], None]) -> None:
    """Make the backbone run a folded copy of itself whenever it is wholly frozen.

    If the copy gives other features, the backbone runs as it is, and ``warn`` is told.
    """
    backbone.forward = _Forward(backbone, warn)


class _Forward:
    def __init__(self, backbone: nn.Module, warn: Callable[[str], None]) -> None:
        self._backbone, self._warn = backbone, warn
        self._folded: Any = None
        self._state: list[tuple[int, int]] = []

    def __call__(self, images: Tensor) -> tuple[Tensor, ...]:
        backbone = self._backbone
        tensors = [*backbone.parameters(), *backbone.buffers()]
        if not is_wholly_frozen(backbone):
            return type(backbone).forward(backbone, images)
        # Weights are loaded after the model is built, and again when a run resumes.
        if (state := [(t.data_ptr(), t._version) for t in tensors]) != self._state:
            self._folded, self._state = self._fold(images), state
        with torch.no_grad():
            if self._folded is None:
                return type(backbone).forward(backbone, images)
            return self._folded(images)

    @torch.no_grad()
    def _fold(self, images: Tensor) -> nn.Module | None:
        folded: Any = copy.deepcopy(self._backbone, {id(self._backbone.forward): None})
        del folded.forward
        folded.eval()
        # In double precision, which neither autocast nor TF32 touches. With a GPU's default of
        # TF32, a trained ResNet-50 and its right copy differ by 2%.
        probe = images[:1, :, :_PROBE, :_PROBE].double()
        expected, pairs = _trace(copy.deepcopy(folded).double(), probe)
        for conv, norm in pairs:
            fused = fuse_conv_bn_eval(folded.get_submodule(conv), folded.get_submodule(norm))
            folded.set_submodule(conv, fused)
            folded.set_submodule(norm, nn.Identity())
        for found, wanted in zip(copy.deepcopy(folded).double()(probe), expected, strict=True):
            if (found - wanted).norm() > _TOLERANCE * wanted.norm():
                self._warn("with its norms folded, the backbone gives other features")
                return None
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
