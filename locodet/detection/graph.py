"""What ``TiledRCNN.detect`` does, in plain tensor operations that can be traced to ONNX.

Between the steps, a detection is a row of x1, y1, x2, y2, score, label and its mask's cells. A row
with a score of -1 is filling, since a loop's outputs have one shape and no batch may be empty.
"""

import math
from functools import partial
from typing import Any

import torch
import torchvision
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.modules.batchnorm import _BatchNorm

from locodet.backbones.families import architecture_from_meta
from locodet.common.backbone_meta import BackboneMeta
from locodet.data.tiling import Tiling
from locodet.runs.graph import (
    GraphStep,
    count_to,
    cut,
    padded_to,
    sides_of,
    tiled_views,
    whole_view,
)

_CELLS = 6  # the column at which a mask starts
_MOST_GROWTH = math.log(1000 / 16)  # of a box's side, as in mmdet's coder


def detector_graph(
    detector: Any, meta: BackboneMeta, scale: Tiling | tuple[int, int] | None
) -> list[GraphStep]:
    for norm in detector.modules():  # the exporter cannot tell their width without weights
        if isinstance(norm, _BatchNorm) and norm.weight is None:
            norm.weight = nn.Parameter(torch.ones(norm.num_features), requires_grad=False)
            norm.bias = nn.Parameter(torch.zeros(norm.num_features), requires_grad=False)
    in_view = partial(_detect_in_view, detector, meta, isinstance(scale, Tiling))
    settings, names = detector.test_cfg.rcnn, ("boxes", "scores", "labels")
    steps = [
        GraphStep(partial(_views, scale), ("image",), ("views",)),
        GraphStep(in_view, ("views", "image"), ("by_view",), detector, for_each_row=True),
        GraphStep(partial(_merge, settings), ("by_view",), ("found",)),
    ]
    if not detector.roi_head.with_mask:
        return [*steps, GraphStep(_columns, ("found",), names)]
    paste = partial(_paste, settings.mask_thr_binary)
    return [
        *steps,
        GraphStep(paste, ("found", "image"), ("pasted",), for_each_row=True),
        GraphStep(_columns, ("found", "pasted"), (*names, "masks")),
    ]


def _views(scale: Tiling | tuple[int, int] | None, image: Tensor) -> Tensor:
    if isinstance(scale, Tiling):
        return tiled_views(scale, image)
    height, width = sides_of(image)
    zoom = ones = torch.ones_like(height)
    if scale:
        by_long_side = ones * max(scale) / torch.maximum(height, width)
        zoom = torch.minimum(by_long_side, ones * min(scale) / torch.minimum(height, width))
    return whole_view(image, zoom * (1 + torch.tensor([1e-12], dtype=torch.double)))  # rounds up


def _detect_in_view(
    detector: Any, meta: BackboneMeta, smooth: bool, view: Tensor, image: Tensor
) -> Tensor:
    """(the limit of detections, columns), with boxes in the image's pixels."""
    pixels, size = cut(image, view, smooth), view[4:6].float().repeat(2)
    maps = detector.neck(_features(detector, meta, pixels))
    found = _classify(detector, maps, _propose(detector, maps, size), size)
    if detector.roi_head.with_mask:
        head = detector.roi_head
        logits = head.mask_head(_pool(head.mask_roi_extractor, maps, found[:, :4])).flatten(2)
        own = logits[torch.arange(found.shape[0]), found[:, 5].long()]
        found = torch.cat([found, own.sigmoid()], 1)
    zoom = (view[4:6] / (view[2:4] - view[:2])).repeat(2)
    boxes = found[:, :4].double() / zoom + view[:2].repeat(2)
    is_whole = torch.cat([boxes[:, :2] >= view[6:8], boxes[:, 2:] <= view[8:10]], 1).all(1)
    sides = (boxes[:, 2:] - boxes[:, :2]).float().amax(1)
    is_large = (sides > view[10:].float()) | (view[10:] == 0)
    scores = torch.where(is_whole & is_large, found[:, 4], -torch.ones_like(sides))
    found = torch.cat([boxes.float(), scores[:, None], found[:, 5:]], 1)
    limit = detector.test_cfg.rcnn.max_per_img
    return functional.pad(found, (0, 0, 0, limit), value=-1)[:limit]


