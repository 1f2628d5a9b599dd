"""The RPN's loss on its sampled anchors alone, and its proposals for a whole batch at once.

The loss touches 256 anchors of each image, yet mmdet makes targets for all of them, and
back-propagates through the 3x3 convolution at every position. The head has no norm layer, so those
anchors depend only on their 3x3 patches.
"""

import math
from typing import Any, NamedTuple

import torch
from mmdet.models import RPNHead
from mmdet.models.task_modules import AnchorGenerator, AssignResult
from mmdet.models.utils import unpack_gt_instances
from mmengine.structures import InstanceData
from torch import Tensor, nn
from torch.nn import functional
from torchvision.ops import nms

_KEPT_BYTES = 0.25e9


def use_sparse_loss(head: Any, keep_assignments: bool) -> None:
    if (
        (type(head), type(head.prior_generator)) == (RPNHead, AnchorGenerator)
        and type(head.rpn_conv) is nn.Conv2d
        and head.use_sigmoid_cls
        and not (head.reg_decoded_bbox or head.prior_generator.use_box_type)
        and head.train_cfg
        and head.train_cfg["allowed_border"] < 0
        and head.train_cfg["pos_weight"] <= 0
        and not getattr(head.sampler, "add_gt_as_proposals", False)
    ):
        head.__class__ = _SparseRPNHead
        head.last_grids, head.assignments = (None, None), {}
        head.room = _KEPT_BYTES if keep_assignments and head.assigner.ignore_iof_thr <= 0 else 0
        generator, device = head.prior_generator, head.rpn_conv.weight.device
        generator.base_anchors = [anchors.to(device) for anchors in generator.base_anchors]


class _Sample(NamedTuple):
    """The anchors that the loss looks at."""

    images: Tensor
    places: Tensor  # among the anchors of all levels
    is_positive: Tensor
    boxes: Tensor  # (anchors, 4): a positive one's object, and a negative one itself


