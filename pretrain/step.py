"""The paper's training step and loss, written plainly. ``plain_step=true`` trains with it.

By default, ``fast_step.py`` gives the same gradients with less memory and fewer operations. The
tests hold it against this one.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from locodet.common.processes.distributed import gather_rows, rank
from pretrain.learner import LocalLearner

LossScale = Callable[[Tensor], Tensor]  # multiplies a loss before its backward pass, for float16


def plain_step(model: LocalLearner, views: Tensor, scale: LossScale) -> dict[str, Tensor]:
    """Add every unit's gradients to ``.grad``, and return the losses by name.

    ``views`` is (2N, 3, H, W): the first view of each image, then the second.
    """
    blocks = model.blocks()
    features = []  # the output of each block
    x = views
    for block in blocks:
        x = model.run(block, x)
        features.append(x)

    losses = {}
    for unit in model.units:
        decoder = model.decoders[unit.name]
        projections = model.run(decoder, features[unit.blocks[-1]])
        loss = info_nce(projections, model.recipe.temperature)
        # This is what makes learning local: a loss reaches the weights of its own unit alone, so
        # its backward pass stops at the unit's first block. A shared block gets two gradients.
        trained = nn.ModuleList([blocks[index] for index in unit.trained] + [decoder])
        scale(loss).backward(inputs=list(trained.parameters()), retain_graph=True)
        losses[unit.name] = loss.detach()
    return losses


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
