"""Counting the operations at which the host would wait for a GPU. It runs inside the emulation.

What an operator does within itself is not seen, but for those that are listed here. Nor is the
backward pass, where boolean indexing waits once more.
"""

import traceback
from collections import Counter

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree

from tests.gpu.emulation import gpu_of

_VALUES = ("item", "tolist", "__bool__", "__int__", "__float__", "__index__", "equal", "allclose")
_SIZES = ("nonzero", "argwhere", "unique", "masked_select", "bincount", "repeat_interleave", "nms")


class Waits(TorchFunctionMode):
    """``reads`` need an answer from the GPU. ``uploads`` are copies to it that block."""

    def __init__(self):
        super().__init__()
        self.reads, self.uploads = Counter(), Counter()  # by the function that made them

    def __torch_function__(self, func, kinds, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        result = func(*args, **kwargs)
        given = [leaf for leaf in pytree.tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        if name in ("to", "cuda", "cpu", "type_as"):
            before, after = _on_gpu(args[0]), _on_gpu(result)
            self._count(self.reads, before and not after)
            self._count(self.uploads, after and not before and not kwargs.get("non_blocking"))
        elif name in ("tensor", "as_tensor", "new_tensor"):
            self._count(self.uploads, _on_gpu(result) and not _on_gpu(args[name == "new_tensor"]))
        elif name in ("__getitem__", "__setitem__") and _on_gpu(args[0]):
            indices = args[1] if isinstance(args[1], tuple) else (args[1],)
            is_fill = name == "__setitem__" and len(indices) == 1 and not _on_gpu(args[2])
            for index in indices:
                if _on_gpu(index):
                    is_mask = index.dtype == torch.bool
                    self._count(self.reads, not is_fill if is_mask else not index.ndim)
                else:
                    self._count(self.uploads, isinstance(index, Tensor | list))
        elif name in _VALUES + _SIZES or (name == "where" and len(args) == 1):
            self._count(self.reads, any(map(_on_gpu, given)))
        return result

    def _count(self, counter, waits):
        if waits:
            stack = traceback.extract_stack()[:-2]
            counter[next(f.name for f in reversed(stack) if "/torch/" not in f.filename)] += 1


def _on_gpu(value):
    return isinstance(value, Tensor) and gpu_of(value) is not None
