"""The scale at which a protocol sees images, and the tiles into which it cuts large ones.

An object that is smaller than the tiles' overlap lies whole in some tile. For larger ones, the
image is tiled again at up to a quarter of the size, and so on until it fits in one view.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from PIL import Image

WHOLE_AREA, WHOLE_SIDE = 1.5, 2  # in tiles: an image within both is not cut
OVERLAP = 1 / 4  # of a tile's side
MARGIN = 1 / 32  # of a tile's side: an object this near to a cut may go on beyond it
# Of a tile's side: a little below what surely lies whole in one, since a predicted size is inexact.
FITS_A_TILE = 0.75 * (OVERLAP - 2 * MARGIN)
SHRINK = 1 / 4  # from one level of tiles to the next
_SIDE_STEP = 32  # short sides are rounded to this


class View(NamedTuple):
    """A part of an image, and the size at which it is seen."""

    box: tuple[float, float, float, float]  # x1, y1, x2, y2 in the image's own pixels
    size: tuple[int, int]  # width and height
    inner: tuple[float, float, float, float]  # an object that leaves this box may be cut
    least_side: float  # an object with no longer side, in the image's pixels, is for finer views

    @property
    def origin(self) -> np.ndarray:
        return np.array(self.box[:2])

    @property
    def zoom(self) -> np.ndarray:
        """The view's pixels for one of the image, along x and y."""
        return np.array(self.size) / (np.array(self.box[2:]) - self.origin)

    def cut(self, image: np.ndarray) -> np.ndarray:
        """From the (H, W, 3) bytes of the image to those of the view."""
        left, top = map(math.floor, self.box[:2])
        right, bottom = map(math.ceil, self.box[2:])
        part = Image.fromarray(image[top:bottom, left:right])
        x1, y1, x2, y2 = np.subtract(self.box, (left, top, left, top))
        return np.array(part.resize(self.size, Image.Resampling.BILINEAR, (x1, y1, x2, y2)))

    def to_view(self, boxes: np.ndarray) -> np.ndarray:
        """Move (N, 4) corners from the image's pixels to the view's."""
        return (boxes - np.tile(self.origin, 2)) * np.tile(self.zoom, 2)

    def to_image(self, boxes: np.ndarray) -> np.ndarray:
        return boxes / np.tile(self.zoom, 2) + np.tile(self.origin, 2)

    def answers_for(self, boxes: np.ndarray) -> np.ndarray:
        """Which of (N, 4) corners in the image are whole in this view, and large enough for it."""
        whole = (boxes[:, :2] >= self.inner[:2]) & (boxes[:, 2:] <= self.inner[2:])
        return whole.all(1) & ((boxes[:, 2:] - boxes[:, :2]).max(1) > self.least_side)


@dataclass(frozen=True, kw_only=True)
class Tiling:
    """Images are brought to one ``short_side`` or, without that, are all scaled by ``zoom``."""

    tile: int  # its side, after scaling
    short_side: int | None = None
    zoom: float | None = None

    def zoom_of(self, width: int, height: int) -> float:
        return self.short_side / min(width, height) if self.short_side else self.zoom or 1

    def views(self, width: int, height: int) -> list[View]:
        """The views of an image, finest first. A small image has one, which is all of it."""
        zoom, least_side, views = self.zoom_of(width, height), 0.0, []
        fits_whole = self.tile * min(
            math.sqrt(WHOLE_AREA / (width * height)), WHOLE_SIDE / max(width, height)
        )
        while zoom > fits_whole:
            views += self._grid(width, height, zoom, self.tile, least_side)
            least_side = FITS_A_TILE * self.tile / zoom
            zoom = max(zoom * SHRINK, fits_whole)
        return views + self._grid(width, height, zoom, math.inf, least_side)

    def _grid(self, width: int, height: int, zoom: float, tile: float, least: float) -> list[View]:
        return [
            View(
                (x.start, y.start, x.end, y.end),
                (x.pixels, y.pixels),
                (x.inner_start, y.inner_start, x.inner_end, y.inner_end),
                least,
            )
            for y in _spans(height, zoom, tile)
            for x in _spans(width, zoom, tile)
        ]


