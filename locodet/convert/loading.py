"""From whatever ``--backbone`` takes to a backbone, without writing a file."""

from dataclasses import dataclass, replace
from pathlib import Path

from locodet.backbones.families import architecture_from_label
from locodet.backbones.file import BackboneFile, read_backbone
from locodet.backbones.frozen import FrozenBackbone
from locodet.backbones.untrained import random_label, untrained_backbone
from locodet.common.errors import UserError
from locodet.common.files import StrPath
from locodet.common.progress import say
from locodet.convert import zoo
from locodet.convert.containers import read_contents
from locodet.convert.conventions import CONVENTIONS
from locodet.convert.conversion import to_backbone
from locodet.convert.sources import Source, read_source, recognise


@dataclass(frozen=True)
class OpenedBackbone:
    backbone: BackboneFile
    name: str  # short, for the default folder of a run
    path: Path | None = None  # of the backbone file, if the source was one


def load_backbone(source: StrPath, layer: int | None = None) -> FrozenBackbone:
    """Return a frozen module that maps float RGB batches in [0, 1] to a tuple of NCHW maps.

    ``source`` is whatever ``loco train --backbone`` takes. The maps come finest first, and the
    module has their ``channels`` and ``strides``. A random backbone is that of seed 0, by default
    a ResNet-50. ``layer`` is for networks that offer a choice of layer; the others refuse it.
    """
    label = random_label(source)
    if label is None:
        backbone = open_backbone(source).backbone
    else:
        architecture = architecture_from_label(label or "resnet50")
        backbone = untrained_backbone(architecture, 0, CONVENTIONS["torchvision"])
    if layer is not None:
        arch = backbone.architecture.at_layer(layer).as_meta()
        backbone = replace(backbone, meta={**backbone.meta, "arch": arch})
    return FrozenBackbone(backbone)


def open_backbone(source: StrPath | None) -> OpenedBackbone:
    """Read a backbone file, or convert a checkpoint with no options.

    A missing file is an error, and never means a random backbone.
    """
    if isinstance(source, str) and source.startswith(zoo.SCHEME):
        return OpenedBackbone(_converted(read_source(source)), source.replace("://", "_"))
    if not source or not Path(source).expanduser().is_file():
        raise UserError(
            f"There is no backbone file {f'at {source}' if source else 'named'}. Pass a checkpoint "
            "or a converted file with --backbone, or ask for `--backbone random`."
        )
    path = Path(source).expanduser().absolute()
    contents = read_contents(path)
    if contents.is_backbone_file:
        return OpenedBackbone(read_backbone(path), path.stem, path)
    name = path.parent.name if path.stem == "last" else path.stem
    return OpenedBackbone(_converted(recognise(path, contents, None)), name)


def _converted(source: Source) -> BackboneFile:
    backbone, report = to_backbone(source, {})
    say(f"Converting {source.path}\n{report}")
    return backbone
