"""The optimiser of the protocols that tune any backbone."""

import re
from collections.abc import Iterable
from typing import Any

from mmengine.optim import DefaultOptimWrapperConstructor
from mmengine.registry import OPTIM_WRAPPER_CONSTRUCTORS
from torch import nn

TUNING = "TuningConstructor"

_BLOCK = re.compile(r".*(?:blocks|layers?)\.\d+\.")
_ATTENTION = re.compile(r"\.(?:attn|attention|self_attn)\.")
_NO_DECAY = re.compile(r"token|pos_embed|position|class_embedding")


@OPTIM_WRAPPER_CONSTRUCTORS.register_module()
class TuningConstructor(DefaultOptimWrapperConstructor):
    """Gives the backbone a lower rate than the heads, and its norms and biases no weight decay.

    ``paramwise_cfg`` has the ``backbone_lr``. A network with attention gets ``transformer_lr``
    after its last block, and ``layer_decay`` times as much for each twelfth of its depth below.
    """

    def add_params(self, params: list[dict[str, Any]], module: nn.Module, **unused: Any) -> None:
        trained = {
            name: weight for name, weight in module.named_parameters() if weight.requires_grad
        }
        own = {name: trained.pop(name) for name in list(trained) if name.startswith("backbone.")}
        params.append({"params": list(trained.values())})
        groups: dict[tuple[float, bool], dict[str, Any]] = {}
        for name, rate in backbone_rates(own, **self.paramwise_cfg).items():
            decays = own[name].ndim > 1 and not _NO_DECAY.search(name)
            settings = {"lr": rate} if decays else {"lr": rate, "weight_decay": 0.0}
            groups.setdefault((rate, decays), {"params": [], **settings})
            groups[rate, decays]["params"].append(own[name])
        params += groups.values()


def backbone_rates(
    names: Iterable[str], backbone_lr: float, transformer_lr: float, layer_decay: float
) -> dict[str, float]:
    """The learning rate of each weight, given their names in the order of the network."""
    names = list(names)
    if not any(map(_ATTENTION.search, names)):
        return dict.fromkeys(names, backbone_lr)
    blocks: list[str] = []
    depths = {}  # the number of blocks up to each weight
    for name in names:
        if (block := _BLOCK.match(name)) and block[0] not in blocks:
            blocks.append(block[0])
        depths[name] = len(blocks)
    return {
        name: transformer_lr * layer_decay ** (12 * (1 - depth / len(blocks)) if blocks else 0)
        for name, depth in depths.items()
    }
