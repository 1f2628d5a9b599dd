"""Making AdamW's rate mean the same for every pretrained network.

AdamW moves a weight by about its learning rate, whatever the weight's size. But the norm after a
convolution cancels that size, so it is an accident of pretraining: timm's ResNets that LAMB
trained have weights over ten times the usual size. At one rate, they would hardly move.
"""

import re
from collections.abc import Iterable, Mapping

from torch import Tensor

_ATTENTION = re.compile(r"\.(?:attn|attention|self_attn)\.")
_USUAL_SIZE = 0.02  # root mean square; the median convolution of DETR's ResNet-50 has 0.021


def has_attention(names: Iterable[str]) -> bool:
    """Whether a network has attention, by the names of its weights."""
    return any(map(_ATTENTION.search, names))


def rate_multipliers(weights: Mapping[str, Tensor]) -> dict[str, float]:
    """For each convolution of a network without attention: its size over the usual one.

    Multiply its learning rate by this, and divide its weight decay, which AdamW scales by the rate.
    """
    if has_attention(weights):
        return {}
    return {
        name: float(weight.detach().double().square().mean().sqrt()) / _USUAL_SIZE or 1.0
        for name, weight in weights.items()
        if weight.ndim == 4
    }
