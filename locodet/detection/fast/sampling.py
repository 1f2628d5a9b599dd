"""Assigning anchors and proposals to objects, and drawing a sample of them.

mmdet's assigner loops over the objects, and no kernel vectorises its IoUs' last dimension of 2.
Its sampler waits for the device six times an image. This one draws the same sample with one wait.
"""

from typing import Any

import torch
from mmdet.models.task_modules import (
    AssignResult,
    BboxOverlaps2D,
    MaxIoUAssigner,
    RandomSampler,
    SamplingResult,
)
from mmdet.structures.bbox import bbox_overlaps, get_box_tensor
from mmengine.structures import InstanceData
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
        """``overlaps`` is (objects, anchors). An anchor gets -1, 0, or its object's number.

        Each object also gets its own best anchors. If several want one, the last has it.
        """
        if not overlaps.numel():
            return super().assign_wrt_overlaps(overlaps, gt_labels)
        best, own_best = overlaps.amax(0), overlaps.amax(1, keepdim=True)
        own_best = torch.where(own_best >= self.min_pos_iou, own_best, torch.inf)
        assigned = torch.where((best >= 0) & (best < self.neg_iou_thr), 0, -1)
        if overlaps.is_cpu:  # looks at the few anchors that matter, which a GPU would wait for
            [positive] = (best >= self.pos_iou_thr).nonzero(as_tuple=True)
            assigned[positive] = overlaps[:, positive].argmax(0) + 1
            [near] = (best >= own_best.min()).nonzero(as_tuple=True)
            objects, at = (overlaps[:, near] == own_best).nonzero(as_tuple=True)
            assigned.scatter_reduce_(0, near[at], objects + 1, "amax", include_self=False)
        else:
            assigned = torch.where(best >= self.pos_iou_thr, overlaps.argmax(0) + 1, assigned)
            is_wanted, from_last = (overlaps == own_best).flip(0).max(0)
            assigned = torch.where(is_wanted, len(overlaps) - from_last, assigned)
        labels = torch.where(assigned > 0, gt_labels[(assigned - 1).clamp(min=0)], -1)
        return AssignResult(len(overlaps), assigned, best, labels)


def _overlaps(objects: Any, anchors: Any, mode: str = "iou") -> Tensor:
    """(objects, anchors), by mmdet's own arithmetic."""
    objects, anchors = get_box_tensor(objects), get_box_tensor(anchors)
    if mode != "iou" or objects.dtype != anchors.dtype or not len(objects):
        return bbox_overlaps(objects, anchors, mode)
    left, top, right, bottom = objects.T[:, :, None]
    x1, y1, x2, y2 = anchors.T.contiguous()
    # With the anchors first, a CPU's kernels are seven times as fast.
    shared = x2.minimum(right).sub_(x1.maximum(left)).clamp_(min=0)
    shared *= y2.minimum(bottom).sub_(y1.maximum(top)).clamp_(min=0)
    union = (x2 - x1) * (y2 - y1) + (right - left) * (bottom - top)
    return shared.div_(union.sub_(shared).clamp_(min=1e-6))


def use_counting_sampler(sampler: Any) -> None:
    if type(sampler) is RandomSampler and sampler.neg_pos_ub < 0:
        sampler.__class__ = _Sampler


class _Sampler(RandomSampler):
    def sample(
        self, assigned: AssignResult, candidates: InstanceData, truth: InstanceData, **unused: Any
    ) -> SamplingResult:
        priors, objects = candidates.priors, truth.bboxes
        if not (isinstance(priors, Tensor) and isinstance(objects, Tensor) and len(priors)):
            return super().sample(assigned, candidates, truth)
        added = len(objects) if self.add_gt_as_proposals else 0
        if added:
            priors = torch.cat([objects, priors])
            assigned.add_gt_(truth.labels)
        is_object = (torch.arange(len(priors), device=priors.device) < added).to(torch.uint8)
        # (2, priors): how many positives, and how many negatives, there are up to each prior.
        so_far = torch.stack([assigned.gt_inds > 0, assigned.gt_inds == 0]).cumsum(1)
        positives, negatives = so_far[:, -1].tolist()
        positive = _draw(so_far[0], positives, int(self.num * self.pos_fraction))
        negative = _draw(so_far[1], negatives, self.num - len(positive))
        return SamplingResult(positive, negative, priors, objects, assigned, is_object)


def _draw(so_far: Tensor, count: int, most: int) -> Tensor:
    """The places, in order, of up to ``most`` of the ``count`` priors that ``so_far`` counts."""
    ranks = torch.arange(count) if count <= most else torch.randperm(count)[:most].sort().values
    return torch.searchsorted(so_far, (ranks + 1).to(so_far.device, non_blocking=True))
