"""Three float64 steps on fixed batches, with the encoder's stages shared out among processes."""

import sys
from pathlib import Path

import torch

from locodet.common.processes.distributed import joined, processes, rank
from pretrain import Recipe
from pretrain.state import TrainingState
from tests.support import randomise_norms

CASES = {
    "loco": ("2+2", {}),
    "low": ("1+3", {"low_memory": True, "res2_loss": True}),
    "gim": ("3+1", {"method": "gim"}),
    "simclr": ("2+2", {"method": "simclr"}),
    "upper": ("2+2", {"sharing": "upper_only"}),
    "block": ("3+3", {"sharing": "one_block", "arch": "presnet", "depth": 50}),
}


def three_steps(case, path, device):
    layout, settings = CASES[case]
    settings = {"depth": 18, "width": 4, "batch_size": 3, "warmup_epochs": 1, **settings}
    recipe = Recipe(
        **settings, learning_rate=0.01, model_parallel=layout if processes() > 1 else "no"
    )
    state = TrainingState(recipe, {"images": 3}, device)
    randomise_norms(state.model.cpu()).double().to(device)
    for views in torch.rand(3, 6, 3, 40, 32, dtype=torch.float64):
        state.update(views.to(device) if rank() == 0 else None)
    losses = [losses for *_, losses in state.report()]
    state.save(path)
    return losses


if __name__ == "__main__":
    with joined() as device:
        for case in CASES:
            losses = three_steps(case, Path(sys.argv[1], f"{case}.pth"), device)
            if rank() == 0:
                torch.save(losses, Path(sys.argv[1], f"{case}.losses"))
