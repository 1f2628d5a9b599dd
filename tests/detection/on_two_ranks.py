"""SyncBN on unequal and empty batches. test_distributed.py starts this through torchrun."""

import sys
from pathlib import Path

import torch

from locodet.common.distributed import joined, rank
from locodet.common.sync_norm import synchronise_on_cpu

ROWS = [(3, 5), (4, 0), (0, 2), (0, 0)]  # of the two ranks, at each step


def norm_steps(norm, part=None):
    """Outputs, gradients and statistics for one rank's ``part`` of each batch, or the whole."""
    torch.manual_seed(0)
    norm.double().weight.data.copy_(torch.tensor([0.5, 1, 2]))
    steps = []
    for first, second in ROWS:
        x, gradient = (torch.randn(first + second, 3, 4, 2).double() * 3 + 1 for _ in range(2))
        rows = {None: slice(None), 0: slice(first), 1: slice(first, None)}[part]
        x = x[rows].to(norm.weight.device).requires_grad_()
        norm.zero_grad(set_to_none=False)
        (y := norm(x)).backward(gradient[rows].to(x.device))
        step = {"y": y, "x": x.grad, "weight": norm.weight.grad, "bias": norm.bias.grad}
        step.update(mean=norm.running_mean, variance=norm.running_var)
        steps.append({name: value.detach().cpu().clone() for name, value in step.items()})
    return steps


if __name__ == "__main__":
    with joined() as device:
        synchronise_on_cpu(layer := torch.nn.SyncBatchNorm(3, device=device))
        torch.save(norm_steps(layer, rank()), Path(sys.argv[1], f"{rank()}.pth"))
