"""Faster ways to the same losses and gradients. docs/performance.md has what each gains.

Each changes a built stock model in place, and leaves its parameters and their names alone. A part
that is not the stock one for which a path was written keeps its own code.
"""

from collections.abc import Mapping
from functools import partial
from platform import machine
from typing import Any

import torch
from torch import Tensor, nn

from locodet.backbones.architecture import Architecture
from locodet.common.processes.devices import cpu_has_bfloat16
from locodet.common.processes.memory import reuse_freed_memory
from locodet.common.processes.memory_format import channels_last_is_safe
from locodet.common.progress import say
from locodet.detection.fast.folded import fold_when_frozen
from locodet.detection.fast.masks import use_labelled_masks
from locodet.detection.fast.roi_align import use_weighted_sums
from locodet.detection.fast.rpn import use_sparse_loss
from locodet.detection.fast.sampling import use_counting_sampler, use_vectorised_assigner
from locodet.detection.fast.waits import use_fewer_waits
from locodet.detection.pyramid import use_merged_upsampling


def speed_up(detector: Any, architecture: Architecture, paths: Mapping[str, Any]) -> list[str]:
    """Turn on those of ``paths``, the config's ``fast``, that suit the detector and backbone.

    Returns a list that gains a warning whenever a path fails its own check, and steps aside.
    """
    warnings: list[str] = []
    if paths.get("sparse_rpn"):
        use_sparse_loss(detector.rpn_head, keep_assignments=bool(paths.get("keep_views")))
    if paths.get("assigner"):
        for head, prefix in ((detector.rpn_head, ""), (detector.roi_head, "bbox_")):
            use_vectorised_assigner(getattr(head, f"{prefix}assigner", None))
            use_counting_sampler(getattr(head, f"{prefix}sampler", None))
    if paths.get("labelled_masks") and detector.roi_head.with_mask:
        use_labelled_masks(detector.roi_head)
    if paths.get("set_mode_once"):
        _set_mode_once(detector)
    if paths.get("merged_upsampling"):
        use_merged_upsampling(detector.neck)
    if paths.get("fold_norms") and "fold_norms" in architecture.fast_paths:
        fold_when_frozen(detector.backbone, partial(note_fallback, warnings, "fold_norms"))
    is_on_cpu = detector.data_preprocessor.device.type == "cpu"
    for extractor in (
        detector.roi_head.bbox_roi_extractor,
        getattr(detector.roi_head, "mask_roi_extractor", None),
    ):
        has_sums = is_on_cpu and paths.get("roi_align") and use_weighted_sums(extractor)
        if extractor and not has_sums:
            extractor.register_forward_pre_hook(_channels_first)
    if is_on_cpu:
        if paths.get("reuse_memory"):
            reuse_freed_memory()
        if paths.get("onednn_linear") and machine() == "x86_64":
            for module in detector.backbone.modules():
                if type(module) is nn.Linear and torch.backends.mkldnn.is_available():
                    module.__class__ = _OneDnnLinear
        if paths.get("channels_last") and channels_last_is_safe(detector):
            if "channels_last" in architecture.fast_paths:
                detector.backbone.register_forward_pre_hook(_channels_last)
            elif paths.get("channels_last_neck"):
                detector.neck.register_forward_pre_hook(_maps_channels_last)
    elif paths.get("fewer_waits"):
        use_fewer_waits(detector.roi_head)
    if backend := paths.get("compile"):
        # The rest has shapes that depend on the data, and would be compiled again and again.
        detector.neck.compile(dynamic=True, backend="inductor" if backend is True else backend)
    return warnings


def use_bfloat16_heads(detector: Any, precision: str) -> bool:
    """Whether a float32 run should train in bfloat16. If so, this exempts its backbone.

    Rounding would change some backbones' features four times as much as others'.
    """
    is_on_cpu = detector.data_preprocessor.device.type == "cpu"
    # On Arm, PyTorch's gain from those instructions is not known.
    if precision != "float32" or not (is_on_cpu and machine() == "x86_64" and cpu_has_bfloat16()):
        return False
    detector.backbone.forward = torch.autocast("cpu", enabled=False)(detector.backbone.forward)
    return True


class _OneDnnLinear(nn.Linear):
    """PyTorch 2.14 multiplies matrices with MKL, which has under half oneDNN's speed on AMD."""

    def forward(self, input: Tensor) -> Tensor:
        if input.dtype != torch.float32 or input.ndim < 2 or torch.is_autocast_enabled("cpu"):
            return super().forward(input)
        return super().forward(input.contiguous().to_mkldnn()).to_dense()


def _set_mode_once(detector: Any) -> None:
    """Skip ``train()`` if it was the last such call. mmengine's loop of steps calls it in each."""
    set_mode, last = detector.train, None

    def train(mode: bool = True) -> Any:
        nonlocal last
        if not (mode and last):
            set_mode(last := mode)
        return detector

    detector.train = train


def note_fallback(warnings: list[str], path: str, cause: str) -> None:
    warnings.append(f"fast.{path} gave way to the plain path: {cause}.")
    say(f"Warning: {warnings[-1]}")


def _channels_last(module: nn.Module, args: tuple[Tensor]) -> tuple[Tensor]:
    """Convert the input to channels-last; later layers keep that format."""
    return (args[0].contiguous(memory_format=torch.channels_last),)


def _maps_channels_last(module: nn.Module, args: tuple[Any]) -> tuple[tuple[Tensor, ...]]:
    return (tuple(level.contiguous(memory_format=torch.channels_last) for level in args[0]),)


def _channels_first(module: nn.Module, args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Convert the maps to channels-first, since mmcv's RoI layers ignore strides."""
    return [features.contiguous() for features in args[0]], *args[1:]
