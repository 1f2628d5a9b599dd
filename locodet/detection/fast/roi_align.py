"""RoIAlign on all the cores of a CPU. The compiled operators use one.

Each output is a weighted sum of the pixels under its bin, and a pixel's weight is the product of
one for its row and one for its column. ``embedding_bag`` computes such sums, and their gradients.
"""

from typing import Any

import torch
from mmcv.ops import RoIAlign
from mmdet.models import SingleRoIExtractor
from torch import Tensor
from torch.nn import functional


def use_weighted_sums(extractor: Any) -> bool:
    """Switch an RoI extractor to this implementation if it can, and return whether it could."""
    fits = type(extractor) is SingleRoIExtractor and all(
        type(layer) is RoIAlign
        and layer.aligned
        and layer.pool_mode == "avg"
        and not layer.sampling_ratio
        for layer in extractor.roi_layers
    )
    if fits:
        extractor.__class__ = _Extractor
    return fits


class _Extractor(SingleRoIExtractor):
    def forward(
        self, feats: tuple[Tensor, ...], rois: Tensor, roi_scale_factor: float | None = None
    ) -> Tensor:
        rois = rois.detach().type_as(feats[0])
        levels = self.map_roi_levels(rois, len(feats))
        if roi_scale_factor is not None:
            rois = self.roi_rescale(rois, roi_scale_factor)
        # A level without RoIs stays in the graph too, as the other processes' SyncBN needs.
        pooled = [
            roi_align(features, rois[levels == level], layer.output_size, layer.spatial_scale)
            for level, (features, layer) in enumerate(zip(feats, self.roi_layers, strict=True))
        ]
        places = levels.argsort(stable=True).argsort()
        return torch.cat(pooled).index_select(0, places).permute(0, 3, 1, 2)


def roi_align(features: Tensor, rois: Tensor, size: tuple[int, int], scale: float) -> Tensor:
    """(RoIs, height, width, channels): aligned averages, with about one sample for each pixel."""
    _, channels, height, width = features.shape
    # A diverged detector must reach the guard on its loss, which its features will trip.
    edges = rois[:, 1:].nan_to_num(0, 0, 0) * scale - 0.5
    top, rows, down = _axis(edges[:, 1], edges[:, 3], size[0], height)
    left, columns, across = _axis(edges[:, 0], edges[:, 2], size[1], width)

    counts = (rows[:, :, None] * columns[:, None, :]).flatten()  # pixels in each bin's sum
    starts = counts.cumsum(0) - counts
    bins = torch.arange(len(counts))
    row_of, column_of = bins // size[1], bins // (size[0] * size[1]) * size[1] + bins % size[1]
    first = (rois[:, 0, None].long() * height + top).flatten()[row_of] * width + left.flatten()[
        column_of
    ]

    bag = torch.repeat_interleave(counts)
    within, wide = torch.arange(len(bag)) - starts[bag], columns.flatten()[column_of][bag]
    dy = within // wide
    dx = within - dy * wide
    weights = down.flatten(0, 1)[row_of[bag], dy] * across.flatten(0, 1)[column_of[bag], dx]
    table = features.permute(0, 2, 3, 1).reshape(-1, channels)
    pixels = first[bag] + dy * width + dx
    sums = functional.embedding_bag(pixels, table, starts, mode="sum", per_sample_weights=weights)
    return sums.view(len(rois), *size, channels)


def _axis(start: Tensor, end: Tensor, bins: int, length: int) -> tuple[Tensor, Tensor, Tensor]:
    """For (RoIs, bins): the first pixel, the number of pixels, and their weights."""
    step = ((end - start) / bins)[:, None, None]
    samples = step.ceil()
    index = torch.arange(max(1, int(samples.max())) if len(start) else 1)
    at = start[:, None, None] + torch.arange(bins)[:, None] * step
    at = at + (index + 0.5) * step / samples.clamp(min=1)  # (RoIs, bins, samples)
    share = ((index < samples) & (at >= -1) & (at <= length)) / samples.clamp(min=1)
    at = at.clamp(0, length - 1)
    first = at[..., :1].long()
    low = torch.where(share > 0, at.long() - first, 0)
    high = torch.where(share > 0, (at.long() + 1).clamp(max=length - 1) - first, 0)
    weights = at.new_zeros(len(start), bins, len(index) + 2)
    weights.scatter_add_(2, low, share * (1 - at.frac())).scatter_add_(2, high, share * at.frac())
    return first[..., 0], high.amax(2) + 1, weights