class _Span(NamedTuple):
    start: float
    end: float
    pixels: int  # after scaling
    inner_start: float = -math.inf
    inner_end: float = math.inf


def _spans(length: int, zoom: float, tile: float) -> list[_Span]:
    """Cover one side of an image with evenly spread tiles."""
    scaled = max(1, round(length * zoom))
    if scaled <= tile:
        return [_Span(0, length, scaled)]
    last = math.ceil((scaled - tile) / (tile * (1 - OVERLAP)))
    pixel, spans = length / scaled, []
    for index in range(last + 1):
        first = round(index * (scaled - tile) / last)
        start, end = first * pixel, min(length, (first + tile) * pixel)
        margin = MARGIN * tile * pixel
        inner_start = start + margin if index > 0 else -math.inf
        inner_end = end - margin if index < last else math.inf
        spans.append(_Span(start, end, int(tile), inner_start, inner_end))
    return spans


@dataclass(frozen=True, kw_only=True)
class ScaleRule:
    """Brings the lower quartile of the objects' sizes into a range, by the least change."""

    least_object: float  # in pixels: smaller objects are enlarged, so that they can be found
    most_object: float  # larger ones are shrunk, to save time
    most_zoom: float  # enlarging further than this shows nothing new
    least_side: int  # of an image, whatever its objects

    def choose(
        self, sizes: Sequence[float], sides: Sequence[int], val_sides: Sequence[int], tile: int
    ) -> tuple[Tiling, str]:
        """Choose the scale, given each object's size and its image's short side. Also says why.

        ``val_sides`` matter only if the training images have one size, as crops of a scene do.
        """
        size, side = np.array(sizes), np.array(sides)
        small, usual = float(np.quantile(size, 0.25)), float(np.median(side))
        # Under a microscope, an object has its size in any crop. In a photo, it grows with it.
        by_zoom = np.log(size).std() + 0.1 < np.log(size / side).std()
        in_usual = small if by_zoom else float(np.quantile(size / side, 0.25)) * usual
        aim = min(max(in_usual, self.least_object), self.most_object)
        zoom = min(aim / in_usual, self.most_zoom)
        objects = f"a quarter of the training objects are under {small:.0f} pixels"
        if zoom * usual <= self.least_side:
            short_side, reason = self.least_side, "that is the least that the protocol uses"
        elif zoom == 1:
            short_side, reason = round(usual), f"{objects}, so the images keep their size"
        elif zoom == self.most_zoom:
            short_side = round(zoom * usual)
            reason = f"{objects}, and images are enlarged {zoom:g} times at most"
        else:
            short_side = _SIDE_STEP * round(zoom * usual / _SIDE_STEP)
            reason = f"{objects}, and this brings that size to about {aim:g}"
        if side.min() == side.max() and not 0.8 < np.median(val_sides) / usual < 1.25:
            by_zoom = True
            reason += (
                ". The validation images have another size, and are taken to have the same "
                "resolution. If they do not, pass --image-size"
            )
        if by_zoom:
            return Tiling(
                tile=tile, zoom=round(short_side / usual, 2) or short_side / usual
            ), reason
        return Tiling(tile=tile, short_side=short_side), reason


def describe_scale(tiling: Tiling, reason: str) -> str:
    if tiling.short_side:
        return f"Scale: a short side of {tiling.short_side} pixels, because {reason}."
    return f"Scale: {tiling.zoom:g} times each image's own size, because {reason}."


def fixed_sample(count: int, most: int | None) -> list[int]:
    """Up to ``most`` positions, in order. All seeds get the same, so runs share their features."""
    return sorted(np.random.default_rng(0).permutation(count)[:most].tolist())
