"""SimCLR, GIM and LoCo in plain PyTorch. Only the names in ``__all__`` are public.

To read the method, start with ``units.py`` and ``step.py``.
"""

from typing import TYPE_CHECKING

from locodet.common.errors import RunError, UserError
from locodet.common.lazy import lazy_names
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

__getattr__ = lazy_names(
    __name__,
    {
        "stage_costs": "pretrain.cost",
        "train": "pretrain.trainer",
        # These were released under this package's name.
        "plot_losses": "locodet.probes",
        "plot_tsne": "locodet.probes",
        "probe": "locodet.probes",
    },
)
