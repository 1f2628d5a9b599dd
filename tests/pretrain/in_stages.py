"""Three float64 steps on fixed batches, with the encoder's stages shared out among processes."""

import sys
from pathlib import Path

import torch

from locodet.common.processes.distributed import joined, processes, rank
from pretrain import Recipe, load_recipe
from pretrain.state import TrainingState
from tests.pretrain.support import SIZE, small_backbone
from tests.support import randomise_norms

CASES = {
    "loco": ("2+2", {}),
    "low": ("1+3", {"low_memory": True, "res2_loss": True}),
    "gim": ("3+1", {"method": "gim"}),
    "simclr": ("2+2", {"method": "simclr"}),
    "upper": ("2+2", {"sharing": "upper_only"}),
    "block": ("3+3", {"sharing": "one_block", "arch": "presnet", "depth": 50}),
    "dinov2": ("2+2", {"vit_stages": 4, "image_size": SIZE, "decoder_epochs": 1}),
}


def three_steps(case, path, device):
    layout, settings = CASES[case]
    settings = {"batch_size": 3, "warmup_epochs": 1, **settings}
    settings["model_parallel"] = layout if processes() > 1 else "no"
    if case == "dinov2":
        recipe, source, size = load_recipe("loco_adapt", settings), small_backbone(case), [SIZE] * 2
    else:
        recipe = Recipe(**{"depth": 18, "width": 4, "learning_rate": 0.01, **settings})
        source, size = None, [40, 32]
    state = TrainingState(recipe, {"images": 3}, device, source)
    randomise_norms(state.model.cpu()).double().to(device)
    for views in torch.rand(3, 6, 3, *size, dtype=torch.float64):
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
