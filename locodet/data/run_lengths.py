"""Checking compressed run lengths. The scorers do not, and wrong ones can hang them."""

from collections.abc import Sequence

import numpy as np

from locodet.data.fields import Record

_BATCH = 5000  # masks that are decoded at once


def misfits(masks: Sequence[object]) -> list[int]:
    """The positions of the compressed masks whose runs are negative or do not fill their size."""
    compressed = [
        (position, mask)
        for position, mask in enumerate(masks)
        if isinstance(mask, dict) and isinstance(mask["counts"], str)
    ]
    found = []
    for start in range(0, len(compressed), _BATCH):
        positions, batch = zip(*compressed[start : start + _BATCH], strict=True)
        found += [
            position for position, fits in zip(positions, _fit(batch), strict=True) if not fits
        ]
    return found


def _fit(masks: Sequence[Record]) -> np.ndarray:
    """Decode all the strings together, since a loop over their characters would take minutes.

    A number is written in groups of five bits, lowest first. Each is a character from "0" on, in
    which 32 means that more follow, and 16 in the last means a negative number. From the fourth
    run on, the number is the difference from the run two before.
    """
    codes = np.frombuffer("".join(mask["counts"] for mask in masks).encode(), np.uint8) - 48
    last_characters = np.cumsum([len(mask["counts"]) for mask in masks]) - 1
    is_end = codes < 32
    is_whole = is_end[last_characters]
    is_end[last_characters] = True
    ends = np.flatnonzero(is_end)
    starts = np.concatenate([[0], ends[:-1] + 1])
    lengths = ends - starts + 1
    places = np.arange(len(codes)) - np.repeat(starts, lengths)
    groups = (codes & 31).astype(np.int64) << 5 * np.minimum(places, 7)
    numbers = np.add.reduceat(groups, starts)
    numbers -= np.where(codes[ends] & 16, 1 << 5 * np.minimum(lengths, 8), 0)

    owner = np.searchsorted(last_characters, ends)  # the mask of each number
    firsts = np.searchsorted(owner, np.arange(len(masks)))
    order = np.arange(len(numbers)) - firsts[owner]
    runs = numbers.copy()
    for chain in (order % 2 == 1, (order % 2 == 0) & (order > 0)):
        steps = np.where(chain, numbers, 0)
        totals = np.cumsum(steps)
        runs[chain] = (totals - (totals - steps)[firsts][owner])[chain]
    pixels = [mask["size"][0] * mask["size"][1] for mask in masks]
    is_sane = np.logical_and.reduceat((runs >= 0) & (lengths <= 7), firsts)
    return is_whole & is_sane & (np.add.reduceat(runs, firsts) == pixels)
