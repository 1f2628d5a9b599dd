"""RoI heads that wait less for a GPU.

A wait is any operation whose result the host needs before it can queue more work. mmdet waits once
for each level's RoIs, and six times in the box head's loss.
"""

from typing import Any

import torch
from mmdet.models import BBoxHead, L1Loss, SingleRoIExtractor, SmoothL1Loss
from mmdet.models.losses import accuracy
from torch import Tensor

from locodet.detection.fast.rpn import counts_by_level


def use_fewer_waits(roi_head: Any) -> None:
    for extractor in (roi_head.bbox_roi_extractor, getattr(roi_head, "mask_roi_extractor", None)):
        if type(extractor) is SingleRoIExtractor:
            extractor.__class__ = _SortingExtractor
    head = roi_head.bbox_head
    if (
        type(head).loss is BBoxHead.loss
        and head.with_cls
        and head.with_reg
        and type(head.loss_bbox) in (L1Loss, SmoothL1Loss)
        and not (head.reg_decoded_bbox or head.custom_cls_channels)
    ):
        head.__class__ = type(type(head).__name__, (type(head),), {"loss": _box_loss})


class _SortingExtractor(SingleRoIExtractor):
    def forward(
        self, feats: tuple[Tensor, ...], rois: Tensor, roi_scale_factor: float | None = None
    ) -> Tensor:
        if roi_scale_factor is not None or not len(rois):
            return super().forward(feats, rois, roi_scale_factor)
        rois = rois.type_as(feats[0])
        levels = self.map_roi_levels(rois, len(feats)).clamp(0, len(feats) - 1)  # NaN has none
        order = levels.argsort(stable=True)
        by_level = rois[order].split(counts_by_level(levels, len(feats)))
        pooled, unused = [], rois.new_zeros(())
        for features, layer, own in zip(feats, self.roi_layers, by_level, strict=True):
            if len(own):
                pooled.append(layer(features, own))
            else:  # it stays in the graph, as the other processes' SyncBN needs
                unused = unused + 0 * features.sum()
        return torch.cat(pooled).index_select(0, order.argsort()) + unused


def _box_loss(
    head: Any,
    cls_score: Tensor,
    bbox_pred: Tensor,
    rois: Tensor,
    labels: Tensor,
    label_weights: Tensor,
    bbox_targets: Tensor,
    bbox_weights: Tensor,
    reduction_override: str | None = None,
) -> dict[str, Tensor]:
    """The box loss is over all RoIs, since the negative ones have a weight of zero."""
    if reduction_override or not len(labels):
        targets = labels, label_weights, bbox_targets, bbox_weights
        return BBoxHead.loss(head, cls_score, bbox_pred, rois, *targets, reduction_override)
    counted = (label_weights > 0).sum().clamp(min=1).float()
    if head.reg_class_agnostic:
        own = bbox_pred
    else:
        rows = torch.arange(len(labels), device=labels.device)
        deltas = bbox_pred.view(len(labels), head.num_classes, -1)
        own = deltas[rows, labels.clamp(max=head.num_classes - 1)]
    return {
        "loss_cls": head.loss_cls(cls_score, labels, label_weights, avg_factor=counted),
        "acc": accuracy(cls_score, labels),
        "loss_bbox": head.loss_bbox(own, bbox_targets, bbox_weights, avg_factor=len(labels)),
    }
