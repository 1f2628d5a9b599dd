"""A first pass over a set's label maps, for the decisions that must be the same for all."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from locodet.common.errors import UserError
from locodet.data.images.decoding import LabelMap, read_map
from locodet.data.importing.pairing import map_files
from locodet.data.importing.records import Account

WHITE = 255  # a class or an object in some sets; in others, the pixels to ignore

_ROWS = 128  # of each map, in which blends are sought
_RIM = 3  # pixels, the widest run of a value that is taken for a blend


class _Look(NamedTuple):
    path: Path
    present: LabelMap  # with each of the map's values once
    pixels: list[int]  # of each of those
    thin: set[int]  # the values that never fill 2x2 pixels
    blends: int  # short runs of a value that lies between those on its two sides
    steps: int  # the places where a blend could have been


@dataclass(frozen=True)
class MapSurvey:
    looks: list[_Look]

    @property
    def has_palettes(self) -> bool:
        return all(look.present.palette is not None for look in self.looks)

    def is_in_colour(self) -> bool:
        """Palettes are read by index, unless the files disagree, as after a PNG optimiser."""
        palette: dict[int, int] = {}
        for look in self.looks:
            if look.present.is_colour:
                return True
            if look.present.palette is not None:
                pairs = zip(_values(look, False), _values(look, True), strict=True)
                if any(palette.setdefault(value, colour) != colour for value, colour in pairs):
                    return True
        return False

    def files(self, by_colour: bool) -> dict[int, Path]:
        """The first file that holds each value."""
        return {v: look.path for look in reversed(self.looks) for v in _values(look, by_colour)}

    def pixels(self, by_colour: bool) -> Counter[int]:
        counts = Counter[int]()
        for look in self.looks:
            for value, pixels in zip(_values(look, by_colour), look.pixels, strict=True):
                counts[value] += pixels
        return counts

    def is_black_and_white(self) -> bool:
        """Whether 255 is the foreground. Pixels to ignore would mostly lie beside a class."""
        foregrounds = [own for look in self.looks if (own := {*_values(look, False)} - {0})]
        alone = foregrounds.count({WHITE})
        is_binary = set().union(*foregrounds) <= {1, WHITE}
        is_usual = alone > 0 if is_binary else 2 * alone >= len(foregrounds)
        return is_usual and alone >= 4 * self.maps_with_white_and_more()

    def maps_with_white_and_more(self) -> int:
        foregrounds = [{*_values(look, False)} - {0} for look in self.looks]
        return sum(own > {WHITE} for own in foregrounds)

    def white_is_no_id(self) -> bool:
        """Whether 255 is an outline, as in VOC, in most of the maps of instance ids that have it.

        There it is thin, or stands apart from ids that count from about 1.
        """
        votes = []
        for look in self.looks:
            ids = [value for value in _values(look, False) if value > 0]
            if WHITE in ids and not look.present.is_colour:
                others = [value for value in ids if value != WHITE]
                is_apart = bool(others) and max(others) <= min(WHITE - 2, 8 + 2 * len(others))
                votes.append(is_apart or (WHITE in look.thin and 0 < len(others) < WHITE - 1))
        return bool(votes) and 2 * sum(votes) >= len(votes)

    def require_sharp(self, remedy: str, account: Account) -> None:
        """Raise if many values lie only on edges, and warn if a few seem to be blends."""
        for look in self.looks:
            total, thin = len(look.pixels), len(look.thin)
            if thin > max(8, total - thin):
                raise UserError(
                    f"{look.path} has {total} values, and {thin} of them occur only in specks or "
                    "thin lines. It may be a photo, or have been smoothed, resized or compressed. "
                    "Name the original maps with --labels; resize maps by nearest neighbour "
                    f"only.{remedy}"
                )
        for look in self.looks:
            if look.blends >= max(4, look.steps / 4):
                account.warn(
                    "maps seem to have been blended by a smooth resize, since thin rims lie "
                    "between a lower and a higher value. Each rim became an object. Resize maps "
                    "by nearest neighbour only",
                    look.path,
                )


def survey_maps(paths: Sequence[Path], takes_jpeg: bool, account: Account) -> MapSurvey:
    looks = map_files(lambda path: _look_at(path, takes_jpeg), paths, "survey maps")
    for look in looks:
        if look.present.is_from_alpha:
            account.note("Maps that are all black are read from their alpha channel.")
        if look.present.dropped:
            account.warn(f"maps have {look.present.dropped}, which is not read", look.path)
    return MapSurvey(looks)


def runs_of(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value and the length of each run, row after row. They are far fewer than the pixels."""
    flat = values.ravel()
    if not len(flat):
        return flat, np.zeros(0, int)
    starts = np.concatenate([[0], np.flatnonzero(flat[1:] != flat[:-1]) + 1])
    return flat[starts], np.diff(starts, append=len(flat))


def _values(look: _Look, by_colour: bool) -> list[int]:
    return (look.present.colours() if by_colour else look.present.values).tolist()


def _look_at(path: Path, takes_jpeg: bool) -> _Look:
    label_map = read_map(path, takes_jpeg)
    values = label_map.values
    of_runs, lengths = runs_of(values)
    present, places = np.unique(of_runs, return_inverse=True)
    pixels = np.bincount(places, lengths).astype(int).tolist()
    corner = values[:-1, :-1]
    filled = (corner == values[1:, :-1]) & (corner == values[:-1, 1:]) & (corner == values[1:, 1:])
    thin = {*present.tolist()} - {*np.unique(runs_of(corner[filled])[0]).tolist()}

    of_runs, lengths = runs_of(values[:: max(1, len(values) // _ROWS)])
    changes = np.diff(of_runs.astype(np.int64))
    is_between = np.sign(changes[:-1]) == np.sign(changes[1:])
    blends = int((is_between & (lengths[1:-1] <= _RIM)).sum())
    steps = int(is_between.sum() + (abs(changes) > 1).sum())
    return _Look(path, label_map._replace(values=present), pixels, thin, blends, steps)
