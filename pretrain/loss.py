"""The contrastive loss."""

import torch
from torch import Tensor
from torch.nn import functional

from locodet.common.processes.distributed import gather_rows, rank


def info_nce(projections: Tensor, temperature: float, shared: bool = True) -> Tensor:
    """SimCLR's loss on this process's (2N, D) rows, where rows i and i + N show the same image.

    Each row picks its partner among all other rows: those of all processes, if they have
    ``shared`` the batch. The means of the two directions are summed, so this is twice the mean
    over rows that some libraries report.
    """
    count = len(projections)
    precise = projections.to(torch.promote_types(projections.dtype, torch.float32))
    unit = functional.normalize(precise, dim=1)
    everyone, first = (gather_rows(unit), rank() * count) if shared else (unit, 0)
    logits = unit @ everyone.T / temperature  # (2N, 2N x processes)
    themselves = first + torch.arange(count, device=unit.device)
    logits = logits.scatter(1, themselves[:, None], -torch.inf)
    return 2 * functional.cross_entropy(logits, themselves.roll(count // 2))
