"""One range of values for all the images of a set that have more than 8 bits.

Cameras store 10, 12 or 14 bits in 16-bit files. Read as 16 bits, those images are nearly black.
"""

import contextlib
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from locodet.common.errors import UserError
from locodet.common.progress import say
from locodet.data.images.decoding import PixelRange, default_range, read_header, read_values

_SAMPLE = 500  # deep images that are decoded, spread evenly over the set
_HEADERS = 20_000  # that are read to find those
_SHALLOW = (".jpg", ".jpeg", ".webp", ".gif", ".bmp")  # formats that are never deep


def checked_range(stated: Any) -> PixelRange | None:
    """The user's ``LOW HIGH`` as two numbers, of which whole ones are integers."""
    if stated is None:
        return None
    with contextlib.suppress(TypeError, ValueError):
        low, high = map(float, stated)
        if math.isfinite(low) and low < high < math.inf and not isinstance(stated, str):
            return _plain(low), _plain(high)
    raise UserError(f"The pixel range is two rising numbers, such as 0 4095, not {stated!r}.")


def choose_range(training_images: Sequence[Path], stated: Any = None) -> PixelRange | None:
    """The stated range, else that of the training images. It is printed if any of them is deep.

    None stands for the decoder's default, so that a set which needs no more keeps its fingerprint.
    """
    chosen = checked_range(stated)
    sample = _deep_sample(training_images)
    if not sample:
        return chosen
    lowest = min(float(values.min()) for values in sample)
    highest = max(float(values.max()) for values in sample)
    is_float = any(values.dtype.kind == "f" for values in sample)
    low, high = chosen or _covering(lowest, highest, is_float)
    say(
        f"The images have more than 8 bits, and values from {lowest:g} to {highest:g}. "
        f"{low:g} to {high:g} is read as black to white; --pixel-range LOW HIGH sets that."
    )
    is_default = not is_float and (low, high) == default_range(sample[0])
    return None if is_default else (low, high)


def range_warnings(images: Sequence[Path], pixel_range: PixelRange | None) -> list[str]:
    """Warn if many deep ones among some images use little of this range, or exceed it."""
    sample = _deep_sample(images)
    if not sample:
        return []
    flat = clipped = 0
    usual = np.array([np.percentile(values, [1, 99]) for values in sample])
    for values, (darkest, brightest) in zip(sample, usual, strict=True):
        low, high = pixel_range or default_range(values)
        if brightest - darkest < (high - low) / 16:
            flat += 1
        if np.mean((values < low) | (values > high)) > 0.05:
            clipped += 1
    darkest, brightest = np.median(usual, axis=0)
    return [
        f"{count} of {len(sample)} images with more than 8 bits {fault} the range {low:g} to "
        f"{high:g}. A typical one spans {darkest:g} to {brightest:g}, and --pixel-range LOW HIGH "
        "sets the range."
        for count, fault in [
            (flat, "are nearly black or flat in"),
            (clipped, "have values outside"),
        ]
        if count > len(sample) / 5
    ]


def range_for_training(images: Sequence[Path], stated: Any = None) -> PixelRange | None:
    """Choose the range as ``choose_range`` does, and print any warning about it."""
    pixel_range = choose_range(images, stated)
    for warning in range_warnings(images, pixel_range):
        say(f"Warning: {warning}")
    return pixel_range


def _deep_sample(paths: Sequence[Path]) -> list[np.ndarray]:
    """Some values of some deep images, with their extremes. Unreadable files are passed over."""

    def is_deep(path: Path) -> bool:
        with contextlib.suppress(UserError):
            return read_header(path).is_deep
        return False

    def thinned(path: Path) -> np.ndarray:
        with contextlib.suppress(UserError):
            values = read_values(path).ravel()
            values = values[np.isfinite(values)]
            if values.size:
                some = values[:: 1 + values.size // 10_000]
                return np.append(some, [values.min(), values.max()])
        return np.empty(0)

    candidates = [path for path in paths if path.suffix.lower() not in _SHALLOW]
    candidates = _spread(sorted(candidates), _HEADERS)
    with ThreadPoolExecutor(8) as pool:  # a network file system answers slowly
        found = pool.map(is_deep, candidates)
        deep = [path for path, is_one in zip(candidates, found, strict=True) if is_one]
        sample = pool.map(thinned, _spread(deep, _SAMPLE))
        return [values for values in sample if values.size]


def _spread(paths: list[Path], most: int) -> list[Path]:
    return paths[:: max(1, math.ceil(len(paths) / most))]


def _covering(lowest: float, highest: float, is_float: bool) -> PixelRange:
    """A whole number of bits for integers from 0, 0 to 1 for such floats, and else the extremes."""
    if lowest >= 0 and not is_float:
        return 0, 2 ** max(8, int(highest).bit_length()) - 1
    if lowest >= 0 and 1 / 16 <= highest <= 1:
        return 0, 1
    return _plain(lowest), _plain(highest if highest > lowest else lowest + 1)


def _plain(number: float) -> float:
    return int(number) if float(number).is_integer() else float(number)
