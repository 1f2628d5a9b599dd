"""The same assignment of anchors to objects, without mmdet's loop over the objects.

mmdet also computes its IoUs on tensors whose last dimension is 2, which no kernel vectorises.
"""

from typing import Any

import torch
from mmdet.models.task_modules import AssignResult, BboxOverlaps2D, MaxIoUAssigner
from mmdet.structures.bbox import bbox_overlaps, get_box_tensor
from torch import Tensor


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
