"""Model parallelism: each process holds consecutive stages of the encoder.

Activations go up to the next process. One gradient comes back down, if a unit spans the boundary.
Nothing else passes, so a lower process starts its next step while those above finish this one.
"""

import torch
from torch import Tensor, distributed

from locodet.common.errors import UserError, counted
from locodet.common.processes.distributed import processes, rank

_TYPES = (torch.float32, torch.bfloat16, torch.float64)


class Pipeline:
    """This process's blocks, and its exchanges with the processes below and above it."""

    def __init__(
        self, stages_per_process: str, counts: tuple[int, ...], device: torch.device
    ) -> None:
        shares = [int(share) for share in stages_per_process.split("+")]
        if sum(shares) != len(counts) or len(shares) != processes():
            raise UserError(
                f"model_parallel={stages_per_process} must have one term for each process, and "
                f"add up to the encoder's {len(counts)} stages. This run has "
                f"{counted(processes(), 'process')}."
            )
        first_stage = sum(shares[: rank()])
        end_stage = first_stage + shares[rank()]
        self.blocks = range(sum(counts[:first_stage]), sum(counts[:end_stage]))
        self._device = device
        self._sending: list[tuple[distributed.Work | None, Tensor]] = []
        self._announced = False
        self._from_below: tuple[list[int], torch.dtype] | None = None

    def send_up(self, features: Tensor) -> None:
        if not self._announced:  # every batch has the same shape
            shape = [*features.shape, 0][:4]  # a ViT's tokens have three axes
            header = [*shape, _TYPES.index(features.dtype)]
            distributed.send(torch.tensor(header, device=self._device), rank() + 1)
            self._announced = True
        self._send(features, rank() + 1)

    def receive_from_below(self) -> Tensor:
        if self._from_below is None:
            header = torch.empty(5, dtype=torch.long, device=self._device)
            distributed.recv(header, rank() - 1)
            *shape, kind = header.tolist()
            self._from_below = [side for side in shape if side], _TYPES[kind]
        return self._receive(*self._from_below, rank() - 1)

    def send_down(self, gradient: Tensor) -> None:
        self._send(gradient, rank() - 1)

    def receive_from_above(self, features: Tensor) -> Tensor:
        return self._receive(list(features.shape), features.dtype, rank() + 1)

    def finish_step(self) -> None:
        """Wait until all that this step sent has left."""
        for work, _ in self._sending:
            if work:
                work.wait()
        self._sending.clear()

    def _send(self, tensor: Tensor, to: int) -> None:
        tensor = tensor.detach().movedim(1, -1).contiguous()  # no copy if channels are last
        self._sending.append((distributed.isend(tensor, to), tensor))

    def _receive(self, shape: list[int], kind: torch.dtype, source: int) -> Tensor:
        views, channels, *sides = shape
        tensor = torch.empty(views, *sides, channels, dtype=kind, device=self._device)
        distributed.recv(tensor, source)
        return tensor.movedim(-1, 1)
