"""SyncBN on unequal and empty batches. test_distributed.py starts this through torchrun."""

import sys
from pathlib import Path

import torch

from locodet.common.processes.distributed import joined, rank
from locodet.common.processes.sync_norm import synchronise_on_cpu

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
        for weight in norm.parameters():
            weight.grad = torch.zeros_like(weight)
        (y := norm(x)).backward(gradient[rows].to(x.device))
        for_x = torch.zeros_like(x) if x.grad is None else x.grad  # torch gives an empty rank none
        step = {"y": y, "x": for_x, "weight": norm.weight.grad, "bias": norm.bias.grad}
        step.update(mean=norm.running_mean, variance=norm.running_var)
        steps.append({name: value.detach().cpu().clone() for name, value in step.items()})
    return steps


def assert_equals_one_process(folder):
    """Hold the steps that two ranks saved in ``folder`` against plain BN's."""
    steps = zip(*(torch.load(folder / f"{part}.pth") for part in range(2)), strict=True)
    for (first, second), expected in zip(steps, norm_steps(torch.nn.BatchNorm2d(3)), strict=True):
        for own in (first, second):
            found = {name: torch.cat([first[name], second[name]]) for name in ("y", "x")}
            found |= {name: first[name] + second[name] for name in ("weight", "bias")}
            torch.testing.assert_close({**own, **found}, expected, rtol=1e-10, atol=1e-12)


if __name__ == "__main__":
    with joined() as device:
        synchronise_on_cpu(layer := torch.nn.SyncBatchNorm(3, device=device))
        torch.save(norm_steps(layer, rank()), Path(sys.argv[1], f"{rank()}.pth"))
