"""What holds the peak memory of a pretraining step, counted for batches too large to run here.

A step is run on two small batches, and each tensor's birth and death is noted. Its size is linear
in the batch, which gives the memory at every moment for any batch. The count cannot see what an
operator allocates inside, so it is made for the networks whose peaks ``pretraining_memory`` has
measured, and shown beside those.
"""

import argparse
import weakref
from collections import Counter
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.measure import RECORDS, save_record
from benchmarks.pretraining_memory import BATCH, NETWORKS, start_training
from locodet.common.json_files import read_json
from pretrain.state import TrainingState

PARTS = (
    "Encoder's activations",
    "Decoder's activations",
    "Gradients of activations",
    "Weights",
    "Their gradients",
    "Optimiser's state",
)
_SMALL = (2, 4)  # images
_BATCHES = (BATCH, 128, 256)
_METHODS = ("SimCLR", "GIM", "LoCo")


class Event(NamedTuple):
    part: str
    size: int  # in bytes; negative when it is freed


class Allocations(TorchDispatchMode):
    """Notes each new storage that an operator returns, and when it is freed."""

    def __init__(self, decoders: nn.ModuleDict) -> None:
        super().__init__()
        self.events: list[Event] = []
        self._in_decoder = False
        for decoder in decoders.values():
            decoder.register_forward_pre_hook(lambda *_: setattr(self, "_in_decoder", True))
            decoder.register_forward_hook(lambda *_: setattr(self, "_in_decoder", False))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        out = func(*args, **(kwargs or {}))
        given = _storages((args, kwargs))
        part = PARTS[self._in_decoder] if torch.is_grad_enabled() else PARTS[2]
        for address, storage in _storages(out).items():
            if address not in given:
                self.events.append(Event(part, storage.nbytes()))
                weakref.finalize(storage, self.events.append, Event(part, -storage.nbytes()))
        return out


def _storages(values: Any) -> dict[int, Any]:
    tensors = [value for value in tree_leaves(values) if isinstance(value, Tensor)]
    return {tensor.untyped_storage().data_ptr(): tensor.untyped_storage() for tensor in tensors}


class Account:
    def __init__(self, state: TrainingState) -> None:
        def step(images: int) -> None:
            state.update(torch.rand(2 * images, 3, *[state.recipe.image_size] * 2))
            state.report()

        step(_SMALL[0])  # creates the optimiser's state
        self._traces = []
        for images in _SMALL:
            with Allocations(state.model.decoders) as seen:
                step(images)
            self._traces.append(list(seen.events))
        self._fixed = {
            part: sum(storage.nbytes() for storage in _storages(list(tensors.values())).values())
            for part, tensors in (
                ("Weights", state.model.state_dict()),
                ("Optimiser's state", state._optimizer.state),
            )
        }

    def at_peak(self, images: int) -> dict[str, float]:
        """The gigabytes of each part, at the moment when their sum is largest."""
        alive: Counter[str] = Counter(self._fixed)
        peak = alive.copy()
        for small, large in zip(*self._traces, strict=True):
            growth = (large.size - small.size) // (_SMALL[1] - _SMALL[0])
            is_of_weights = small.part == PARTS[2] and not growth
            part = "Their gradients" if is_of_weights else small.part
            alive[part] += small.size + growth * (images - _SMALL[0])
            if alive.total() > peak.total():
                peak = alive.copy()
        return {part: peak[part] / 1e9 for part in PARTS}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    parts, savings, counts = [], [], {}
    for network, described in NETWORKS.items():
        if not (record := RECORDS / f"pretraining_memory_{network}.json").exists():
            continue
        measured = read_json(record)["measured"]["peak_gb"]
        for method in _METHODS:
            account = Account(start_training(network, method))
            counts[f"{network} {method}"] = [account.at_peak(images) for images in _BATCHES]
            own = counts[f"{network} {method}"][0]
            figures = [*own.values(), sum(own.values()), measured[method]]
            parts.append([described.title, method, *(f"{value:.2f}" for value in figures)])
        simclr, *local = ([sum(c.values()) for c in counts[f"{network} {m}"]] for m in _METHODS)
        ratios = [f"{a / b:.2f}" for own in local for a, b in zip(simclr, own, strict=True)]
        savings.append([described.title, *ratios])
    save_record("memory_parts", ["Network", "Method", *PARTS, "Sum", "Measured"], parts, counts)
    headings = [f"{method} at {images}" for method in _METHODS[1:] for images in _BATCHES]
    save_record("memory_savings", ["Network", *headings], savings, None)


if __name__ == "__main__":
    main()
