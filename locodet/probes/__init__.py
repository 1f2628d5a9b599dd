"""Classification probes of a frozen encoder, and plots of pretraining."""

from typing import TYPE_CHECKING

from locodet.common.lazy import lazy_names

if TYPE_CHECKING:
    from locodet.probes.classification import probe
    from locodet.probes.loss_curves import plot_losses
    from locodet.probes.tsne import plot_tsne

__all__ = ["plot_losses", "plot_tsne", "probe"]
__getattr__ = lazy_names(
    __name__,
    {
        "plot_losses": "locodet.probes.loss_curves",
        "plot_tsne": "locodet.probes.tsne",
        "probe": "locodet.probes.classification",
    },
)
