"""One float64 step of each method on this process's share of a fixed batch."""

import sys

import torch

from locodet.common.processes.distributed import joined, processes, rank
from pretrain import Recipe, load_recipe
from pretrain.state import TrainingState
from tests.pretrain.support import SIZE, applied_gradients, small_backbone
from tests.support import randomise_norms

CASES = {
    "simclr": {"method": "simclr"},
    "gim": {"method": "gim"},
    "loco": {"method": "loco"},
    "plain": {"plain_step": True},
    "soft": {"sharing": "soft"},
    "one_block": {"sharing": "one_block", "arch": "shufflenet", "depth": 50},
    "timm vit": {},
    "timm convnext": {"low_memory": True},
    "resnet": {"freeze_norms": False},
}
FROM_INIT = ("timm vit", "timm convnext", "resnet")


def one_step(case, device):
    if case in FROM_INIT:
        settings = {"image_size": SIZE, "batch_size": 6, "decoder_epochs": 0, **CASES[case]}
        settings["learning_rate"] = 1e-9  # AdamW would magnify the rounding of a zero gradient
        recipe, source, size = load_recipe("loco_adapt", settings), small_backbone(case), [SIZE] * 2
    else:
        recipe = Recipe(**{"depth": 18, "width": 4, "batch_size": 6, **CASES[case]})
        source, size = None, [40, 32]
    state = TrainingState(recipe, {"images": 6}, torch.device("cpu"), source)
    model, gradients = randomise_norms(state.model).double(), applied_gradients(state)
    pairs = torch.rand(2, 6, 3, *size, dtype=torch.float64)
    pairs[:, 3:] += 1  # so that one process's statistics are far from the batch's
    model.to(device)
    state.update(pairs.chunk(processes(), dim=1)[rank()].flatten(0, 1).to(device))
    [(_, _, losses)] = state.report()
    return {"losses": losses, "gradients": gradients, "state": model.cpu().state_dict()}


if __name__ == "__main__":
    with joined() as device:
        torch.save({case: one_step(case, device) for case in CASES}, f"{sys.argv[1]}/{rank()}.pth")
