"""Random generators that carry on across a resume. mmengine 0.10.7 saves none of them."""

import functools
import random
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from mmengine.dataset import InfiniteSampler
from mmengine.hooks import Hook
from mmengine.runner import IterBasedTrainLoop, Runner
from torch import Tensor
from torch.utils.data import DataLoader, get_worker_info

from locodet.common.processes.distributed import from_all, processes, rank
from locodet.compat.batches import resume_batches

State = dict[str, Any]  # plain values, so that a checkpoint can hold it

_IN_BATCH = "random_state"
_IN_CHECKPOINT = "random_states"


def get_state(with_gpu: bool) -> State:
    """The state of Python's, NumPy's and torch's generators."""
    name, keys, *rest = np.random.get_state()
    state = {
        "python": random.getstate(),
        "numpy": (name, np.asarray(keys).tolist(), *rest),
        "torch": _as_text(torch.get_rng_state()),
    }
    if with_gpu and torch.cuda.is_available():
        state["cuda"] = _as_text(torch.cuda.get_rng_state())
    return state


def set_state(state: State) -> None:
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


def _start_worker(usual: Callable[[int], None] | None, states: dict[int, State], id: int) -> None:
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
        self._of_workers: dict[int, State] = {}
        self._gathered: list[dict[str, Any]] | None = None
        self._resumed: State | None = None
        self._before_validation: State = {}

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
            resume_batches(loop)
            loader.worker_init_fn = usual
        elif self._resumed and loader.persistent_workers:
            # Only their first start draws a number, so start them now, with nothing to load.
            loader.batch_sampler.skip = len(loader)
            iter(loader)
        if self._resumed:
            set_state(self._resumed)
