"""NMS and RoIAlign from torchvision, in the place of mmcv's compiled ones.

mmdet 3.3 cannot be imported without ``mmcv._ext``, which mmcv-lite 2.1 lacks and which mmcv 2.1
cannot compile against current PyTorch. Mask R-CNN needs just two of its operators. Supplying them
at this level also covers code that calls mmcv directly, such as ``BitmapMasks.crop_and_resize``.

A compiled mmcv gets these two as well. Its RoIAlign ignores strides, so it pools the wrong values
from a channels-last map, and its NMS takes no double precision.
"""

import importlib
import sys
import warnings
from collections.abc import Callable
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, NoReturn

import torch
import torchvision
from torch import Tensor

from locodet.common.errors import UserError

_NAME = "mmcv._ext"
_AVERAGE = 1  # mmcv's code for pool_mode="avg"

# As in mmcv's C++, RoIAlign writes its results into the tensors that are passed in.
Operator = Callable[..., None]


def provide_operators() -> bool:
    """Give ``mmcv._ext`` torchvision's two operators. Returns whether it has mmcv's others."""
    importlib.import_module("mmcv")
    try:
        module: Any = importlib.import_module(_NAME)
    except ImportError as error:
        if not (isinstance(error, ModuleNotFoundError) and error.name == _NAME):
            warnings.warn(
                f"mmcv's compiled operators do not load ({error}). Mask R-CNN does not need them. "
                "For a model that does, rebuild mmcv for this PyTorch.",
                stacklevel=1,
            )
        module = sys.modules[_NAME] = _StandIn(_NAME)
        module.__spec__ = ModuleSpec(_NAME, loader=None)  # no loader: mmengine sees a lite build
    module.nms = _nms
    module.roi_align_forward = partial(_roi_align_forward, module.roi_align_forward)
    module.roi_align_backward = partial(_roi_align_backward, module.roi_align_backward)
    return not isinstance(module, _StandIn)


class _StandIn(ModuleType):
    """Has every operator, since mmcv checks that at import, and fails when one is called."""

    def __getattr__(self, name: str) -> Callable[..., NoReturn]:
        if name.startswith("__"):
            raise AttributeError(name)

        def unavailable(*args: Any, **kwargs: Any) -> NoReturn:
            raise UserError(
                f"This model needs mmcv's compiled operator {name}. Without a compiler there is "
                "only NMS, and RoIAlign without pool_mode='max'. Install a compiled mmcv 2.1 in "
                "place of mmcv-lite."
            )

        return unavailable


def _nms(boxes: Tensor, scores: Tensor, iou_threshold: float, offset: int) -> Tensor:
    if offset:  # a box from x1 to x2 is x2 - x1 + 1 wide
        boxes = boxes + boxes.new_tensor([0, 0, offset, offset])
    return torchvision.ops.nms(boxes, scores.to(boxes.dtype), iou_threshold)


def _roi_align_forward(
    mmcvs: Operator, features: Tensor, rois: Tensor, output: Tensor, *argmax: Tensor, **options: Any
) -> None:
    if options["pool_mode"] != _AVERAGE:
        mmcvs(features.contiguous(), rois.contiguous(), output, *argmax, **options)
        return
    pooled = torch.ops.torchvision.roi_align(
        features.to(rois.dtype),
        rois,
        options["spatial_scale"],
        options["aligned_height"],
        options["aligned_width"],
        options["sampling_ratio"],
        options["aligned"],
    )
    output.copy_(pooled)


def _roi_align_backward(
    mmcvs: Operator,
    grad_output: Tensor,
    rois: Tensor,
    argmax_y: Tensor,
    argmax_x: Tensor,
    grad_input: Tensor,
    **options: Any,
) -> None:
    if options["pool_mode"] != _AVERAGE:
        mmcvs(grad_output, rois.contiguous(), argmax_y, argmax_x, grad_input, **options)
        return
    gradient = torch.ops.torchvision._roi_align_backward(
        grad_output.to(rois.dtype),
        rois,
        options["spatial_scale"],
        options["aligned_height"],
        options["aligned_width"],
        *grad_input.shape,
        options["sampling_ratio"],
        options["aligned"],
    )
    grad_input.copy_(gradient)
