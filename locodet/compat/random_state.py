"""Batches and random generators that depend on neither the number of processes nor a resume.

In mmdet 3.3, ``batch_size`` counts for each process and each groups its own images, so more GPUs
mean another protocol. mmengine 0.10.7 saves no generator, and resumes a loop that counts steps by
loading every earlier batch again.
"""

import copy
import functools
import itertools
import random
from collections.abc import Callable, Iterator
from typing import Any, TypedDict

import numpy as np
import torch
from mmdet.datasets import AspectRatioBatchSampler
from mmdet.registry import DATA_SAMPLERS
from mmengine.dataset import DefaultSampler, InfiniteSampler
from mmengine.hooks import Hook
from mmengine.runner import IterBasedTrainLoop, Runner
from mmengine.runner.loops import _InfiniteDataloaderIterator
from torch import Tensor
from torch.utils.data import DataLoader, get_worker_info

from locodet.common.processes.distributed import from_all, processes, rank

_IN_BATCH = "random_state"
_IN_CHECKPOINT = "random_states"


@DATA_SAMPLERS.register_module()
class GlobalBatchSampler(AspectRatioBatchSampler):
    """Forms the batches of a single process, and yields this process's share of each.

    An epoch's last batch is filled up with its first images, so every step has ``batch_size``.
    """

    # For the next pass only: the batches to leave out, and empty ones to yield in their place.
    # Loader processes take batches in turn, and the empty ones keep each to its own.
    skip = 0
    idle = 0

    def __init__(self, sampler: DefaultSampler | InfiniteSampler, batch_size: int) -> None:
        if not isinstance(sampler, DefaultSampler | InfiniteSampler):
            raise TypeError("the sampler must be a DefaultSampler or an InfiniteSampler")
        super().__init__(sampler, batch_size)

    def __len__(self) -> int:
        return -(-len(self.sampler.dataset) // self.batch_size)

    def __iter__(self) -> Iterator[list[int]]:
        whole = copy.copy(self.sampler)
        whole.rank, whole.world_size = 0, 1
        whole.num_samples = whole.total_size = len(whole.dataset)
        if isinstance(whole, InfiniteSampler):
            whole.indices = whole._indices_of_rank()
        skip, idle = self.skip, self.idle
        self.skip = self.idle = 0
        yield from itertools.repeat([], idle)
        for batch in itertools.islice(AspectRatioBatchSampler(whole, self.batch_size), skip, None):
            if missing := self.batch_size - len(batch):
                batch += itertools.islice(itertools.cycle(whole), missing)
            yield batch[self.sampler.rank :: self.sampler.world_size]


def _resume_batches(loop: IterBasedTrainLoop) -> None:
    """Move a loop that counts steps on to its next batch, without loading the earlier ones."""
    loader, batcher = loop.dataloader, loop.dataloader.batch_sampler
    loop.dataloader_iterator = loader._iterator = None  # ends its loader processes
    epoch, done = 0, loop.iter
    if not isinstance(batcher.sampler, InfiniteSampler):  # a finished epoch is yet to be left
        epoch = (loop.iter - 1) // len(batcher)
        done -= epoch * len(batcher)
        batcher.sampler.set_epoch(epoch)
    idle = done % loader.num_workers if loader.num_workers else 0
    batcher.skip, batcher.idle = done, idle
    batches = _InfiniteDataloaderIterator(loader)
    batches._epoch = epoch
    # The loop discards as many as it has steps behind it.
    loop.dataloader_iterator = itertools.chain(itertools.repeat(None, loop.iter - idle), batches)


class Generators(TypedDict, total=False):
    """The state of each generator, in plain values that a checkpoint can hold."""

    python: tuple[Any, ...]
    numpy: tuple[Any, ...]
    torch: str
    cuda: str


def get_state(with_gpu: bool) -> Generators:
    name, keys, *rest = np.random.get_state()
    state: Generators = {
        "python": random.getstate(),
        "numpy": (name, np.asarray(keys).tolist(), *rest),
        "torch": _as_text(torch.get_rng_state()),
    }
    if with_gpu and torch.cuda.is_available():
        state["cuda"] = _as_text(torch.cuda.get_rng_state())
    return state


def set_state(state: Generators) -> None:
    random.setstate(state["python"])
    np.random.set_state(state["numpy"])
    torch.set_rng_state(_as_tensor(state["torch"]))
    if "cuda" in state and torch.cuda.is_available():
        torch.cuda.set_rng_state(_as_tensor(state["cuda"]))


def _as_text(state: Tensor) -> str:
    return state.numpy().tobytes().hex()


def _as_tensor(text: str) -> Tensor:
    return torch.frombuffer(bytearray.fromhex(text), dtype=torch.uint8)


def report_random_state(loader: DataLoader) -> None:
    """Have each loader process send the state of its generators along with each batch."""
    loader.collate_fn = functools.partial(_collate, loader.collate_fn)


def _collate(collate: Callable[[list[Any]], Any], samples: list[Any]) -> Any:
    if not samples:  # see GlobalBatchSampler.idle
        return None
    batch, worker = collate(samples), get_worker_info()
    if worker is not None:
        batch[_IN_BATCH] = worker.id, get_state(with_gpu=False)
    return batch


def _start_worker(
    usual: Callable[[int], None] | None, states: dict[int, Generators], id: int
) -> None:
    if usual:
        usual(id)
    if id in states:
        set_state(states[id])


def _starts_new_workers(runner: Runner) -> bool:
    loader = runner.train_dataloader
    lasting = loader.persistent_workers or isinstance(loader.batch_sampler.sampler, InfiniteSampler)
    return not lasting and runner.iter % len(loader) == 0


class RandomStateHook(Hook):
    """Saves the generators of each process and its loaders, and resumes with them.

    Validation leaves them as they were, since a resumed run does not repeat it.
    """

    priority = "HIGHEST"  # before any other hook sees a batch

    def __init__(self) -> None:
        self._of_workers: dict[int, Generators] = {}
        self._gathered: list[dict[str, Generators | dict[int, Generators]]] | None = None
        self._resumed: Generators | None = None
        self._before_validation: Generators = {}

    def before_train_iter(self, runner: Runner, batch_idx: int, data_batch: Any = None) -> None:
        if _starts_new_workers(runner):
            self._of_workers = {}
        if _IN_BATCH in data_batch:
            worker, state = data_batch.pop(_IN_BATCH)
            self._of_workers[worker] = state

    def before_val(self, runner: Runner) -> None:
        self._before_validation = get_state(with_gpu=True)

    def after_val(self, runner: Runner) -> None:
        set_state(self._before_validation)

    def gather(self) -> None:
        """Collect the states for the next checkpoint. Call this from every process."""
        self._gathered = from_all([{"own": get_state(with_gpu=True), "workers": self._of_workers}])

    def before_save_checkpoint(self, runner: Runner, checkpoint: dict[str, Any]) -> None:
        if self._gathered:
            checkpoint[_IN_CHECKPOINT], self._gathered = self._gathered, None

    def after_load_checkpoint(self, runner: Runner, checkpoint: dict[str, Any]) -> None:
        states = checkpoint.get(_IN_CHECKPOINT, [])
        if runner._resume and len(states) == processes():
            self._resumed, self._of_workers = states[rank()]["own"], states[rank()]["workers"]

    def before_train(self, runner: Runner) -> None:
        loop = runner.train_loop
        loader, counts_steps = loop.dataloader, isinstance(loop, IterBasedTrainLoop)
        usual = loader.worker_init_fn
        # Other loader processes end with their epoch, and the next ones are seeded anew.
        if self._resumed and (counts_steps or loader.persistent_workers):
            loader.worker_init_fn = functools.partial(_start_worker, usual, dict(self._of_workers))
        if counts_steps and loop.iter:
            _resume_batches(loop)
            loader.worker_init_fn = usual
        elif self._resumed and loader.persistent_workers:
            # Only their first start draws a number, so start them now, with nothing to load.
            loader.batch_sampler.skip = len(loader)
            iter(loader)
        if self._resumed:
            set_state(self._resumed)
