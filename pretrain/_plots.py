"""The figures of the paper's appendix: each decoder's loss, and a t-SNE of features."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from pretrain._errors import UserError
from pretrain._features import FrozenEncoder, LabelledImages
from pretrain._files import StrPath, atomic_path
from pretrain._labelled import Labelled, read_class_folders
from pretrain._metrics import read_log

_MOST_POINTS = 200  # on a curve; each is the mean of consecutive steps
_CLASSES, _IMAGES_PER_CLASS = 10, 50  # the paper's sample
_PLAIN_TEXT: Any = {"text.parse_math": False, "text.usetex": False}  # names may hold a $


@matplotlib.rc_context(_PLAIN_TEXT)
def plot_losses(runs: Sequence[StrPath], out: StrPath) -> None:
    """Draw a panel for each output folder of ``train``, with a curve for each decoder."""
    figure = _figure(len(runs), out)
    panels = figure.subplots(1, len(runs), sharey=True, squeeze=False)[0]
    logs = [read_log(Path(run)) for run in runs]
    # The tying penalty is no decoder's loss, and has another scale.
    names = sorted({name for log in logs for name in log[0]["loss"]} - {"tying"})
    for panel, run, log in zip(panels, runs, logs, strict=True):
        for colour, name in enumerate(names):
            if name in log[0]["loss"]:
                points = np.array([(record["step"], record["loss"][name]) for record in log])
                parts = np.array_split(points, min(len(points), _MOST_POINTS))
                panel.plot(*np.array([p.mean(0) for p in parts]).T, f"C{colour}", label=name)
        panel.set(title=Path(run).resolve().name, xlabel="step")
        panel.grid(alpha=0.3)
        panel.legend(title="decoder")
    panels[0].set_ylabel("contrastive loss")
    _save(figure, Path(out))


@matplotlib.rc_context(_PLAIN_TEXT)
def plot_tsne(checkpoints: Sequence[StrPath], data: StrPath, out: StrPath) -> None:
    """Draw a panel for each checkpoint, of up to 50 images from each of the first 10 classes."""
    from sklearn.manifold import TSNE  # slow to import, and needed only here

    figure = _figure(len(checkpoints), out)
    panels = figure.subplots(1, len(checkpoints), squeeze=False)[0]
    sample = _sample(read_class_folders(Path(data)))
    for panel, checkpoint in zip(panels, checkpoints, strict=True):
        encoder = FrozenEncoder(Path(checkpoint))
        features, labels = LabelledImages(sample, encoder.recipe).all_features(
            encoder, 0, "features"
        )
        tsne = TSNE(perplexity=min(30, len(labels) / 4), metric="cosine", random_state=0)
        points = tsne.fit_transform(features.numpy())
        marks = [
            panel.scatter(*points[labels.numpy() == label].T, s=12, color=f"C{label}")
            for label in range(len(sample.classes))
        ]
        panel.set(title=f"{encoder.method}\n{encoder.arch}, {encoder.epochs} epochs")
        panel.set(xticks=[], yticks=[])
    figure.legend(marks, sample.classes, loc="outside right center")
    _save(figure, Path(out))


def _sample(data: Labelled) -> Labelled:
    seen: Counter[int] = Counter()
    paths, labels = [], []
    for path, label in zip(data.paths, data.labels, strict=True):
        seen[label] += 1
        if label < _CLASSES and seen[label] <= _IMAGES_PER_CLASS:
            paths.append(path)
            labels.append(label)
    return replace(data, classes=data.classes[:_CLASSES], paths=paths, labels=labels)


def _figure(panels: int, out: StrPath) -> Figure:
    if Path(out).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise UserError(f"{out} must end in .png, .pdf or .svg.")
    return Figure(figsize=(1.5 + 4 * panels, 4), dpi=120, layout="constrained")


def _save(figure: Figure, path: Path) -> None:
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower())
