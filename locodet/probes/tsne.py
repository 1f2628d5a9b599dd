"""A t-SNE of an encoder's features, as in the paper's appendix."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import matplotlib

from locodet.common.backbone_request import BackboneRequest, Layer
from locodet.common.errors import counted
from locodet.common.figures import PLAIN_TEXT, figure_path, row_of_panels, save_figure
from locodet.common.files import StrPath
from locodet.data.class_folders import ClassFolders, read_class_folders
from locodet.data.images.pixel_range import range_for_training
from locodet.probes.encoders import open_encoder
from locodet.probes.features import LabelledImages

_CLASSES, _IMAGES_PER_CLASS = 10, 50  # the paper's sample


@matplotlib.rc_context(PLAIN_TEXT)
def plot_tsne(
    checkpoints: Sequence[StrPath],
    data: StrPath,
    out: StrPath,
    *,
    arch: str | None = None,
    layer: Layer | None = None,
    pixel_range: Sequence[float] | None = None,
) -> None:
    """Draw a panel for each checkpoint, of up to 50 images from each of the first 10 classes.

    Each is whatever ``load_backbone`` takes. ``arch`` and ``layer`` apply to all of them.
    """
    from sklearn.manifold import TSNE  # slow to import, and needed only here

    path = figure_path(out)
    figure, panels = row_of_panels(len(checkpoints))
    sample = _sample(read_class_folders(Path(data)))
    pixels = range_for_training(sample.paths, pixel_range)
    for panel, checkpoint in zip(panels, checkpoints, strict=True):
        encoder = open_encoder(BackboneRequest.of(checkpoint, arch, layer))
        images = LabelledImages(sample, encoder, pixels)
        if encoder.is_untrained:
            encoder.estimate_norm_statistics(images.random_batches(32, 0))
        features, labels = images.all_features(encoder, 0, "features")
        tsne = TSNE(perplexity=min(30, len(labels) / 4), metric="cosine", random_state=0)
        points = tsne.fit_transform(features.numpy())
        marks = [
            panel.scatter(*points[labels.numpy() == label].T, s=12, color=f"C{label}")
            for label in range(len(sample.classes))
        ]
        title = f"{encoder.method}\n{encoder.arch}"
        if encoder.epochs is not None:
            title += f", {counted(encoder.epochs, 'epoch')}"
        panel.set(title=title)
        panel.set(xticks=[], yticks=[])
    figure.legend(marks, sample.classes, loc="outside right center")
    save_figure(figure, path)


def _sample(data: ClassFolders) -> ClassFolders:
    seen: Counter[int] = Counter()
    paths, labels = [], []
    for path, label in zip(data.paths, data.labels, strict=True):
        seen[label] += 1
        if label < _CLASSES and seen[label] <= _IMAGES_PER_CLASS:
            paths.append(path)
            labels.append(label)
    return replace(data, classes=data.classes[:_CLASSES], paths=paths, labels=labels)
