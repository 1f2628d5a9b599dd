"""One float64 step of each method on this process's share of a fixed batch."""

import sys

import torch

from locodet.common.processes.distributed import joined, processes, rank
from pretrain import Recipe
from pretrain.state import TrainingState
from tests.support import randomise_norms

CASES = {
    "simclr": {"method": "simclr"},
    "gim": {"method": "gim"},
    "loco": {"method": "loco"},
    "plain": {"plain_step": True},
    "soft": {"sharing": "soft"},
    "one_block": {"sharing": "one_block", "arch": "shufflenet", "depth": 50},
}


def one_step(case, device):
    recipe = Recipe(**{"depth": 18, "width": 4, "batch_size": 6, **CASES[case]})
    state = TrainingState(recipe, {"images": 6}, torch.device("cpu"))
    model = randomise_norms(state.model).double()
    pairs = torch.rand(2, 6, 3, 40, 32, dtype=torch.float64)
    pairs[:, 3:] += 1  # so that one process's statistics are far from the batch's
    model.to(device)
    state.update(pairs.chunk(processes(), dim=1)[rank()].flatten(0, 1).to(device))
    [(_, _, losses)] = state.report()
    gradients = {name: weight.grad.cpu() for name, weight in model.named_parameters()}
    return {"losses": losses, "gradients": gradients, "state": model.cpu().state_dict()}


if __name__ == "__main__":
    with joined() as device:
        torch.save({case: one_step(case, device) for case in CASES}, f"{sys.argv[1]}/{rank()}.pth")
