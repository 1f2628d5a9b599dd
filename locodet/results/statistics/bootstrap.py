"""Resampling the validation images, and the interval that it gives."""

import numpy as np

from locodet.results.statistics.intervals import ROUNDING

FEWEST_IMAGES = 20  # with objects; resamples of fewer give intervals that are too narrow


def resampling_weights(images: int, resamples: int, seed: int) -> np.ndarray:
    """(1 + resamples, images): how often each is drawn. The first row is the set itself."""
    drawn = np.random.default_rng(seed).multinomial(images, [1 / images] * images, resamples)
    return np.vstack([np.ones(images), drawn])


def interval_over_images(gaps: np.ndarray, shares: np.ndarray) -> list[float] | None:
    """The 95% interval from the resamples' gaps. ``shares`` is each image's weight in the score.

    The plain percentiles cover about 90% on 20 images. So they are widened as Student's interval
    is against the normal one (Hesterberg, 2015), for Kish's effective number of images.
    """
    from scipy.special import ndtri, stdtrit  # not at the top: it is slow to import

    low, middle, high = np.nanpercentile(gaps, [2.5, 50, 97.5]).tolist()
    if np.count_nonzero(shares) < FEWEST_IMAGES or high - low < ROUNDING:
        return None
    images = max(2.0, shares.sum() ** 2 / np.square(shares).sum())
    widening = float(stdtrit(images - 1, 0.975) / ndtri(0.975) * np.sqrt(images / (images - 1)))
    return [middle - widening * (middle - low), middle + widening * (high - middle)]
