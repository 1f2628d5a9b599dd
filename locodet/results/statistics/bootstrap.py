"""Resampling the validation images, a whole group at a time, and the interval that it gives."""

from dataclasses import dataclass

import numpy as np

from locodet.common.errors import counted
from locodet.data.groups.finding import FEWEST_GROUPS
from locodet.results.statistics.intervals import ROUNDING


@dataclass(frozen=True)
class ImageGroups:
    """Which validation images belong together. The groups are what is taken to be independent."""

    numbers: np.ndarray  # (images,): each one's group, counted from 0 as they first appear
    shared: np.ndarray  # (images,): whether that group has a training image too
    assumption: str  # a sentence for the note on an interval

    @classmethod
    def of_single_images(cls, images: int, reason: str) -> "ImageGroups":
        assumption = f"Each validation image is taken to be independent, {reason}."
        return cls(np.arange(images), np.zeros(images, bool), assumption)

    @property
    def count(self) -> int:
        return int(self.numbers.max()) + 1

    def weights(self, resamples: int, seed: int) -> np.ndarray:
        """(1 + resamples, images): how often each is drawn. The first row is the set itself."""
        return resampling_weights(self.count, resamples, seed)[:, self.numbers]

    def summed(self, shares: np.ndarray) -> np.ndarray:
        """From each image's weight in a score to each group's."""
        return np.bincount(self.numbers, shares)

    def why_too_few(self, shares: np.ndarray) -> str | None:
        """If too few groups have labels, say so. ``shares`` is each group's weight."""
        labelled = int(np.count_nonzero(shares))
        if labelled >= FEWEST_GROUPS:
            return None
        if self.count == len(self.numbers):
            return f"fewer than {FEWEST_GROUPS} validation images have labels"
        return (
            f"the labelled validation images form only {counted(labelled, 'group')}, and an "
            f"interval needs {FEWEST_GROUPS}"
        )


def resampling_weights(units: int, resamples: int, seed: int) -> np.ndarray:
    """(1 + resamples, units): how often each is drawn. The first row is the set itself."""
    drawn = np.random.default_rng(seed).multinomial(units, [1 / units] * units, resamples)
    return np.vstack([np.ones(units), drawn])


def interval_over_images(gaps: np.ndarray, shares: np.ndarray) -> list[float] | None:
    """The 95% interval from the resamples' gaps. ``shares`` is each group's weight in the score.

    The plain percentiles cover about 90% on 20 groups. So they are widened as Student's interval
    is against the normal one (Hesterberg, 2015), for Kish's effective number of groups.
    """
    from scipy.special import ndtri, stdtrit  # not at the top: it is slow to import

    low, middle, high = np.nanpercentile(gaps, [2.5, 50, 97.5]).tolist()
    if np.count_nonzero(shares) < FEWEST_GROUPS or high - low < ROUNDING:
        return None
    groups = max(2.0, shares.sum() ** 2 / np.square(shares).sum())
    widening = float(stdtrit(groups - 1, 0.975) / ndtri(0.975) * np.sqrt(groups / (groups - 1)))
    return [middle - widening * (middle - low), middle + widening * (high - middle)]
