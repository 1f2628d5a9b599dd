"""The protocols ``rank_cpu`` and ``rank_gpu``: a logistic regression on cells of 4x4 pixels.

Every map is interpolated to those cells. A ViT has no map that fine, so each token of its
earliest block also gives a 4x4 block of logits. Either way the model is linear.
"""

import math
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional

from locodet.common.errors import UserError
from locodet.common.processes.distributed import (
    average_gradients,
    from_all,
    processes,
    rank,
    sum_over_processes,
)
from locodet.common.progress import progress_bar
from locodet.data.images.decoding import read_rgb
from locodet.data.label_maps import IGNORED, MappedImages
from locodet.data.tiling import Tiling, View, fixed_sample
from locodet.runs.trial import Trial, require_finite_loss
from locodet.segmentation.features import PatchFeatures, resized_labels
from locodet.segmentation.protocols import RankCpu

CELL = 4  # pixels along a side
_ROWS = 8192  # of the sampled cells, that are worked on at once
_COVARIANCE_ROWS = 20_000


class PixelHead(nn.Module):
    """From a backbone's maps to logits at the stride ``CELL``."""

    def __init__(self, widths: list[int], strides: list[int], classes: int) -> None:
        super().__init__()
        self.widths, self.strides = widths, strides
        self.block = strides[0] // CELL  # cells along a side of one of the first map's
        self.shared = nn.Parameter(torch.zeros(sum(widths), classes))
        self.bias = nn.Parameter(torch.zeros(self.block**2, classes))  # by place in the block
        detail = widths[0] if self.block > 1 else 0
        self.detail = nn.Parameter(torch.zeros(self.block**2, detail, classes))

    def forward(self, maps: list[Tensor]) -> Tensor:
        """From (1, C, H, W) maps to (classes, rows, columns)."""
        first = maps[0][0, : self.detail.shape[1]]
        by_place = torch.einsum("chw,pck->kphw", first, self.detail) + self.bias.T[..., None, None]
        logits = functional.pixel_shuffle(by_place, self.block)[:, 0]
        for level, weight, stride in zip(
            maps, self.shared.split(self.widths), self.strides, strict=True
        ):
            coarse = torch.einsum("nchw,ck->nkhw", level, weight)
            logits += functional.interpolate(coarse, scale_factor=stride / CELL, mode="bilinear")[0]
        return logits

    def inputs_at(self, maps: list[Tensor], y: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For some cells: the inputs of ``shared`` and ``detail``, and their places in a block."""
        rows, columns = (side * self.block for side in maps[0].shape[2:])
        grid = torch.stack([(x + 0.5) / columns, (y + 0.5) / rows], dim=1)[None, None] * 2 - 1
        shared = [
            functional.grid_sample(level, grid, padding_mode="border", align_corners=False)[0, :, 0]
            for level in maps
        ]
        tokens = maps[0][0, : self.detail.shape[1], y // self.block, x // self.block]
        return torch.cat(shared).T, tokens.T, y % self.block * self.block + x % self.block


def _finest_views(tiling: Tiling, photo: Image.Image) -> list[View]:
    return [view for view in tiling.views(*photo.size) if not view.least_side]


def _maps_of(features: PatchFeatures, pixels: np.ndarray, view: View) -> list[Tensor]:
    return list(features.maps(torch.from_numpy(view.cut(pixels)).permute(2, 0, 1)[None] / 255))


def pixel_logits(
    photo: Image.Image, tiling: Tiling, features: PatchFeatures, head: PixelHead
) -> Tensor:
    """(classes, H, W) at the protocol's scale. Where tiles overlap, it is their mean."""
    views, pixels = _finest_views(tiling, photo), np.asarray(photo)
    width, height = np.round(views[0].zoom * photo.size).astype(int)
    total = torch.zeros(head.bias.shape[1], height, width, device=features.device)
    covered = torch.zeros(height, width, device=features.device)
    for view in views:
        cells = head(_maps_of(features, pixels, view))[None]
        logits = functional.interpolate(cells, scale_factor=CELL, mode="bilinear")[0]
        (left, top), (across, down) = np.round(view.origin * view.zoom).astype(int), view.size
        total[:, top : top + down, left : left + across] += logits[:, :down, :across]
        covered[top : top + down, left : left + across] += 1
    return total.div_(covered)


@dataclass(frozen=True)
class Cells:
    """This process's share of the sampled cells, in the order of their ``places``."""

    shared: Tensor  # (cells, channels of all the maps)
    detail: Tensor  # (cells, channels of the first map, or none)
    places: Tensor  # (cells,)
    labels: Tensor  # (cells, 16) of their pixels


def sample_cells(
    trial: Trial,
    settings: RankCpu,
    tiling: Tiling,
    features: PatchFeatures,
    head: PixelHead,
    data: MappedImages,
) -> Cells:
    """Draw equally many cells from each image. The draws do not depend on the processes' number."""
    chosen = fixed_sample(len(data.images), settings.train_images)
    most_views = max(1, settings.train_images // len(chosen))  # a large image must not cost more
    own, parts = chosen[rank() :: processes()], []
    with progress_bar("features", len(own), unit="image", hidden=rank() > 0) as bar:
        for index in own:
            photo = read_rgb(data.images[index], trial.reading.pixel_range)
            views, whole = _finest_views(tiling, photo), data.read_labels(index)
            views = [views[at] for at in np.random.default_rng(index).permutation(len(views))]
            draws, views = np.random.default_rng([trial.seed, index]), views[:most_views]
            for view in views:
                labels = _labels_by_cell(whole, view)
                usable = (labels != IGNORED).any(2).nonzero()
                count = math.ceil(settings.cells / len(chosen) / len(views))
                y, x = usable[draws.permutation(len(usable))[:count]].T
                maps = _maps_of(features, np.asarray(photo), view)
                inputs = head.inputs_at(maps, y.to(features.device), x.to(features.device))
                parts.append((*(part.cpu() for part in inputs), labels[y, x]))
            bar.update()
    if not any(from_all([len(labels) for *_, labels in parts])):
        raise UserError("Every pixel of the training images is ignored.")
    if not parts:
        raise UserError(f"There are fewer training images than processes, {processes()}.")
    order = torch.cat([places for _, _, places, _ in parts]).argsort(stable=True)
    return Cells(
        *(torch.cat(column)[order].to(features.device) for column in zip(*parts, strict=True))
    )


def _labels_by_cell(labels: np.ndarray, view: View) -> Tensor:
    """From an image's (H, W) map to (rows, columns, 16) for one of its views."""
    left, top, right, bottom = (round(edge) for edge in view.box)
    seen = resized_labels(
        labels[top : max(bottom, top + 1), left : max(right, left + 1)], view.size
    )
    below, beside = (-side % CELL for side in seen.shape)
    whole = functional.pad(seen, (0, beside, 0, below), value=IGNORED)
    return whole.unfold(0, CELL, CELL).unfold(1, CELL, CELL).flatten(2)


def class_weights(counts: Tensor, balance: float) -> Tensor:
    """The weight of a pixel of each class, given their counts. All the pixels' sum to one."""
    weights = torch.where(counts > 0, counts.double() ** -balance, 0)
    return (weights / (weights * counts).sum()).float()


class _Standardised:
    """Standardises a bank of features in place, and whitens the steps of the weights on it.

    That leaves the optimum where it is, and L-BFGS needs far fewer passes to reach it.
    """

    def __init__(self, bank: Tensor, penalty: float) -> None:
        count = sum_over_processes(torch.tensor(len(bank), device=bank.device))
        self.mean = sum_over_processes(bank.sum(0)) / count
        bank -= self.mean
        variance = sum_over_processes(torch.linalg.vector_norm(bank, dim=0).square()) / count
        least = (
            0.01 * variance.median() + 1e-30
        )  # or a channel that hardly ever fires would be huge
        self.scale = variance.clamp(min=least).rsqrt()
        bank *= self.scale
        some = bank[:: max(1, int(count) // _COVARIANCE_ROWS)]
        rows = sum_over_processes(torch.tensor(len(some), device=bank.device))
        values, vectors = torch.linalg.eigh((sum_over_processes(some.T @ some) / rows).double())
        # The cross-entropy's curvature is about a twentieth of the features' variance.
        self.whitening = (vectors * (values.clamp(min=0) / 20 + penalty).rsqrt()).float()


def fit_pixels(trial: Trial, settings: RankCpu, cells: Cells, head: PixelHead) -> list[float]:
    """Minimise the weighted cross-entropy and the penalty by L-BFGS. Returns each pass's loss."""
    places, classes = head.bias.shape
    scored = cells.labels != IGNORED
    counts = sum_over_processes(cells.labels[scored].bincount(minlength=classes))
    weights = class_weights(counts, settings.balance)[cells.labels * scored] * scored
    shared = _Standardised(cells.shared, settings.penalty)
    detail = _Standardised(cells.detail, settings.penalty * places) if places > 1 else None
    ends = cells.places.bincount(minlength=places).cumsum(0).tolist()
    chunks = [
        (place, slice(first, min(end, first + _ROWS)))
        for place, (start, end) in enumerate(zip([0, *ends], ends, strict=False))
        for first in range(start, end, _ROWS)
    ]
    # The bias is the same at every place. A class without pixels is never predicted.
    never = torch.where(counts > 0, 0, -1e4)
    free = [
        torch.zeros_like(part, requires_grad=True)
        for part in (head.shared, head.detail, head.bias[0])
    ]
    losses: list[float] = []

    def real_weights() -> list[Tensor]:
        own_detail = places**0.5 * detail.whitening @ free[1] if detail else free[1]
        return [shared.whitening @ free[0], own_detail, 4 * free[2] + never]

    def one_pass() -> float:
        # With classes first, MKL multiplies by a few of them five times as fast.
        real = [part.mT.contiguous() if part.ndim > 1 else part for part in real_weights()]
        w_shared, w_detail, bias = leaves = [part.detach().requires_grad_() for part in real]
        total = (
            settings.penalty / 2 * (w_shared.square().sum() + w_detail.square().sum()) / processes()
        )
        (total + 0 * bias.sum()).backward()
        for place, rows in chunks:
            logits = functional.linear(cells.shared[rows], w_shared, bias)
            logits = logits + functional.linear(cells.detail[rows], w_detail[place])
            own = logits.log_softmax(1).gather(1, cells.labels[rows].clamp(min=0))
            loss = -(own * weights[rows]).sum()
            loss.backward()
            total = total.detach() + loss.detach()
        for part in free:
            part.grad = None
        average_gradients(leaves)
        torch.autograd.backward(real, [processes() * cast(Tensor, leaf.grad) for leaf in leaves])
        losses.append(sum_over_processes(total.detach()).item())
        require_finite_loss(losses[-1], len(losses) - 1)
        bar.update()
        return losses[-1]

    optimizer = torch.optim.LBFGS(
        free,
        max_iter=settings.steps,
        max_eval=settings.steps,
        tolerance_grad=0,
        tolerance_change=1e-7,
        history_size=20,
        line_search_fn="strong_wolfe",
    )
    with trial.progress_bar(settings.steps) as bar:
        optimizer.step(one_pass)
    with torch.no_grad():  # the head takes the features as the backbone gives them
        w_shared, w_detail, bias = real_weights()
        head.shared.copy_(shared.scale[:, None] * w_shared)
        head.bias.copy_(bias - shared.mean @ head.shared)
        if detail:
            head.detail.copy_(detail.scale[:, None] * w_detail)
            head.bias.sub_(detail.mean @ head.detail)
    return losses
