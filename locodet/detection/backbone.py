"""Choosing a run's backbone, and fitting a config to it."""

import copy
import hashlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mmengine import Config

from locodet.backbones.architecture import FPN_STRIDES, Architecture
from locodet.backbones.families import architecture_from_label, architecture_from_meta
from locodet.backbones.file import BackboneFile
from locodet.backbones.in_mmdet import backbone_config
from locodet.backbones.untrained import random_label, untrained_backbone
from locodet.common.errors import UserError
from locodet.common.files import StrPath, sha256_of
from locodet.convert.loading import open_backbone
from locodet.detection.run_folder import CONVERTED_BACKBONE, RANDOM_BACKBONE


@dataclass(frozen=True)
class ChosenBackbone:
    backbone: BackboneFile
    sha256: str
    name: str  # for the run's default folder
    file: Path  # a relative one does not exist yet: the run saves it in its own folder

    @classmethod
    def unsaved(cls, backbone: BackboneFile, name: str, file: str) -> "ChosenBackbone":
        return cls(backbone, hashlib.sha256(backbone.to_bytes()).hexdigest(), name, Path(file))

    def describe(self) -> dict[str, Any]:
        return {"file": self.file.name, "sha256": self.sha256, **self.backbone.meta}


def choose_backbone(cfg: Config, asked: StrPath | None) -> ChosenBackbone:
    """Open the backbone that was asked for, else the one that the config names."""
    label = random_label(asked)
    if label is not None:
        name = str(asked).replace(":", "_")
        return ChosenBackbone.unsaved(_random(cfg, label), name, RANDOM_BACKBONE)
    if asked is None:
        asked = (cfg.model.backbone.init_cfg or {}).get("checkpoint")
    opened = open_backbone(asked)
    if opened.path is None:
        return ChosenBackbone.unsaved(opened.backbone, opened.name, CONVERTED_BACKBONE)
    return ChosenBackbone(opened.backbone, sha256_of(opened.path), opened.name, opened.path)


def _random(cfg: Config, label: str) -> BackboneFile:
    """Draw a backbone from the run's seed, for the config's input normalisation."""
    preprocessor = cfg.model.data_preprocessor
    normalisation = {
        "mean": preprocessor.mean,
        "std": preprocessor.std,
        "channel_order": "rgb" if preprocessor.bgr_to_rgb else "bgr",
    }
    architecture = architecture_from_label(label) if label else _configured(cfg.model.backbone)
    return untrained_backbone(architecture, cfg.randomness.seed, normalisation)


def _configured(options: Any) -> Architecture:
    """The network that a config's ``model.backbone`` describes."""
    if "arch" in options:
        return architecture_from_meta(options.arch)
    width = options.get("base_channels", 64)
    return architecture_from_label(f"{options.type.lower()}{options.get('depth')}-w{width}")


def with_backbone(cfg: Config, meta: dict[str, Any], path: Path | None) -> Config:
    """Copy ``cfg``, with a backbone, neck and preprocessor that fit a backbone file's ``meta``.

    mmdet loads the weights from ``path``. Without one, the caller must load them.
    """
    architecture = architecture_from_meta(meta["arch"])
    if tuple(architecture.strides) != FPN_STRIDES:
        raise UserError(
            f"The FPN needs maps at the strides {FPN_STRIDES}, and those of {architecture.label} "
            f"are at {architecture.strides}."
        )
    cfg = copy.deepcopy(cfg)
    model = cfg.model
    model.backbone = backbone_config(architecture, model.backbone)
    model.backbone.init_cfg = path and dict(type="Pretrained", checkpoint=str(path))
    levels = model.backbone.get("out_indices", range(len(FPN_STRIDES)))
    model.neck.in_channels = [
        channels for level, channels in enumerate(architecture.channels) if level in levels
    ]
    # The pipeline decodes to BGR, and the preprocessor normalises after it swaps channels.
    preprocessor = model.data_preprocessor
    preprocessor.update(
        mean=meta["mean"], std=meta["std"], bgr_to_rgb=meta["channel_order"] == "rgb"
    )
    divisor = preprocessor.get("pad_size_divisor", 1)
    if divisor % architecture.pad_multiple:
        preprocessor.pad_size_divisor = math.lcm(divisor, architecture.pad_multiple)
    return cfg
