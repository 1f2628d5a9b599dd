"""COCO AP on resampled validation images, from matches that are computed once.

An image that is drawn w times counts w times: its objects, and its true and false detections.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from locodet.data.fields import Record

_RECALLS = np.linspace(0, 1, 101)
_MOST_ELEMENTS = 4_000_000  # in one array of resamples by detections


@dataclass(frozen=True)
class ClassMatches:
    """One class's detections, by falling score."""

    objects: np.ndarray  # (images,) how many each has
    images: np.ndarray  # (detections,) the position of its image
    true: np.ndarray  # (IoU thresholds, detections)
    ignored: np.ndarray  # likewise; such as those on a crowd


def by_class(matches: list[Record], images: int) -> dict[int, ClassMatches]:
    """Group the output of ``coco_matches`` by the position of each class that has objects."""
    grouped = defaultdict(list)
    for item in sorted(matches, key=lambda item: item["image_id"]):  # the order breaks ties
        grouped[item["category_id"] - 1].append(item)
    found = {}
    for position, items in grouped.items():
        objects = np.zeros(images)
        for item in items:
            objects[item["image_id"] - 1] = len(item["gtIgnore"]) - sum(item["gtIgnore"])
        if not objects.any():
            continue
        order = np.argsort([-s for item in items for s in item["dtScores"]], kind="stable")
        owners = [item["image_id"] - 1 for item in items for _ in item["dtScores"]]
        matched, ignored = (
            np.hstack([np.reshape(item[key], (10, -1)) > 0 for item in items])[:, order]
            for key in ("dtMatches", "dtIgnore")
        )
        owned = np.array(owners, dtype=int)[order]
        found[position] = ClassMatches(objects, owned, matched & ~ignored, ignored)
    return found


def weighted_ap(matches: ClassMatches, weights: np.ndarray) -> np.ndarray:
    """A class's AP in points for each row of ``weights``; NaN where no object is drawn."""
    parts = 1 + len(weights) * len(matches.images) // _MOST_ELEMENTS
    return np.concatenate([_ap(matches, part) for part in np.array_split(weights, parts)])


def _ap(matches: ClassMatches, weights: np.ndarray) -> np.ndarray:
    objects = weights @ matches.objects
    counts = weights[:, matches.images]  # (resamples, detections)
    seen = counts.cumsum(1)
    total = np.zeros(len(weights))
    for true, ignored in zip(matches.true, matches.ignored, strict=True):
        # Precision peaks at true detections, so only those places are needed.
        hits, skips = np.flatnonzero(true), np.flatnonzero(ignored)
        found = counts[:, hits].cumsum(1)
        skipped = np.pad(counts[:, skips].cumsum(1), [(0, 0), (1, 0)])
        judged = seen[:, hits] - skipped[:, np.searchsorted(skips, hits)]
        precision = np.maximum.accumulate((found / np.maximum(judged, 1))[:, ::-1], 1)[:, ::-1]
        reached = np.searchsorted(_RECALLS, found / np.maximum(objects, 1)[:, None], "right")
        total += (precision * np.diff(reached, axis=1, prepend=0)).sum(1)
    return np.where(objects > 0, 100 * total / (len(_RECALLS) * len(matches.true)), np.nan)