class _SparseRPNHead(RPNHead):
    last_grids: tuple[Any, Any]  # the maps' shapes in the last step, and the anchors of each
    assignments: dict[object, Tensor]  # of the images that have been seen, by their boxes
    room: float  # the bytes that those may still take

    def loss_and_predict(
        self, x: tuple[Tensor, ...], batch_data_samples: list[Any], proposal_cfg: Any = None
    ) -> tuple[dict[str, Tensor], list[Any]]:
        truth, ignored, metas = unpack_gt_instances(batch_data_samples)
        shapes, kinds = [level.shape[2:] for level in x], self.num_base_priors
        if shapes != self.last_grids[0]:
            self.last_grids = shapes, self.prior_generator.grid_priors(shapes, device=x[0].device)
        grids = self.last_grids[1]
        anchors, samples, count = torch.cat(grids), [], 0
        for image, meta in enumerate(metas):
            places = self._places_inside(shapes, meta["pad_shape"], anchors.device)
            own = InstanceData(priors=anchors if len(places) == len(anchors) else anchors[places])
            assigned = self._assign(own, truth[image], ignored[image], (*shapes, meta["pad_shape"]))
            drawn = self.sampler.sample(assigned, own, truth[image])
            places = places[torch.cat([drawn.pos_inds, drawn.neg_inds])]
            is_positive = torch.arange(len(places), device=places.device) < len(drawn.pos_inds)
            boxes = torch.cat([drawn.pos_gt_bboxes, drawn.neg_priors])
            samples.append(_Sample(torch.full_like(places, image), places, is_positive, boxes))
            count += drawn.avg_factor
        sample = _Sample(*map(torch.cat, zip(*samples, strict=True)))

        starts = [sum(map(len, grids[:level])) for level in range(len(grids))]
        levels = torch.stack([sample.places >= start for start in starts]).sum(0) - 1
        order = ((levels * len(metas) + sample.images) * len(anchors) + sample.places).argsort()
        sample = _Sample(*(column[order] for column in sample))
        counts = counts_by_level(levels, len(x))
        by_level = x, starts, sample.images.split(counts), sample.places.split(counts)
        patches = [
            _patches(features, images, (places - start) // kinds)
            for features, start, images, places in zip(*by_level, strict=True)
        ]

        weight = self.rpn_conv.weight.permute(0, 2, 3, 1).flatten(1)
        hidden = functional.linear(torch.cat(patches), weight, self.rpn_conv.bias).relu()
        rows, outputs = torch.arange(len(hidden), device=hidden.device), []
        for layer in (self.rpn_cls, self.rpn_reg):
            values = functional.linear(hidden, layer.weight.flatten(1), layer.bias)
            outputs.append(values.unflatten(1, (kinds, -1))[rows, sample.places % kinds])
        deltas = self.bbox_coder.encode(anchors[sample.places], sample.boxes)
        is_positive = sample.is_positive[:, None]
        labels, weights = (~sample.is_positive).long(), torch.ones_like(deltas[:, 0])
        losses = {
            "loss_rpn_cls": self.loss_cls(outputs[0], labels, weights, avg_factor=count),
            "loss_rpn_bbox": self.loss_bbox(
                outputs[1], deltas, is_positive.expand_as(deltas).to(deltas), avg_factor=count
            ),
        }
        with torch.no_grad():
            return losses, self._propose(x, grids, metas, proposal_cfg or self.test_cfg)

    def _assign(self, own: InstanceData, truth: Any, ignored: Any, layout: Any) -> AssignResult:
        """Assign the anchors that ``layout`` decides. A GPU would have to wait for the key."""
        if not own.priors.is_cpu or not (self.room > 0 or self.assignments):
            return self.assigner.assign(own, truth, ignored)
        key = layout, truth.bboxes.numpy().tobytes()
        if key in self.assignments:
            objects = self.assignments[key].long()
            return AssignResult(len(truth), objects, None, labels=torch.zeros_like(objects))
        assigned = self.assigner.assign(own, truth, ignored)
        if self.room > 0 and len(truth) < 2**15:
            self.assignments[key] = assigned.gt_inds.short()
            self.room -= self.assignments[key].nbytes
        return assigned

    def _propose(
        self, x: tuple[Tensor, ...], grids: list[Tensor], metas: list[Any], cfg: Any
    ) -> list[InstanceData]:
        """The best boxes of each level, after NMS within that level."""
        logits, deltas = self(x)
        if {**cfg.nms, "iou_threshold": 0} != {"type": "nms", "iou_threshold": 0} or (
            cfg.get("min_bbox_size") != 0 or cfg.get("nms_pre", 0) < 1
        ):
            return self.predict_by_feat(logits, deltas, batch_img_metas=metas, cfg=cfg)
        if logits[0].dtype != grids[0].dtype:
            shapes = [level.shape[2:] for level in x]
            grids = self.prior_generator.grid_priors(shapes, logits[0].dtype, x[0].device)
        best = []  # for each level: scores, deltas and anchors, each as (images, boxes, ...)
        for level, moves, anchors in zip(logits, deltas, grids, strict=True):
            scores = level.permute(0, 2, 3, 1).flatten(1).sigmoid()
            moves = moves.permute(0, 2, 3, 1).reshape(len(metas), -1, 4)
            places = torch.arange(len(anchors), device=anchors.device).expand_as(scores)
            if len(anchors) > cfg.nms_pre and torch.is_autocast_enabled("cpu"):
                places = scores.topk(cfg.nms_pre).indices  # faster, but ties fall differently
            elif len(anchors) > cfg.nms_pre:
                places = scores.argsort(descending=True)[:, : cfg.nms_pre]
            moves = moves.take_along_dim(places[..., None], 1)
            best.append((scores.gather(1, places), moves, anchors[places]))
        counts = [scores.shape[1] for scores, *_ in best]
        proposals, joined = [], (torch.cat(parts, 1) for parts in zip(*best, strict=True))
        for meta, scores, moves, anchors in zip(metas, *joined, strict=True):
            boxes = self.bbox_coder.decode(anchors, moves, max_shape=meta["img_shape"])
            kept = _suppress(boxes, scores, counts, cfg.nms.iou_threshold)[: cfg.max_per_img]
            found = InstanceData(bboxes=boxes[kept], scores=scores[kept])
            found.labels = torch.zeros_like(kept)
            proposals.append(found)
        return proposals

    def _places_inside(self, shapes: list[Any], padded: tuple[int, int], device: Any) -> Tensor:
        """The places of an image's anchors, without those in the batch's further padding."""
        places, start = [], 0
        for shape, (across, down) in zip(shapes, self.prior_generator.strides, strict=True):
            end = start + math.prod(shape) * self.num_base_priors
            grid = torch.arange(start, end, device=device).view(*shape, -1)
            places.append(grid[: math.ceil(padded[0] / down), : math.ceil(padded[1] / across)])
            start = end
        return torch.cat([level.flatten() for level in places])


def _suppress(boxes: Tensor, scores: Tensor, counts: list[int], threshold: float) -> Tensor:
    """The places of the boxes that have an area and survive NMS within their level, best first."""
    has_area = (boxes[:, 2:] > boxes[:, :2]).all(1)
    boxes, scores = boxes.nan_to_num(0), scores.to(boxes.dtype)
    if boxes.is_cpu:  # it compares all pairs, so several short lists are faster than one long one
        levels = zip(torch.arange(len(boxes)).split(counts), boxes.split(counts), strict=True)
        kept = torch.cat([at[nms(own, scores[at], threshold)] for at, own in levels])
        kept = kept[scores[kept].argsort(descending=True, stable=True)]
    else:
        apart = [own + level * (boxes.max() + 1) for level, own in enumerate(boxes.split(counts))]
        kept = nms(torch.cat(apart), scores, threshold)
    return kept[has_area[kept]]


def counts_by_level(levels: Tensor, count: int) -> list[int]:
    """How many of ``levels`` are 0, 1 and so on. ``bincount`` would wait for a GPU once more."""
    return (levels[:, None] == torch.arange(count, device=levels.device)).sum(0).tolist()


def _patches(features: Tensor, image: Tensor, position: Tensor) -> Tensor:
    """(K, 3 x 3 x channels) around each position, with zeros beyond the edge."""
    height, width = features.shape[2:]
    steps = torch.arange(-1, 2, device=features.device)
    y = (position // width)[:, None, None] + steps[:, None]
    x = (position % width)[:, None, None] + steps
    inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
    at = image[:, None, None], y.clamp(0, height - 1), x.clamp(0, width - 1)
    return (features.permute(0, 2, 3, 1)[at] * inside[..., None]).flatten(1)
