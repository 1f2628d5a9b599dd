"""Faster ways to the same losses and gradients. docs/performance.md has what each gains.

Each changes a built stock model in place, and leaves its parameters and their names alone. A part
that is not the stock one for which a path was written keeps its own code.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from locodet.common.memory_format import channels_last_is_safe
from locodet.detection.fast.folded import fold_when_frozen
from locodet.detection.fast.masks import use_labelled_masks
from locodet.detection.fast.roi_align import use_weighted_sums
from locodet.detection.fast.rpn import use_sparse_loss


def speed_up(detector: Any, paths: Mapping[str, Any]) -> None:
    """``paths`` is the config's ``fast``."""
    if paths.get("sparse_rpn"):
        use_sparse_loss(detector.rpn_head)
    if paths.get("labelled_masks"):
        use_labelled_masks(detector.roi_head)
    if paths.get("fold_norms"):
        fold_when_frozen(detector.backbone)
    if detector.data_preprocessor.device.type == "cpu":
        for extractor in (
            detector.roi_head.bbox_roi_extractor,
            detector.roi_head.mask_roi_extractor,
        ):
            if extractor and not (paths.get("roi_align") and use_weighted_sums(extractor)):
                extractor.register_forward_pre_hook(_channels_first)
        if paths.get("channels_last") and channels_last_is_safe(detector):
            detector.backbone.register_forward_pre_hook(_channels_last)
    if backend := paths.get("compile"):
        # The rest has shapes that depend on the data, and would be compiled again and again.
        detector.neck.compile(dynamic=True, backend="inductor" if backend is True else backend)


def _channels_last(module: nn.Module, args: tuple[Tensor]) -> tuple[Tensor]:
    """Every layer hands the format on."""
    return (args[0].contiguous(memory_format=torch.channels_last),)


def _channels_first(module: nn.Module, args: tuple[Any, ...]) -> tuple[Any, ...]:
    """A compiled operator need not look at strides."""
    return [features.contiguous() for features in args[0]], *args[1:]
