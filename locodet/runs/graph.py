"""A model as steps of plain tensor operations, from which an ONNX file is traced.

Tracing keeps no Python branch, loop or number that depends on an image. So sizes are tensors here,
and the loop over an image's views is a step of its own kind.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from locodet.data.tiling import FITS_A_TILE, MARGIN, OVERLAP, SHRINK, WHOLE_AREA, WHOLE_SIDE, Tiling

FAR = 1e9  # pixels; it stands for infinity

_LEVELS = 6  # of tiles, which is enough for the largest image


@dataclass(frozen=True)
class GraphStep:
    """``function`` takes the values named ``inputs``. The first step has the uint8 ``image``."""

    function: Callable[..., Tensor | tuple[Tensor, ...]]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    network: nn.Module | None = None  # whose weights it uses
    for_each_row: bool = False  # of its first input; its one output is then stacked


class Spans(NamedTuple):
    """Windows along one side of an image, which has ``scaled`` pixels at the model's scale."""

    firsts: Tensor  # (windows,) in scaled pixels
    side: Tensor  # (1,) of each window
    scaled: Tensor  # (1,)
    length: Tensor  # (1,) in the image's own pixels


def sides_of(image: Tensor) -> tuple[Tensor, Tensor]:
    """The height and width of an (H, W, 3) image, each as (1,) doubles."""
    shape = torch._shape_as_tensor(image).double()
    return shape[:1], shape[1:2]


def count_to(end: Tensor) -> Tensor:
    return torch.arange(end.long()[0]).double()  # type: ignore[call-overload]


def zoom_of(tiling: Tiling, height: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """The zoom of the finest views, and the largest at which the image is seen whole."""
    ones = torch.ones_like(height)
    if tiling.short_side:
        zoom = ones * tiling.short_side / torch.minimum(height, width)
    else:
        zoom = torch.tensor([tiling.zoom or 1], dtype=torch.double)
    by_area = (ones * WHOLE_AREA / (height * width)).sqrt()
    return zoom, tiling.tile * torch.minimum(
        by_area, ones * WHOLE_SIDE / torch.maximum(height, width)
    )


def even_spans(length: Tensor, zoom: Tensor, tile: Tensor) -> Spans:
    """Evenly spread tiles, as ``Tiling`` has them."""
    scaled = (length * zoom).round().clamp(min=1)
    side = torch.minimum(scaled, tile)
    last = ((scaled - side) / (tile * (1 - OVERLAP))).ceil()
    firsts = (count_to(last + 1) * (scaled - side) / last.clamp(min=1)).round()
    return Spans(firsts, side, scaled, length)


def grid(down: Spans, across: Spans, least_side: Tensor) -> Tensor:
    """(views, 11), row after row: a ``View``'s box, size, inner box and least side."""
    rows, columns = _edges(down), _edges(across)
    count = torch._shape_as_tensor(columns)[0]
    place = count_to(torch._shape_as_tensor(rows)[:1] * count).long()
    y, x = rows[torch.div(place, count, rounding_mode="floor")], columns[place % count]
    pairs = torch.stack([x, y], 2).flatten(1)
    return torch.cat([pairs, torch.ones_like(pairs[:, :1]) * least_side], 1)


def _edges(spans: Spans) -> Tensor:
    """(windows, 5): start, end, pixels, and the start and end within which objects are whole."""
    firsts, side, scaled, length = spans
    pixel = length / scaled
    start, end = firsts * pixel, torch.minimum((firsts + side) * pixel, length)
    margin = MARGIN * side * pixel
    inner_start = start + margin - FAR * (firsts == 0).double()
    inner_end = end - margin + FAR * (firsts + side == scaled).double()
    return torch.stack([start, end, torch.ones_like(start) * side, inner_start, inner_end], 1)


def tiled_views(tiling: Tiling, image: Tensor) -> Tensor:
    """What ``tiling.views`` gives, as the rows of ``grid``."""
    height, width = sides_of(image)
    zoom, fits_whole = zoom_of(tiling, height, width)
    least, is_needed, levels = torch.zeros_like(zoom), torch.ones_like(zoom), []
    for _ in range(_LEVELS):
        is_cut = (zoom > fits_whole).double()
        tile = tiling.tile + FAR * (1 - is_cut)
        views = grid(even_spans(height, zoom, tile), even_spans(width, zoom, tile), least)
        levels.append(views[(torch.ones_like(views[:, 0]) * is_needed > 0).nonzero()[:, 0]])
        least = FITS_A_TILE * tiling.tile / zoom
        zoom, is_needed = torch.maximum(zoom * SHRINK, fits_whole), is_needed * is_cut
    return torch.cat(levels)


def whole_view(image: Tensor, zoom: Tensor) -> Tensor:
    height, width = sides_of(image)
    far = torch.ones_like(zoom) * FAR
    return grid(even_spans(height, zoom, far), even_spans(width, zoom, far), zoom * 0)


def resampling(start: Tensor, end: Tensor, count: Tensor, length: Tensor, smooth: bool) -> Tensor:
    """(count, length): the weights with which bilinear resizing reads a range of a side's pixels.

    With ``smooth``, shrinking averages over a pixel's whole area, as Pillow does and OpenCV not.
    """
    step = (end - start) / count
    centres = (start + (count_to(count) + 0.5) * step).float()
    distances = (centres[:, None] - (count_to(length) + 0.5).float()).abs()
    weights = (1 - distances / (step.clamp(min=1).float() if smooth else 1)).relu()
    return weights / weights.sum(1, keepdim=True)


def cut(image: Tensor, view: Tensor, smooth: bool) -> Tensor:
    """From (H, W, 3) bytes to the (1, 3, height, width) of a view, in whole numbers up to 255."""
    low, high = view[:2].floor(), view[2:4].ceil()
    first, last = low.long(), high.long()
    part = image[first[1] : last[1], first[0] : last[0]].permute(2, 0, 1).float()
    across, down = (
        resampling(
            (view[:2] - low)[axis],
            (view[2:4] - low)[axis],
            view[4:6][axis],
            (high - low)[axis],
            smooth,
        )
        for axis in (slice(0, 1), slice(1, 2))
    )
    part = part @ across.T
    if smooth:  # Pillow rounds after each pass
        part = (part + 0.5).floor()
    return ((down @ part) + 0.5).floor()[None]


def padded_to(images: Tensor, *multiples: int) -> Tensor:
    """Add zeros below and to the right. Unlike in ``padded``, no size is negative on the way."""
    multiple = math.lcm(*multiples)
    below, right = ((multiple - side % multiple) % multiple for side in images.shape[2:])
    return nn.functional.pad(images, (0, right, 0, below))
