"""Giving a run's frozen backbone the store of features, where that pays."""

import math
from collections.abc import Callable
from typing import Any

from mmengine.runner import Runner

from locodet.backbones.architecture import ALL_FROZEN, Architecture
from locodet.backbones.in_mmdet import LocoBackbone
from locodet.backbones.store import FeatureStore, why_not_stored
from locodet.compat.runner import detector_of
from locodet.detection.config import flatten

# With these transforms alone, an image comes back as it was, or flipped.
_REPEATABLE = (
    *("LoadImageFromFile", "LoadAnnotations", "FilterAnnotations"),
    *("Resize", "RandomFlip", "Pad", "PackDetInputs"),
)


def use_store(
    runner: Runner, architecture: Architecture, label: str, warn: Callable[[str], None]
) -> FeatureStore | str:
    """Route the backbone through the store, and return that. Otherwise, say why not."""
    cfg, detector = runner.cfg, detector_of(runner)
    if not (cfg.get("fast") or {}).get("store"):
        return "it is turned off"
    if cfg.model.backbone.frozen_stages < ALL_FROZEN:
        return "the backbone is tuned"
    pipeline = cfg.train_dataloader.dataset.pipeline
    if changing := [step["type"] for step in pipeline if step["type"] not in _REPEATABLE]:
        return f"{changing[0]} gives an image another form each time"
    pixels = 2 * _most_pixels(runner.train_dataloader.dataset, pipeline)  # flipped and not
    pixels += _most_pixels(runner.val_dataloader.dataset, cfg.val_dataloader.dataset.pipeline)
    if reason := why_not_stored(architecture, detector.data_preprocessor.device, pixels):
        return reason

    backbone = detector.backbone
    options = {name: value for name, value in cfg.model.backbone.items() if name != "init_cfg"}
    settings = [flatten(options), bool(cfg.fast.get("fold_norms"))]
    # A backbone that encodes each image alone has cut off the batch's padding by then.
    is_alone = isinstance(backbone, LocoBackbone) and architecture.encodes_alone
    method = "encode" if is_alone else "forward"
    store = FeatureStore(getattr(backbone, method), backbone, label, settings, warn)
    setattr(backbone, method, store)
    return store


def _most_pixels(dataset: Any, pipeline: list[dict[str, Any]]) -> float:
    """An upper bound on the pixels of all the images, as the backbone sees them."""
    scales = [step["scale"] for step in pipeline if step["type"] == "Resize" and step.get("scale")]
    if scales and isinstance(scales[-1], list | tuple):
        return len(dataset) * math.prod(scales[-1])
    first = dataset.get_data_info(0)
    return len(dataset) * first["width"] * first["height"]
