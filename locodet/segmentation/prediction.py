"""Predicting the validation images at their own size, and counting the pixels."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional

from locodet.backbones.store import FeatureStore
from locodet.common.errors import RunError
from locodet.common.files import atomic_path
from locodet.common.processes.distributed import from_all, processes, rank
from locodet.common.progress import progress_bar
from locodet.data.images.decoding import read_rgb
from locodet.data.label_maps import MappedImages
from locodet.runs.profile import time_predictions
from locodet.runs.trial import Trial
from locodet.scoring.semantic import Areas, areas_of
from locodet.segmentation.features import PatchFeatures, as_input, scaled_size, to_pixels
from locodet.segmentation.protocols import Linear, Quick
from locodet.tasks.segmentation import EXAMPLES, map_file, save_example

_CLASSES_AT_ONCE = 16  # whose logits are held at an image's full size


@torch.no_grad()
def patch_logits(
    photo: Image.Image, settings: Linear | Quick, features: PatchFeatures, head: nn.Module
) -> Tensor:
    """(classes, H, W) at the protocol's scale, from a head on patches."""

    def logits_of(image: Tensor) -> Tensor:
        return to_pixels(head.eval()(features(image[None])), *image.shape[1:])[0]

    image = as_input(photo, scaled_size(photo, settings.short_side))
    if isinstance(settings, Linear):
        return in_windows(logits_of, image, settings.crop, settings.window_stride)
    return logits_of(image)


@torch.no_grad()
def predict_all(
    trial: Trial, logits_of: Callable[[Image.Image], Tensor], data: MappedImages
) -> Areas:
    """Save each image's predicted map. Every process takes its share, and gets all the counts."""
    counts = []
    own = range(rank(), len(data.images), processes())
    with progress_bar("evaluate", len(own), unit="image", hidden=rank() > 0) as bar:
        for index in own:
            photo = read_rgb(data.images[index], trial.reading.pixel_range)
            logits = logits_of(photo)
            if not logits.isfinite().all():
                raise RunError(f"The logits of {data.images[index]} are not finite.")
            predicted, labels = best_classes(logits, photo.size), data.read_labels(index)
            counts.append((index, areas_of(labels, predicted, len(logits))))
            _save_map(trial.folder, index, data.images[index], predicted)
            if index < EXAMPLES:
                save_example(trial.folder, index, photo, labels, predicted)
            bar.update()
    by_image = [areas for _, areas in sorted(from_all(counts), key=lambda pair: pair[0])]
    return Areas(*np.stack(by_image, axis=1))


def time_probe(
    trial: Trial,
    logits_of: Callable[[Image.Image], Tensor],
    data: MappedImages,
    store: FeatureStore | str,
) -> float:
    """The seconds from an image's file to its map. This ends the use of the store."""

    def predict(index: int) -> None:
        photo = read_rgb(data.images[index], trial.reading.pixel_range)
        best_classes(logits_of(photo), photo.size)

    if isinstance(store, FeatureStore):
        store.is_on = False
    return time_predictions(predict, len(data.images))


def in_windows(
    logits_of: Callable[[Tensor], Tensor], image: Tensor, side: int, stride: int
) -> Tensor:
    """(classes, H, W): the mean over sliding windows, of which the last ends at the edge."""
    height, width = image.shape[1:]
    tops, lefts = (
        [*range(0, length - side, stride), max(0, length - side)] for length in (height, width)
    )
    total = covered = torch.empty(0)
    for top in tops:
        for left in lefts:
            window = (..., slice(top, top + side), slice(left, left + side))
            logits = logits_of(image[window])
            if top == left == 0:
                total = logits.new_zeros(len(logits), height, width)
                covered = logits.new_zeros(height, width)
            total[window] += logits
            covered[window] += 1
    return total / covered


def best_classes(logits: Tensor, size: tuple[int, int]) -> np.ndarray:
    """Resize (classes, H, W) logits to a width and height, and take each pixel's largest."""
    shape = size[::-1]
    best = logits.new_full(shape, -torch.inf)
    classes = torch.zeros(shape, dtype=torch.long, device=logits.device)
    for first in range(0, len(logits), _CLASSES_AT_ONCE):
        some = logits[None, first : first + _CLASSES_AT_ONCE]
        values, indices = functional.interpolate(some, shape, mode="bilinear")[0].max(0)
        classes = torch.where(values > best, first + indices, classes)
        best = torch.maximum(best, values)
    return classes.cpu().numpy()


def _save_map(folder: Path, index: int, image: Path, predicted: np.ndarray) -> None:
    values = predicted.astype(np.uint8 if predicted.max() < 256 else np.uint16)
    with atomic_path(map_file(folder, index, image)) as temporary:
        Image.fromarray(values).save(temporary, "PNG")
