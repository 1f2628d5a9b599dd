"""Each decoder's loss over pretraining, as in the paper's appendix."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib

from locodet.common.errors import UserError
from locodet.common.figures import PLAIN_TEXT, figure_path, row_of_panels, save_figure, thinned
from locodet.common.files import StrPath
from locodet.common.pretrainer import PRETRAINING_LOG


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


def read_log(folder: Path) -> list[dict[str, Any]]:
    """The ``step`` and the ``loss`` by decoder of each line that a pretraining run has logged."""
    path = folder / PRETRAINING_LOG
    if not path.is_file():
        raise UserError(
            f"{folder} has no {PRETRAINING_LOG}. Give the --out folder of `loco pretrain`."
        )
    records = []
    lines = path.read_bytes().splitlines(keepends=True)
    for number, line in enumerate(lines, start=1):
        try:
            record = json.loads(line)
            records.append({"step": int(record["step"]), "loss": dict(record["loss"])})
        except (ValueError, KeyError, TypeError) as error:
            if line.strip() and line.endswith(b"\n"):  # else blank, or still being written
                raise UserError(f"{path} is damaged at line {number}.") from error
    if not records:
        raise UserError(f"{path} has no steps yet.")
    return records