def _features(detector: Any, meta: BackboneMeta, pixels: Tensor) -> tuple[Tensor, ...]:
    mean, std = (torch.tensor(values).float().view(3, 1, 1) for values in (meta.mean, meta.std))
    pixels = ((pixels if meta.channel_order == "rgb" else pixels.flip(1)) - mean) / std
    batch = padded_to(pixels, detector.data_preprocessor.pad_size_divisor)
    architecture = architecture_from_meta(meta.arch)
    if not architecture.encodes_alone:
        return detector.backbone(batch)
    strides, maps = architecture.strides, []
    own_maps = detector.backbone.encode(padded_to(pixels, architecture.pad_multiple, strides[-1]))
    for level, stride in zip(own_maps, strides, strict=True):
        rows, columns = (side // stride for side in batch.shape[2:])
        maps.append(functional.pad(level, (0, 2, 0, 2))[:, :, :rows, :columns])
    return tuple(maps)


def _propose(detector: Any, maps: tuple[Tensor, ...], size: Tensor) -> Tensor:
    """(proposals, 4). ``size`` is the view's width and height, twice."""
    head, settings, rows = detector.rpn_head, detector.test_cfg.rpn, []
    generator = head.prior_generator
    for level, (logits, deltas) in enumerate(zip(*head(maps), strict=True)):
        scores = logits[0].permute(1, 2, 0).flatten().sigmoid()
        best = _best(scores, settings.nms_pre)
        base, columns = generator.base_anchors[level], logits.shape[3]
        cells = best // len(base)
        shifts = torch.stack([cells % columns, cells // columns], 1).float()
        anchors = base[best % len(base)] + (shifts * generator.strides[level][0]).repeat(1, 2)
        moves = deltas[0].permute(1, 2, 0).reshape(-1, 4)[best]
        boxes = _decode(head.bbox_coder, anchors, moves, size)
        scores = scores[best][:, None]
        rows.append(torch.cat([boxes, scores, torch.ones_like(scores) * level], 1))
    found = torch.cat(rows)
    found = _where((found[:, 2:4] - found[:, :2]).amin(1) > settings.min_bbox_size, found)
    return _suppress(found, settings.nms.iou_threshold, settings.max_per_img)[:, :4]


def _classify(detector: Any, maps: tuple[Tensor, ...], rois: Tensor, size: Tensor) -> Tensor:
    """(detections, 6), of which the last is filling, as the last of ``rois`` is."""
    head, settings = detector.roi_head, detector.test_cfg.rcnn
    logits, deltas = head.bbox_head(_pool(head.bbox_roi_extractor, maps, rois))
    classes = head.bbox_head.num_classes
    scores = logits.softmax(1)[:-1, :classes].reshape(-1)
    places = (scores > settings.score_thr).nonzero()[:, 0]
    if head.bbox_head.reg_class_agnostic:
        moves = deltas[places // classes]
    else:
        moves = deltas.reshape(-1, 4)[places]
    boxes = _decode(head.bbox_head.bbox_coder, rois[places // classes], moves, size)
    found = torch.cat([boxes, scores[places][:, None], (places % classes).float()[:, None]], 1)
    return _suppress(found, settings.nms.iou_threshold, settings.max_per_img)


def _merge(settings: Any, by_view: Tensor) -> Tensor:
    found = by_view.flatten(0, 1)
    found = _where(found[:, 4] >= 0, found)
    return _suppress(found, settings.nms.iou_threshold, settings.max_per_img)


def _paste(threshold: float, found: Tensor, image: Tensor) -> Tensor:
    """(H, W) booleans: one detection's cells, stretched over its box."""
    side = math.isqrt(int(found.shape[0]) - _CELLS)
    weights = []
    for axis, length in zip((1, 0), sides_of(image), strict=True):
        start, end = found[axis], found[axis + 2]
        places = (count_to(length).float() + 0.5 - start) / (end - start).clamp(min=1e-6) * side
        weights.append((1 - (places[:, None] - 0.5 - torch.arange(side)).abs()).relu())
    return weights[0] @ found[_CELLS:].view(side, side) @ weights[1].T >= threshold


def _columns(found: Tensor, *masks: Tensor) -> tuple[Tensor, ...]:
    found = found[:-1]
    return found[:, :4], found[:, 4], found[:, 5].long(), *(planes[:-1] for planes in masks)


def _where(condition: Tensor, rows: Tensor) -> Tensor:
    return rows[condition.nonzero()[:, 0]]


def _best(scores: Tensor, most: int) -> Tensor:
    count = torch.minimum(torch._shape_as_tensor(scores)[0], torch.tensor(most))
    return scores.topk(count).indices  # type: ignore[arg-type]


def _decode(coder: Any, boxes: Tensor, deltas: Tensor, size: Tensor) -> Tensor:
    deltas = deltas * torch.tensor(coder.stds).float() + torch.tensor(coder.means).float()
    sides = boxes[:, 2:] - boxes[:, :2]
    centres = (boxes[:, :2] + boxes[:, 2:]) / 2 + sides * deltas[:, :2]
    halves = sides * deltas[:, 2:].clamp(-_MOST_GROWTH, _MOST_GROWTH).exp() / 2
    return torch.minimum(torch.cat([centres - halves, centres + halves], 1).relu(), size)


def _suppress(found: Tensor, overlap: float, most: int) -> Tensor:
    """The best rows after NMS within each label, and then one of filling."""
    filling = torch.zeros(1, int(found.shape[1]))
    filling[0, 2:5] = torch.tensor([1, 1, -1])
    found = torch.cat([found, filling])
    apart = found[:, :4] + found[:, 5:6] * (found[:, :4].max() + 1)
    kept = _Nms.apply(apart, found[:, 4], overlap)
    found = found[kept]
    return torch.cat([_where(found[:, 4] >= 0, found)[:most], filling])


def _pool(extractor: Any, maps: tuple[Tensor, ...], boxes: Tensor) -> Tensor:
    """RoIAlign, for each box on the level that suits its size."""
    sides = boxes[:, 2:] - boxes[:, :2]
    sizes = (sides[:, 0] * sides[:, 1]).sqrt() / extractor.finest_scale
    levels = (sizes + 1e-6).log2().floor().clamp(0, len(extractor.roi_layers) - 1)
    places, pooled = [], []
    for level, layer in enumerate(extractor.roi_layers):
        places.append((levels == level).nonzero()[:, 0])
        options = layer.output_size[0], layer.spatial_scale, layer.sampling_ratio
        pooled.append(_RoiAlign.apply(maps[level], boxes[places[-1]], *options))
    return torch.cat(pooled)[torch.cat(places).argsort()]


class _Nms(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, boxes: Tensor, scores: Tensor, overlap: float) -> Tensor:
        return torchvision.ops.nms(boxes, scores, overlap)

    @staticmethod
    def symbolic(graph: Any, boxes: Any, scores: Any, overlap: float) -> Any:
        def constant(value: Any) -> Any:
            return graph.op("Constant", value_t=torch.tensor(value))

        boxes = graph.op("Unsqueeze", boxes, constant([0]))
        scores = graph.op("Unsqueeze", scores, constant([0, 1]))
        kept = graph.op("NonMaxSuppression", boxes, scores, constant([2**30]), constant([overlap]))
        return graph.op("Gather", kept, constant(2), axis_i=1)


class _RoiAlign(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, level: Tensor, boxes: Tensor, side: int, scale: float, ratio: int) -> Any:
        return torchvision.ops.roi_align(level, [boxes], side, scale, ratio, aligned=True)

    @staticmethod
    def symbolic(graph: Any, level: Any, boxes: Any, side: int, scale: float, ratio: int) -> Any:
        images = graph.op(
            "ConstantOfShape", graph.op("Shape", boxes, end_i=1), value_t=torch.tensor([0])
        )
        options = dict(output_height_i=side, output_width_i=side, sampling_ratio_i=ratio)
        return graph.op("RoiAlign", level, boxes, images, spatial_scale_f=scale, **options)
