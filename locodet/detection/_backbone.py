"""Putting a backbone file, or a random backbone, into a config."""

import hashlib
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from mmengine import Config

from locodet.convert._architecture import Architecture
from locodet.convert._backbone_file import Backbone, read_backbone
from pretrain import UserError
from pretrain._files import StrPath, sha256_of
from pretrain.backbones._resnet import ResNet, switch_on_residuals

RANDOM = "random"


@dataclass(frozen=True)
class ChosenBackbone:
    backbone: Backbone
    sha256: str
    path: Path | None  # None for a random one, which the run saves in its own folder

    @property
    def architecture(self) -> Architecture:
        return Architecture(**self.backbone.meta["arch"])

    def describe(self) -> dict[str, Any]:
        name = self.path.name if self.path else None
        return {"file": name, "sha256": self.sha256, **self.backbone.meta}


def choose_backbone(cfg: Config, asked: StrPath | None) -> ChosenBackbone:
    """The file that was asked for, else the config's. A missing file never means a random one."""
    if asked == RANDOM:
        backbone = _random_backbone(cfg)
        return ChosenBackbone(backbone, hashlib.sha256(backbone.to_bytes()).hexdigest(), None)
    named = asked if asked is not None else (cfg.model.backbone.init_cfg or {}).get("checkpoint")
    if not named or not Path(named).expanduser().is_file():
        raise UserError(
            f"There is no backbone file {f'at {named}' if named else 'named'}. Make one with "
            "`loco convert` and pass it with --backbone, or ask for `--backbone random`."
        )
    path = Path(named).expanduser().absolute()
    return ChosenBackbone(read_backbone(path), sha256_of(path), path)


def apply_backbone(cfg: Config, chosen: ChosenBackbone, path: Path) -> None:
    meta = chosen.backbone.meta
    cfg.model.backbone.update(chosen.architecture.mmdet_options)
    cfg.model.backbone.init_cfg = dict(type="Pretrained", checkpoint=str(path))
    cfg.model.neck.in_channels = chosen.architecture.channels
    # The pipeline decodes to BGR, and the preprocessor normalises after it swaps channels.
    cfg.model.data_preprocessor.update(
        mean=meta["mean"], std=meta["std"], bgr_to_rgb=meta["channel_order"] == "rgb"
    )


def _random_backbone(cfg: Config) -> Backbone:
    """The config's architecture and input normalisation, initialised from the run's seed."""
    options, preprocessor = cfg.model.backbone, cfg.model.data_preprocessor
    architecture = Architecture(options.type.lower(), options.depth, options.base_channels)
    torch.manual_seed(cfg.randomness.seed)
    network = ResNet(architecture.depth, architecture.width)
    switch_on_residuals(network)
    meta = {
        "arch": asdict(architecture),
        "mean": list(preprocessor.mean),
        "std": list(preprocessor.std),
        "channel_order": "rgb" if preprocessor.bgr_to_rgb else "bgr",
        "method": RANDOM,
        "epochs": 0,
        "source_sha256": None,
        "assumed": [],
    }
    return Backbone(dict(network.state_dict()), meta)
