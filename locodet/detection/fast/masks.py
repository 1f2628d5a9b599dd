"""The mask loss without what it never reads.

mmdet computes the logits of all classes and uses one. For its targets, it copies the whole image's
mask once for each RoI, in floats: half a gigabyte for an image with 128 of them.
"""

from typing import Any

import torch
from mmcv.ops import roi_align
from mmdet.models import FCNMaskHead, StandardRoIHead
from mmdet.structures.bbox import bbox2roi
from mmdet.structures.mask import BitmapMasks
from torch import Tensor, nn


def use_labelled_masks(roi_head: Any) -> None:
    head = roi_head.mask_head
    if (
        (type(roi_head), type(head)) == (StandardRoIHead, FCNMaskHead)
        and isinstance(head.conv_logits, nn.Conv2d)
        and head.predictor_cfg["type"] == "Conv"
        and head.upsample_method == "deconv"
        and not (head.class_agnostic or roi_head.share_roi_extractor or roi_head.with_shared_head)
        and not roi_head.train_cfg.get("soft_mask_target")
    ):
        roi_head.__class__ = _LabelledMasksRoIHead


class _LabelledMasksRoIHead(StandardRoIHead):
    def mask_loss(
        self,
        x: tuple[Tensor, ...],
        sampling_results: list[Any],
        bbox_feats: Tensor,
        batch_gt_instances: list[Any],
    ) -> dict[str, Any]:
        head, extractor = self.mask_head, self.mask_roi_extractor
        rois = bbox2roi([result.pos_priors for result in sampling_results])
        features = extractor(x[: extractor.num_inputs], rois)
        for layer in head.convs:
            features = layer(features)
        labels = torch.cat([result.pos_gt_labels for result in sampling_results])
        weight, bias = head.conv_logits.weight.flatten(1)[labels], head.conv_logits.bias[labels]
        if features.is_cpu and features.dtype == torch.bfloat16:
            logits = _doubled_logits(features, head.upsample, weight)
        else:
            logits = _weighted_channels(head.relu(head.upsample(features)), weight)
        logits = logits + bias[:, None, None, None]
        if not len(logits):
            return {"loss_mask": {"loss_mask": logits.sum()}}  # keeps the head in the graph
        if all(isinstance(truth.masks, BitmapMasks) for truth in batch_gt_instances):
            targets = _targets(sampling_results, batch_gt_instances, self.train_cfg.mask_size)
        else:
            targets = head.get_targets(sampling_results, batch_gt_instances, self.train_cfg)
        return {
            "loss_mask": {"loss_mask": head.loss_mask(logits, targets, torch.zeros_like(labels))}
        }


def _doubled_logits(features: Tensor, upsample: nn.ConvTranspose2d, weight: Tensor) -> Tensor:
    """Upsample, rectify and weigh the channels by matrix products, and lay out only the logits.

    oneDNN's transposed convolution has a slow gradient in bfloat16.
    """
    count, _, height, width = features.shape
    scale, bias = upsample.stride[0], upsample.bias
    kernel = upsample.weight.permute(2, 3, 1, 0).flatten(0, 2)  # (scale x scale x out, in)
    bias = None if bias is None else bias.repeat(scale**2)
    hidden = nn.functional.linear(features.permute(0, 2, 3, 1), kernel, bias).relu_()
    cells = hidden.view(count, height * width * scale**2, weight.shape[1]) @ weight[:, :, None]
    cells = cells.view(count, height, width, scale, scale).transpose(2, 3)
    return cells.reshape(count, 1, height * scale, width * scale)


def _weighted_channels(features: Tensor, weight: Tensor) -> Tensor:
    """(N, C, H, W) and (N, C) to (N, 1, H, W), with a gradient in the features' memory format."""
    if features.is_contiguous():
        return (weight[:, None] @ features.flatten(2)).unflatten(2, features.shape[2:])
    summed = features.permute(0, 2, 3, 1).flatten(1, 2) @ weight[:, :, None]
    return summed.transpose(1, 2).unflatten(2, features.shape[2:])


def _targets(samples: list[Any], truths: list[Any], size: Any) -> Tensor:
    """(RoIs, size, size): what each positive RoI shows of its object's mask."""
    objects = torch.cat([sampled.pos_assigned_gt_inds for sampled in samples]).cpu()
    by_image, targets = objects.split([len(sampled.pos_priors) for sampled in samples]), []
    for sampled, truth, own in zip(samples, truths, by_image, strict=True):
        if not len(own):
            continue
        boxes, masks = sampled.pos_priors.detach(), truth.masks
        used, index = own.unique(return_inverse=True)
        planes = torch.from_numpy(masks[used.numpy()].masks).to(boxes.device, non_blocking=True)
        rois = torch.cat([index[:, None].to(boxes, non_blocking=True), boxes], dim=1)
        rois[:, 1::2].clamp_(0, masks.width)
        rois[:, 2::2].clamp_(0, masks.height)
        targets.append(roi_align(planes[:, None].to(boxes.dtype), rois, size, 1.0, 0, "avg", True))
    return (torch.cat(targets)[:, 0] >= 0.5).float()
