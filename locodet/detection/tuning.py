"""The optimiser of the protocols that tune any backbone."""

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mmengine.optim import DefaultOptimWrapperConstructor
from mmengine.registry import OPTIM_WRAPPER_CONSTRUCTORS
from torch import Tensor, nn

from locodet.backbones.file import read_backbone
from locodet.backbones.rates import has_attention, rate_multipliers

TUNING = "TuningConstructor"

_BLOCK = re.compile(r".*(?:blocks|layers?)\.\d+\.")
_NO_DECAY = re.compile(r"token|pos_embed|position|class_embedding")


@OPTIM_WRAPPER_CONSTRUCTORS.register_module()
class TuningConstructor(DefaultOptimWrapperConstructor):
    """Gives the backbone a lower rate than the heads, and its norms and biases no weight decay.

    ``paramwise_cfg`` has the ``backbone_lr``, which ``rate_multipliers`` fits to each convolution.
    A network with attention gets ``transformer_lr`` after its last block, and ``layer_decay`` times
    as much for each twelfth of its depth below.
    """

    def add_params(self, params: list[dict[str, Any]], module: nn.Module, **unused: Any) -> None:
        trained = {
            name: weight for name, weight in module.named_parameters() if weight.requires_grad
        }
        own = {name: trained.pop(name) for name in list(trained) if name.startswith("backbone.")}
        params.append({"params": list(trained.values())})
        multipliers = rate_multipliers(_starting_weights(module.backbone))
        groups = defaultdict(list)
        for name, rate in backbone_rates(own, **self.paramwise_cfg).items():
            multiplier = multipliers.get(name.removeprefix("backbone."), 1.0)
            decays = own[name].ndim > 1 and not _NO_DECAY.search(name)
            decay = (self.base_wd or 0.0) / multiplier if decays else 0.0
            groups[rate * multiplier, decay].append(own[name])
        for (rate, decay), weights in groups.items():
            params.append({"params": weights, "lr": rate, "weight_decay": decay})


def _starting_weights(backbone: Any) -> dict[str, Tensor]:
    """Those of the backbone's file, since mmengine builds the optimiser before it loads them."""
    start = backbone.init_cfg
    if isinstance(start, dict) and start.get("checkpoint"):
        return read_backbone(Path(start["checkpoint"])).state_dict
    return backbone.state_dict()  # a check of the config alone


def backbone_rates(
    names: Iterable[str], backbone_lr: float, transformer_lr: float, layer_decay: float
) -> dict[str, float]:
    """The learning rate of each weight, given their names in the order of the network."""
    names = list(names)
    if not has_attention(names):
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
