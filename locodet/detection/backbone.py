"""Putting a backbone file, a checkpoint or a random backbone into a config."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mmengine import Config

from locodet.backbones.architecture import Architecture
from locodet.backbones.file import Backbone, read_backbone
from locodet.backbones.untrained import RANDOM, random_backbone
from locodet.common.errors import UserError
from locodet.common.files import StrPath, sha256_of
from locodet.common.progress import say
from locodet.convert import zoo
from locodet.convert.containers import read_contents
from locodet.convert.conversion import to_backbone
from locodet.convert.sources import Source, read_source, recognise
from locodet.detection.run_folder import CONVERTED_BACKBONE, RANDOM_BACKBONE


@dataclass(frozen=True)
class ChosenBackbone:
    backbone: Backbone
    sha256: str
    name: str  # for the run's default folder
    file: Path  # a relative one does not exist yet: the run saves it in its own folder

    @classmethod
    def unsaved(cls, backbone: Backbone, name: str, file: str) -> "ChosenBackbone":
        return cls(backbone, hashlib.sha256(backbone.to_bytes()).hexdigest(), name, Path(file))

    @property
    def architecture(self) -> Architecture:
        return Architecture(**self.backbone.meta["arch"])

    @property
    def is_random(self) -> bool:
        return self.backbone.meta["source_sha256"] is None

    def describe(self) -> dict[str, Any]:
        return {"file": self.file.name, "sha256": self.sha256, **self.backbone.meta}


def choose_backbone(cfg: Config, asked: StrPath | None) -> ChosenBackbone:
    """The one that was asked for, else the config's. A missing file never means a random one."""
    if isinstance(asked, str) and asked.partition(":")[0] == RANDOM:
        backbone = random_backbone(cfg, asked.partition(":")[2])
        return ChosenBackbone.unsaved(backbone, asked.replace(":", "_"), RANDOM_BACKBONE)
    named = asked if asked is not None else (cfg.model.backbone.init_cfg or {}).get("checkpoint")
    if isinstance(named, str) and named.startswith(zoo.SCHEME):
        return _converted(read_source(named), named.replace("://", "_"))
    if not named or not Path(named).expanduser().is_file():
        raise UserError(
            f"There is no backbone file {f'at {named}' if named else 'named'}. Pass a checkpoint "
            "or a converted file with --backbone, or ask for `--backbone random`."
        )
    path = Path(named).expanduser().absolute()
    contents = read_contents(path)
    if contents.is_backbone_file:
        return ChosenBackbone(read_backbone(path), sha256_of(path), path.stem, path)
    name = path.parent.name if path.stem == "last" else path.stem
    return _converted(recognise(path, contents, None), name)


def apply_backbone(cfg: Config, meta: dict[str, Any], path: Path | None) -> None:
    """``meta`` is a backbone file's. Without a ``path``, the caller loads the weights."""
    architecture = Architecture(**meta["arch"])
    cfg.model.backbone.update(architecture.mmdet_options)
    cfg.model.backbone.init_cfg = path and dict(type="Pretrained", checkpoint=str(path))
    channels = architecture.channels
    levels = cfg.model.backbone.get("out_indices", range(4))
    cfg.model.neck.in_channels = [width for level, width in enumerate(channels) if level in levels]
    # The pipeline decodes to BGR, and the preprocessor normalises after it swaps channels.
    cfg.model.data_preprocessor.update(
        mean=meta["mean"], std=meta["std"], bgr_to_rgb=meta["channel_order"] == "rgb"
    )


def _converted(source: Source, name: str) -> ChosenBackbone:
    backbone, report = to_backbone(source, {})
    say(f"Converting {source.path}\n{report}")
    return ChosenBackbone.unsaved(backbone, name, CONVERTED_BACKBONE)
