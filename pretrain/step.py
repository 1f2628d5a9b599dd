"""The paper's training step, written plainly. ``plain_step=true`` trains with it.

By default, ``fast_step.py`` gives the same gradients with less memory and fewer operations. The
tests hold it against this one.
"""

from collections.abc import Callable

from torch import Tensor, nn

from pretrain.learner import LocalLearner
from pretrain.loss import info_nce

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
