"""Less work on anchors: the RPN's loss on its sampled ones alone, and a vectorised assigner.

The loss touches 256 anchors of each image, yet mmdet back-propagates through the 3x3 convolution
at every position. The head has no norm layer, so those anchors depend only on their 3x3 patches.
mmdet's assigner loops over the objects, and no kernel vectorises its IoUs' last dimension of 2.
"""

from typing import Any

import torch
from mmdet.models import RPNHead
from mmdet.models.task_modules import AssignResult, BboxOverlaps2D, MaxIoUAssigner
from mmdet.models.utils import unpack_gt_instances
from mmdet.structures.bbox import bbox_overlaps, get_box_tensor
from torch import Tensor, nn
from torch.nn import functional


def use_sparse_loss(head: Any) -> None:
    if type(head) is RPNHead and type(head.rpn_conv) is nn.Conv2d:
        head.__class__ = _SparseRPNHead


class _SparseRPNHead(RPNHead):
    def loss_and_predict(
        self, x: tuple[Tensor, ...], batch_data_samples: list[Any], proposal_cfg: Any = None
    ) -> tuple[dict[str, Tensor], list[Any]]:
        truth, ignored, metas = unpack_gt_instances(batch_data_samples)
        anchors, valid = self.get_anchors([level.shape[2:] for level in x], metas, x[0].device)
        boxes = [get_box_tensor(level) for level in anchors[0]]
        *targets, count = self.get_targets(anchors, valid, truth, metas, ignored)

        per_level = []
        for features, priors, labels, weights, deltas, delta_weights in zip(
            x, boxes, *targets, strict=True
        ):
            at = image, anchor = weights.nonzero(as_tuple=True)
            patches = _patches(features, image, anchor // self.num_base_priors)
            kept = (labels[at], weights[at], deltas[at], delta_weights[at])
            per_level.append((patches, anchor % self.num_base_priors, priors[anchor], *kept))
        patches, kinds, *sampled = map(torch.cat, zip(*per_level, strict=True))

        weight = self.rpn_conv.weight.permute(0, 2, 3, 1).flatten(1)
        hidden = functional.linear(patches, weight, self.rpn_conv.bias).relu()
        rows, outputs = torch.arange(len(hidden), device=hidden.device), []
        for layer in (self.rpn_cls, self.rpn_reg):
            values = functional.linear(hidden, layer.weight.flatten(1), layer.bias)
            own = values.unflatten(1, (self.num_base_priors, -1))[rows, kinds]
            outputs.append(own[:, :, None, None])  # as maps of one anchor each
        loss_cls, loss_bbox = self.loss_by_feat_single(*outputs, *sampled, avg_factor=count)

        with torch.no_grad():
            proposals = self.predict_by_feat(*self(x), batch_img_metas=metas, cfg=proposal_cfg)
        return {"loss_rpn_cls": loss_cls, "loss_rpn_bbox": loss_bbox}, proposals


def _patches(features: Tensor, image: Tensor, position: Tensor) -> Tensor:
    """(K, 3 x 3 x channels) around each position, with zeros beyond the edge."""
    height, width = features.shape[2:]
    steps = torch.arange(-1, 2, device=features.device)
    y = (position // width)[:, None, None] + steps[:, None]
    x = (position % width)[:, None, None] + steps
    inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
    at = image[:, None, None], y.clamp(0, height - 1), x.clamp(0, width - 1)
    return (features.permute(0, 2, 3, 1)[at] * inside[..., None]).flatten(1)


def use_vectorised_assigner(assigner: Any) -> None:
    if (
        type(assigner) is MaxIoUAssigner
        and type(assigner.iou_calculator) is BboxOverlaps2D
        and assigner.iou_calculator.dtype is None
        and isinstance(assigner.neg_iou_thr, float)
        and assigner.match_low_quality
        and assigner.gt_max_assign_all
    ):
        assigner.__class__, assigner.iou_calculator = _Assigner, _overlaps


class _Assigner(MaxIoUAssigner):
    def assign_wrt_overlaps(self, overlaps: Tensor, gt_labels: Tensor) -> AssignResult:
        """``overlaps`` is (objects, anchors). An anchor gets -1, 0, or its object's number."""
        if not overlaps.numel():
            return super().assign_wrt_overlaps(overlaps, gt_labels)
        best = overlaps.amax(0)
        assigned = torch.where((best >= 0) & (best < self.neg_iou_thr), 0, -1)
        [positive] = (best >= self.pos_iou_thr).nonzero(as_tuple=True)
        assigned[positive] = overlaps[:, positive].argmax(0) + 1

        # Each object also gets its own best anchors. If several want one, the last has it.
        own_best = overlaps.amax(1, keepdim=True)
        own_best = torch.where(own_best >= self.min_pos_iou, own_best, torch.inf)
        objects, anchors = (overlaps == own_best).nonzero(as_tuple=True)
        assigned.scatter_reduce_(0, anchors, objects + 1, "amax", include_self=False)
        labels = torch.where(assigned > 0, gt_labels[(assigned - 1).clamp(min=0)], -1)
        return AssignResult(len(overlaps), assigned, best, labels)


def _overlaps(objects: Any, anchors: Any, mode: str = "iou") -> Tensor:
    """(objects, anchors), by mmdet's own arithmetic."""
    objects, anchors = get_box_tensor(objects), get_box_tensor(anchors)
    if mode != "iou" or objects.dtype != anchors.dtype or not len(objects):
        return bbox_overlaps(objects, anchors, mode)
    left, top, right, bottom = objects.T[:, :, None]
    x1, y1, x2, y2 = anchors.T.contiguous()
    shared = right.minimum(x2).sub_(left.maximum(x1)).clamp_(min=0)
    shared *= bottom.minimum(y2).sub_(top.maximum(y1)).clamp_(min=0)
    union = (right - left) * (bottom - top) + (x2 - x1) * (y2 - y1)
    return shared.div_(union.sub_(shared).clamp_(min=1e-6))
