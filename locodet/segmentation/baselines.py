"""What can be had without any network: the commonest class, and a table of colours."""

import numpy as np
import torch

from locodet.common.processes.distributed import from_all, processes, rank
from locodet.data.images.decoding import PixelRange, read_rgb
from locodet.data.label_maps import IGNORED, MappedImages, SemanticData
from locodet.data.tiling import fixed_sample
from locodet.results.records.record import Scores
from locodet.scoring.semantic import Areas, areas_of, semantic_scores
from locodet.segmentation.pixels import class_weights
from locodet.segmentation.protocols import RankCpu

_LEVELS = 32  # of red, of green and of blue


def baseline_scores(
    data: SemanticData, settings: RankCpu, pixel_range: PixelRange | None
) -> Scores:
    """Score both, with the probe's own training images and balance. Every process calls this."""
    train, val, classes = data.splits["train"], data.splits["val"], len(data.classes)
    counts = np.zeros(_LEVELS**3 * classes, np.int64)
    for index in fixed_sample(len(train.images), settings.train_images)[rank() :: processes()]:
        colours, labels = _read(train, index, pixel_range)
        counts += np.bincount(colours * classes + labels, minlength=len(counts))
    by_colour = np.sum(from_all([counts]), axis=0).reshape(-1, classes)
    commonest = by_colour.sum(0).argmax()
    weights = class_weights(torch.from_numpy(by_colour.sum(0)), settings.balance).numpy()
    table = np.where(by_colour.any(1), (by_colour * weights).argmax(1), commonest)

    found = []
    for index in range(rank(), len(val.images), processes()):
        colours, labels = _read(val, index, pixel_range)
        guesses = (np.full_like(labels, commonest), table[colours])
        found.append([areas_of(labels, guess, classes) for guess in guesses])
    areas = np.array(from_all(found)).transpose(1, 2, 0, 3)  # baseline, count, image, class
    return {
        key: semantic_scores(Areas(*own), data.classes)[0]["miou_present"]
        for key, own in zip(("miou_commonest_class", "miou_colour_alone"), areas, strict=True)
    }


def _read(
    data: MappedImages, index: int, pixel_range: PixelRange | None
) -> tuple[np.ndarray, np.ndarray]:
    """The colour's place in the table, and the class, of each pixel that is not ignored."""
    labels = data.read_labels(index).astype(np.int64)
    levels = np.asarray(read_rgb(data.images[index], pixel_range)) // (256 // _LEVELS)
    scored = labels != IGNORED
    return levels[scored].astype(np.int64) @ [_LEVELS**2, _LEVELS, 1], labels[scored]
