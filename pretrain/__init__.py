"""SimCLR, GIM and LoCo in plain PyTorch. Only the names in ``__all__`` are public.

To read the method, start with ``units.py`` and ``learner.py``.
"""

import importlib
from typing import TYPE_CHECKING, Any

from locodet.common.errors import RunError, UserError
from pretrain.recipe import Recipe, load_recipe

if TYPE_CHECKING:
    from locodet.probes.classification import probe
    from locodet.probes.loss_curves import plot_losses
    from locodet.probes.tsne import plot_tsne
    from pretrain.cost import stage_costs
    from pretrain.trainer import train

__all__ = [
    "Recipe",
    "RunError",
    "UserError",
    "load_recipe",
    "plot_losses",
    "plot_tsne",
    "probe",
    "stage_costs",
    "train",
]

# Imported on first use, so that commands which need no torch start at once.
_MODULES = {
    "plot_losses": "locodet.probes.loss_curves",
    "plot_tsne": "locodet.probes.tsne",
    "probe": "locodet.probes.classification",
    "stage_costs": "pretrain.cost",
    "train": "pretrain.trainer",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name]), name)
