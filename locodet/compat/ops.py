"""NMS and RoIAlign from torchvision, for an mmcv without compiled operators.

mmdet 3.3 cannot be imported without ``mmcv._ext``, which mmcv-lite 2.1 lacks and which mmcv 2.1
cannot compile against current PyTorch. Mask R-CNN needs just two of its operators. Supplying them
at this level also covers code that calls mmcv directly, such as ``BitmapMasks.crop_and_resize``.
"""

import importlib
import sys
import warnings
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, NoReturn

import torch
import torchvision
from torch import Tensor

from locodet.common.errors import UserError

_NAME = "mmcv._ext"
_AVERAGE = 1  # mmcv's code for pool_mode="avg"


def provide_operators() -> str:
    """Make ``mmcv._ext`` importable, and say whose operators it has: mmcv's or torchvision's."""
    importlib.import_module("mmcv")
    try:
        module = importlib.import_module(_NAME)
    except ImportError as error:
        if not (isinstance(error, ModuleNotFoundError) and error.name == _NAME):
            warnings.warn(
                f"mmcv's compiled operators do not load ({error}), so torchvision's are used. "
                "Rebuild mmcv for this PyTorch to use its own.",
                stacklevel=1,
            )
        module = sys.modules[_NAME] = _StandIn(_NAME)
        module.__spec__ = ModuleSpec(_NAME, loader=None)  # no loader: mmengine sees a lite build
    return "torchvision" if isinstance(module, _StandIn) else "mmcv"


def _unavailable(operator: str) -> NoReturn:
    raise UserError(
        f"This model needs mmcv's compiled operator {operator}. Without a compiler there is only "
        "NMS and average RoIAlign. Install a compiled mmcv 2.1 in place of mmcv-lite."
    )


class _StandIn(ModuleType):
    """Follows the C++ signatures: results are written into the tensors passed in."""

    def __getattr__(self, name: str) -> Callable[..., NoReturn]:
        # mmcv checks at import that every operator exists, so only a call may fail.
        if name.startswith("__"):
            raise AttributeError(name)
        return lambda *args, **kwargs: _unavailable(name)

    @staticmethod
    def nms(boxes: Tensor, scores: Tensor, iou_threshold: float, offset: int) -> Tensor:
        if offset:  # a box from x1 to x2 is x2 - x1 + 1 wide
            boxes = boxes + boxes.new_tensor([0, 0, offset, offset])
        return torchvision.ops.nms(boxes, scores.to(boxes.dtype), iou_threshold)

    @staticmethod
    def roi_align_forward(
        features: Tensor, rois: Tensor, output: Tensor, *argmax: Tensor, **options: Any
    ) -> None:
        if options["pool_mode"] != _AVERAGE:
            _unavailable("roi_align with pool_mode='max'")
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

    @staticmethod
    def roi_align_backward(
        grad_output: Tensor,
        rois: Tensor,
        argmax_y: Tensor,
        argmax_x: Tensor,
        grad_input: Tensor,
        **options: Any,
    ) -> None:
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
