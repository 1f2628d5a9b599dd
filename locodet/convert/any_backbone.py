"""From whatever ``--backbone`` takes to a backbone, without writing a file."""

import functools
import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from locodet.backbones.architecture import Architecture
from locodet.backbones.families import architecture_from_label
from locodet.backbones.file import BackboneFile, parse_backbone, untrained_backbone
from locodet.backbones.frozen import FrozenBackbone
from locodet.common.backbone_request import (
    HUB,
    TIMM,
    BackboneRequest,
    Layer,
    is_remote,
    layer_text,
    random_label,
    short_name,
)
from locodet.common.corrections import corrected_faults
from locodet.common.errors import UserError
from locodet.common.files import StrPath
from locodet.common.progress import say
from locodet.common.tensor_files import load_tensors
from locodet.convert.checkpoints.containers import read_contents
from locodet.convert.checkpoints.conventions import CONVENTIONS
from locodet.convert.conversion import converted
from locodet.convert.hub.library_source import untrained_architecture


@dataclass(frozen=True)
class RandomBaseline:
    """How to draw a random backbone, should the source ask for one."""

    seed: int
    normalisation: Mapping[str, Any]
    architecture: Callable[[], Architecture]  # for a source that names none


@dataclass(frozen=True)
class OpenedBackbone:
    backbone: BackboneFile
    name: str  # short, for the default folder of a run
    path: Path | None = None  # of the backbone file, if the source was one
    file_sha256: str | None = None  # of that file's bytes

    @functools.cached_property
    def sha256(self) -> str:
        if self.file_sha256 and self.backbone.is_known_by_its_bytes:
            return self.file_sha256
        return self.backbone.sha256()

    @property
    def hash_for_fingerprint(self) -> str:
        return self.backbone.plain_sha256 or self.sha256

    def check_features(self) -> None:
        """Raise if a file's network no longer gives the features that it gave at its conversion."""
        if self.path and self.backbone.features:
            self.backbone.build()


def load_backbone(
    source: StrPath, layer: Layer | None = None, *, arch: str | None = None
) -> FrozenBackbone:
    """Return a frozen module that maps float RGB batches in [0, 1] to a tuple of NCHW maps.

    ``source`` is whatever ``loco train --backbone`` takes, and ``layer`` and ``arch`` are as in
    ``convert``. The maps come finest first, and the module has their ``channels`` and ``strides``.
    A random backbone is that of seed 0, by default a ResNet-50.
    """
    return FrozenBackbone(open_backbone(BackboneRequest.of(source, arch, layer)).backbone)


def open_backbone(request: BackboneRequest, random: RandomBaseline | None = None) -> OpenedBackbone:
    """Draw a random backbone, read a backbone file, or convert any other source.

    A missing file is an error, and never means a random backbone.
    """
    opened = _open_whole(request, random)
    backbone = opened.backbone.at_layer(request.layer)
    if request.layer is None or backbone is opened.backbone:
        return opened
    return OpenedBackbone(backbone, f"{opened.name}_layer{layer_text(request.layer, '-')}")


def _open_whole(request: BackboneRequest, random: RandomBaseline | None) -> OpenedBackbone:
    source, arch = request.source, request.arch
    label = random_label(source)
    if label is not None:
        if arch is not None:
            raise UserError(f"A random backbone takes no --arch. Ask for random:{arch}.")
        return OpenedBackbone(_random(label, random), short_name(str(source)))
    if is_remote(source):
        return OpenedBackbone(_converted(str(source), arch), short_name(str(source)))
    if not source or not Path(source).expanduser().exists():
        raise UserError(
            f"There is no backbone file {f'at {source}' if source else 'named'}. Pass a "
            f"checkpoint, a converted file or {HUB}OWNER/NAME with --backbone, or ask for "
            "`--backbone random`."
        )
    path = Path(source).expanduser().absolute()
    if arch is None and (opened := open_backbone_file(path)):
        return opened
    return OpenedBackbone(_converted(str(path), arch), short_name(path))


def open_backbone_file(path: Path) -> OpenedBackbone | None:
    """Read ``path`` once, if it is a backbone file. Anything else is for the converter."""
    if not path.is_file():
        return None
    stored = path.read_bytes()
    if not read_contents(path, stored).is_backbone_file:  # unlike torch, this verifies checksums
        return None
    backbone = parse_backbone(load_tensors(path, stored), path)
    for fault in corrected_faults(backbone.meta):
        say(f"Warning: in {path}, {fault}.")
    return OpenedBackbone(backbone, path.stem, path, hashlib.sha256(stored).hexdigest())


def usual_baseline(seed: int) -> RandomBaseline:
    """A ResNet-50 with ImageNet's normalisation, where no config says otherwise."""
    normalisation = CONVENTIONS["torchvision"]
    return RandomBaseline(seed, normalisation, lambda: architecture_from_label("resnet50"))


def _random(label: str, baseline: RandomBaseline | None) -> BackboneFile:
    baseline = baseline or usual_baseline(seed=0)
    if not label:
        architecture = baseline.architecture()
    elif label.startswith(TIMM) or "/" in label:  # a repository or a folder
        architecture = untrained_architecture(label)
    else:
        architecture = architecture_from_label(label)
    return untrained_backbone(architecture, baseline.seed, baseline.normalisation)


def _converted(source: str, arch: str | None) -> BackboneFile:
    conversion = converted(BackboneRequest(source, arch))
    say(f"Converting {source}\n{conversion.report}")
    return conversion.backbone
