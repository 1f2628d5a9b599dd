"""Choosing a run's backbone, and fitting a config to it."""

import copy
import math
from pathlib import Path
from typing import Any

from mmengine import Config

from locodet.backbones.architecture import FPN_STRIDES, VIT_STRIDE, Architecture
from locodet.backbones.families import architecture_from_label, architecture_from_meta
from locodet.backbones.in_mmdet import backbone_config
from locodet.common.backbone_meta import BackboneMeta
from locodet.common.backbone_request import BackboneRequest, random_label
from locodet.common.errors import UserError
from locodet.convert.any_backbone import OpenedBackbone, RandomBaseline, open_backbone
from locodet.detection.pyramid import GATED_PYRAMID, PYRAMID


def choose_backbone(cfg: Config, request: BackboneRequest, seed: int = 0) -> OpenedBackbone:
    """Open the backbone that was asked for, else the file that the config names.

    A random one is drawn from ``seed``, for the config's input normalisation.
    """
    if request.source is None:
        named = (cfg.model.backbone.init_cfg or {}).get("checkpoint")
        if random_label(named) is not None:  # only --backbone asks for a random one
            named = Path(str(named))
        request = BackboneRequest.of(named, request.arch, request.layer)
    preprocessor = cfg.model.data_preprocessor
    normalisation = {
        "mean": preprocessor.get("mean"),
        "std": preprocessor.get("std"),
        "channel_order": "rgb" if preprocessor.get("bgr_to_rgb") else "bgr",
    }
    baseline = RandomBaseline(seed, normalisation, lambda: _configured(cfg.model.backbone))
    return open_backbone(request, baseline)


def _configured(options: Any) -> Architecture:
    """The network that a config's ``model.backbone`` describes."""
    if "arch" in options:
        return architecture_from_meta(options.arch)
    width = options.get("base_channels", 64)
    return architecture_from_label(f"{options.type.lower()}{options.get('depth')}-w{width}")


def with_backbone(cfg: Config, meta: BackboneMeta, path: Path | None) -> Config:
    """Copy ``cfg``, with a backbone, neck and preprocessor that fit a backbone file's ``meta``.

    mmdet loads the weights from ``path``. Without one, the caller must load them.
    """
    architecture = architecture_from_meta(meta.arch)
    cfg = copy.deepcopy(cfg)
    model = cfg.model
    model.neck.type = _neck_type(architecture, model.neck.type)
    model.backbone = backbone_config(architecture, model.backbone)
    model.backbone.init_cfg = path and dict(type="Pretrained", checkpoint=str(path))
    levels = model.backbone.get("out_indices", range(len(FPN_STRIDES)))
    model.neck.in_channels = [
        channels for level, channels in enumerate(architecture.channels) if level in levels
    ]
    # The pipeline decodes to BGR, and the preprocessor normalises after it swaps channels.
    preprocessor = model.data_preprocessor
    preprocessor.update(mean=meta.mean, std=meta.std, bgr_to_rgb=meta.channel_order == "rgb")
    divisor = preprocessor.get("pad_size_divisor", 1)
    # A backbone that encodes each image alone also pads each itself.
    if divisor % architecture.pad_multiple and not architecture.encodes_alone:
        preprocessor.pad_size_divisor = math.lcm(divisor, architecture.pad_multiple)
    return cfg


def _neck_type(architecture: Architecture, stated: str) -> str:
    """The config's neck for four strides, and a pyramid in the FPN's place for a ViT's one."""
    strides, pyramids = tuple(architecture.strides), (PYRAMID, GATED_PYRAMID)
    if strides == FPN_STRIDES and stated not in pyramids:
        return stated
    if {*strides} == {VIT_STRIDE} and stated in ("FPN", *pyramids):
        return PYRAMID if len(strides) == 1 else GATED_PYRAMID
    raise UserError(
        f"The neck {stated} does not fit {architecture.label}, whose maps are at the strides "
        f"{strides}. The FPN needs {FPN_STRIDES}, and only the FPN is replaced for maps "
        f"at {VIT_STRIDE}."
    )
