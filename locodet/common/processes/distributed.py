"""Data parallelism on torch.distributed. Without a process group, each function is the identity."""

import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed

from locodet.common.errors import RunError, UserError
from locodet.common.processes.devices import select_device

LONGEST_WAIT = timedelta(hours=2)  # while one process looks at a million files on a slow disk

_T = TypeVar("_T")


def rank() -> int:
    return distributed.get_rank() if distributed.is_initialized() else 0


def processes() -> int:
    return distributed.get_world_size() if distributed.is_initialized() else 1


def require_single_process(job: str) -> None:
    """Raise under torchrun, where each rank would work alone and overwrite the others' files."""
    if os.environ.get("WORLD_SIZE", "1") != "1":
        raise UserError(
            f"WORLD_SIZE is {os.environ['WORLD_SIZE']}, but {job} runs on one process only. "
            "Start it without torchrun."
        )


@contextmanager
def joined() -> Iterator[torch.device]:
    """Join torchrun's processes, if any, on NCCL or gloo. Yields this process's device."""
    device = select_device()
    ours = os.environ.get("WORLD_SIZE", "1") != "1" and not distributed.is_initialized()
    if ours:
        backend = "nccl" if device.type == "cuda" else "gloo"
        distributed.init_process_group(backend, timeout=LONGEST_WAIT)
    yield device
    # Not after an error. NCCL would wait for peers that are inside a collective, and the job would
    # hang with its message unprinted. When this process exits, torchrun ends the others.
    if ours:
        distributed.barrier()
        distributed.destroy_process_group()
        # In torch 2.14, a gloo thread that frees its last tensor while Python exits aborts the
        # process, and a finished job would seem to have failed.
        time.sleep(0.5)


def on_first(job: Callable[[], _T]) -> _T:
    """Run ``job`` on the first process. All get its result, or its error."""
    if processes() == 1:
        return job()
    result: Any = None
    failure: Any = None
    if rank() == 0:
        try:
            result = job()
        except (UserError, RunError, OSError) as error:
            failure = error
    message = [result, failure]
    distributed.broadcast_object_list(message)
    result, failure = message
    if failure is not None:
        raise failure
    return result


def from_all(items: list[_T]) -> list[_T]:
    """Join every process's list, in order of rank."""
    if processes() == 1:
        return items
    lists: list[Any] = [None] * processes()
    distributed.all_gather_object(lists, items)
    return [item for part in lists for item in part]


def sum_over_processes(tensor: Tensor) -> Tensor:
    if processes() > 1:
        tensor = tensor.clone(memory_format=torch.contiguous_format)
        distributed.all_reduce(tensor)
    return tensor


def average_gradients(parameters: Iterable[Tensor]) -> None:
    """Replace each gradient by its mean over the processes.

    DistributedDataParallel expects one backward pass a step, and local learning has many.
    """
    if processes() > 1:
        gradients = [weight.grad for weight in parameters if weight.grad is not None]
        flat = torch.cat([gradient.flatten() for gradient in gradients])
        distributed.all_reduce(flat)
        parts = flat.div_(processes()).split([gradient.numel() for gradient in gradients])
        for gradient, part in zip(gradients, parts, strict=True):
            gradient.copy_(part.view_as(gradient))


def gather_rows(rows: Tensor) -> Tensor:
    """Every process's rows, in order of rank. Gradients flow back to where each row came from."""
    return _GatherRows.apply(rows) if processes() > 1 else rows


class _GatherRows(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor) -> Tensor:
        rows = rows.contiguous()
        parts = [torch.empty_like(rows) for _ in range(processes())]
        distributed.all_gather(parts, rows)
        return torch.cat(parts)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return sum_over_processes(gradient).chunk(processes())[rank()]
