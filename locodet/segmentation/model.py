"""A trained probe for semantic segmentation, rebuilt from its checkpoint."""

from dataclasses import fields
from functools import partial

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from locodet.backbones.frozen import FrozenBackbone
from locodet.common.errors import UserError
from locodet.common.processes.devices import select_device
from locodet.common.progress import say
from locodet.data.tiling import Tiling
from locodet.runs import graph
from locodet.runs.graph import GraphStep, Spans
from locodet.runs.model import SavedRun, TrainedModel
from locodet.segmentation.features import LONGEST_SIDE, STRIDE, PatchFeatures, build_head
from locodet.segmentation.pixels import CELL, PixelHead, pixel_logits
from locodet.segmentation.prediction import best_classes, patch_logits
from locodet.segmentation.protocols import PROTOCOLS, Linear, RankCpu


class TrainedProbe(TrainedModel):
    finds_objects = False

    def __init__(self, run: SavedRun) -> None:
        super().__init__(run)
        stated, kind = run.record.settings, PROTOCOLS[run.record.protocol.removeprefix("segment_")]
        settings = kind(**{f.name: stated[f.name] for f in fields(kind) if f.name in stated})
        self._settings, on_pixels = settings, isinstance(settings, RankCpu)
        backbone = FrozenBackbone(run.backbone_file()).to(select_device())
        self._stride = CELL if on_pixels else STRIDE
        features = PatchFeatures(backbone, say, finest=self._stride)
        self._head: nn.Module
        if on_pixels:
            scale = {k.removeprefix("scale."): v for k, v in stated.items() if "scale." in k}
            self._tiling = Tiling(**scale)
            self._head = PixelHead(features.widths, features.strides, len(self.classes))
            self._logits_of = partial(pixel_logits, tiling=self._tiling, head=self._head)
        else:
            self._head = build_head(features.channels, len(self.classes), 0)
            self._logits_of = partial(patch_logits, settings=settings, head=self._head)
        try:
            self._head.load_state_dict(run.checkpoint["head"])
        except RuntimeError as error:
            raise UserError(
                f"The head in {run.folder} does not fit its backbone: {error}"
            ) from error
        self._head.requires_grad_(False).to(features.device).eval()
        self._backbone, self._features = backbone, features

    def predict_all(self, photo: Image.Image) -> np.ndarray:
        return best_classes(self._logits_of(photo, features=self._features), photo.size)

    def graph(self) -> list[GraphStep]:
        networks = nn.ModuleList([self._backbone, self._head]).cpu()
        self._features.device = torch.device("cpu")
        return [
            GraphStep(self._views, ("image",), ("views",)),
            GraphStep(self._in_view, ("views", "image"), ("logits",), networks, for_each_row=True),
            GraphStep(self._merge, ("logits", "image"), ("labels",)),
        ]

    def _spans(self, image: Tensor) -> list[Spans]:
        """The windows down the image, and those across it."""
        sides, settings = graph.sides_of(image), self._settings
        ones = torch.ones_like(sides[0])
        if isinstance(settings, RankCpu):
            zoom, fits_whole = graph.zoom_of(self._tiling, *sides)
            tile = self._tiling.tile + graph.FAR * (zoom <= fits_whole).double()
            return [graph.even_spans(side, zoom, tile) for side in sides]
        zoom = settings.short_side * torch.minimum(
            ones / torch.minimum(*sides), ones * LONGEST_SIDE / torch.maximum(*sides)
        )
        spans = [graph.even_spans(side, zoom, ones * graph.FAR) for side in sides]
        if isinstance(settings, Linear):  # sliding windows, of which the last ends at the edge
            for axis, own in enumerate(spans):
                side = own.scaled.clamp(max=settings.crop)
                count = ((own.scaled - side) / settings.window_stride).ceil() + 1
                firsts = torch.minimum(
                    graph.count_to(count) * settings.window_stride, own.scaled - side
                )
                spans[axis] = own._replace(firsts=firsts, side=side)
        return spans

    def _views(self, image: Tensor) -> Tensor:
        down, across = self._spans(image)
        return graph.grid(down, across, down.side * 0)

    def _in_view(self, view: Tensor, image: Tensor) -> Tensor:
        """The logits of one view's cells or patches, as (classes, rows, columns)."""
        pixels = graph.cut(image, view, smooth=True) / 255
        if isinstance(self._settings, RankCpu):
            return self._head(list(self._features.maps(pixels)))
        return self._head(self._features(pixels))[0]

    def _merge(self, logits: Tensor, image: Tensor) -> Tensor:
        """Enlarge the views' logits to pixels, average them, and resize them to the image.

        One matrix for each side does all three, so the logits are never held at the views' size.
        """
        _, classes, rows, columns = logits.shape
        weights, spans = [], self._spans(image)
        for own, cells in zip(spans, (rows, columns), strict=True):
            start = own.side * 0
            enlarge = graph.resampling(
                start, own.side / self._stride, own.side, start + cells, smooth=False
            )
            places = own.firsts[:, None] + graph.count_to(own.side)  # (views, pixels)
            covers = (places.flatten()[:, None] == graph.count_to(own.scaled)).float().sum(0)
            resize = graph.resampling(start, own.scaled, own.length, own.scaled, smooth=False)
            weights.append(((resize / covers)[:, places.long()] @ enlarge).flatten(1))
        mosaic = logits.view(spans[0].firsts.shape[0], -1, classes, rows, columns)
        mosaic = mosaic.permute(2, 0, 3, 1, 4).flatten(3).flatten(1, 2)
        return (weights[0] @ mosaic @ weights[1].T).argmax(0)
