"""Each decoder's loss over pretraining, as in the paper's appendix."""

from collections.abc import Sequence
from pathlib import Path

import matplotlib

from locodet.common.figures import PLAIN_TEXT, figure_path, row_of_panels, save_figure, thinned
from locodet.common.files import StrPath
from pretrain.log import read_log


@matplotlib.rc_context(PLAIN_TEXT)
def plot_losses(runs: Sequence[StrPath], out: StrPath) -> None:
    """Draw a panel for each output folder of ``train``, with a curve for each decoder."""
    path = figure_path(out)
    figure, panels = row_of_panels(len(runs), sharey=True)
    logs = [read_log(Path(run)) for run in runs]
    # The tying penalty is no decoder's loss, and has another scale.
    names = sorted({name for log in logs for name in log[0]["loss"]} - {"tying"})
    for panel, run, log in zip(panels, runs, logs, strict=True):
        for colour, name in enumerate(names):
            if name in log[0]["loss"]:
                points = [(record["step"], record["loss"][name]) for record in log]
                panel.plot(*thinned(points), f"C{colour}", label=name)
        panel.set(title=Path(run).resolve().name, xlabel="step")
        panel.grid(alpha=0.3)
        panel.legend(title="decoder")
    panels[0].set_ylabel("contrastive loss")
    save_figure(figure, path)
