"""SimCLR, GIM and LoCo in plain PyTorch. Only the names in ``__all__`` are public.

To read the method, start with ``_units.py`` and ``_local.py``.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pretrain._errors import RunError, UserError
from pretrain._recipe import Recipe, load_recipe

if TYPE_CHECKING:
    from pretrain._cost import stage_costs
    from pretrain._plot_losses import plot_losses
    from pretrain._plot_tsne import plot_tsne
    from pretrain._probe import probe
    from pretrain._trainer import train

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
    "plot_losses": "_plot_losses",
    "plot_tsne": "_plot_tsne",
    "probe": "_probe",
    "stage_costs": "_cost",
    "train": "_trainer",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
