"""Read, map, verify, write."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from locodet.backbones.architecture import Architecture
from locodet.backbones.file import BackboneFile, read_backbone
from locodet.common.backbone_meta import BackboneMeta
from locodet.common.backbone_request import BackboneRequest, is_remote
from locodet.common.errors import UserError
from locodet.common.files import StrPath, sha256_of, write_atomically
from locodet.common.plain_data import as_plain
from locodet.common.progress import say
from locodet.convert.checkpoints.conventions import (
    CONVENTIONS,
    asked_settings,
    doubts,
    settle_input,
)
from locodet.convert.checkpoints.mapping import architecture_of, fill
from locodet.convert.checkpoints.recognition import Source, read_source
from locodet.convert.checkpoints.verify import largest_difference
from locodet.convert.hub.library_conversion import (
    read_bare_weights,
    read_model_folder,
    to_library_backbone,
)
from locodet.convert.hub.model_folder import is_model_folder
from locodet.convert.report import conversion_lines, dropped_groups


@dataclass(frozen=True)
class Conversion:
    backbone: BackboneFile
    report: str
    files: list[Path]  # that were read


def convert(
    src: StrPath,
    dst: StrPath,
    *,
    method: str | None = None,
    epochs: int | None = None,
    overwrite: bool = False,
    encoder: str | None = None,
    convention: str | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    channel_order: str | None = None,
    stride_on: str | None = None,
    arch: str | None = None,
    layer: int | None = None,
) -> dict[str, Any]:
    """Write the encoder in ``src`` as the backbone file ``dst``, and return that file's ``meta``.

    ``src`` is a file, a model's folder, ``"hf://OWNER/NAME[@REVISION]"`` or
    ``"torchvision://NAME"``. ``arch``, as ``"timm:NAME"``, names the network of bare weights, and
    ``layer`` a ViT's block, from 1. ``method`` and ``epochs`` label the backbone in tables, and
    ``encoder`` chooses one of several. The remaining options say how it was trained;
    docs/backbones.md explains them. An existing ``dst`` with other contents is replaced only
    with ``overwrite``.
    """
    dst = Path(dst).expanduser()
    if dst.is_dir():
        raise UserError(f"{dst} is a folder. Give the backbone file's name.")
    settings = dict(mean=mean, std=std, channel_order=channel_order, stride_on=stride_on)
    conversion = converted(
        BackboneRequest.of(src, arch, layer), method, epochs, encoder, convention, **settings
    )
    if dst.exists() and any(map(dst.samefile, conversion.files)):
        raise UserError(f"Writing {dst} would destroy the checkpoint. Choose another name.")
    if overwrite or not dst.exists():
        write_atomically(dst, conversion.backbone.to_bytes())
    elif sha256_of(dst) == conversion.backbone.plain_sha256:
        say(f"{dst} has these weights but not their recipe, which --overwrite would add.")
    elif not _holds(dst, conversion.backbone):
        raise UserError(f"{dst} exists with other contents. Rename it, or pass --overwrite.")
    say(f"{conversion.report}\nWrote {dst}.")
    return as_plain(conversion.backbone.meta)


def _holds(path: Path, backbone: BackboneFile) -> bool:
    """Whether the file is this same backbone already."""
    if backbone.is_known_by_its_bytes:
        return sha256_of(path) == backbone.sha256()
    with contextlib.suppress(UserError):
        there = read_backbone(path)
        there.build()  # its digest may be from another version of the library
        return there.sha256() == backbone.sha256()
    return False


def converted(
    request: BackboneRequest,
    method: str | None = None,
    epochs: int | None = None,
    encoder: str | None = None,
    convention: str | None = None,
    **settings: Any,
) -> Conversion:
    """Do what ``convert`` does, but write nothing."""
    if epochs is not None and epochs < 0:
        raise UserError(f"The number of epochs must be 0 or more, not {epochs}.")
    src, arch, layer = str(request.source), request.arch, request.layer
    asked = asked_settings(convention, **settings)
    if arch is not None and (is_remote(src) or is_model_folder(src)):
        raise UserError(f"{src} says which network it is. --arch is for a file of bare weights.")
    if is_model_folder(src):
        if encoder is not None:
            raise UserError(f"{src} has one encoder. Leave out --encoder.")
        published = read_model_folder(src)
    elif arch is not None:
        published = read_bare_weights(Path(src).expanduser(), arch, encoder)
    else:
        source = read_source(src, encoder)
        epochs = source.epochs if epochs is None else epochs
        labelled = replace(source, method=method or source.method, epochs=epochs)
        backbone, report = to_backbone(labelled, asked)
        return Conversion(backbone.at_layer(layer), report, [source.path])
    return Conversion(
        *to_library_backbone(published, asked, method, epochs, request), published.files
    )


def to_backbone(source: Source, asked: dict[str, Any]) -> tuple[BackboneFile, str]:
    """The verified backbone, and an account of the conversion."""
    architecture, settings, assumed = _settle(source, asked)
    weights = fill(source.encoder, architecture, source.path)
    difference = largest_difference(architecture, source.encoder, weights)
    warnings = list(source.warnings)
    if {"mean", "std"} & {*assumed}:
        warnings += doubts(weights, settings["mean"], settings["std"])
    meta = BackboneMeta(
        arch=architecture.as_meta(),
        mean=settings["mean"],
        std=settings["std"],
        channel_order=settings["channel_order"],
        method=source.method,
        epochs=source.epochs,
        source_sha256=sha256_of(source.path),
        assumed=assumed,
        warnings=warnings or None,
    )
    backbone = BackboneFile(weights, meta)
    if source.pretraining:
        backbone = backbone.with_pretraining(source.pretraining)
    layout = f"{source.layout}; encoder {source.encoder.prefix or 'at the top level'}"
    lines = conversion_lines(layout, dropped_groups(source), backbone, difference)
    return backbone, "\n".join(lines)


def _settle(
    source: Source, asked: dict[str, Any]
) -> tuple[Architecture, dict[str, Any], list[str]]:
    """Decide what the weights do not show. Returns the network, all settings, and those assumed."""
    architecture = architecture_of(source.encoder, source.path)
    known = {**source.stated, **asked}
    defaults = CONVENTIONS[source.convention or "torchvision"]
    needed = ["mean", "std", "channel_order", *architecture.unproved_fields]
    assumed = [name for name in needed if name not in known]
    if source.convention is None and any(name in defaults for name in assumed):
        raise UserError(
            f"{source.path} has {source.layout}'s keys but no author that tells how it was "
            "trained. Run `loco convert` with --convention torchvision if it was exported from an "
            "RGB network, with --convention detectron2 if it descends from MSRA's ResNets, or with "
            "--convention caffe2 if it was trained in Caffe2."
        )
    settings = settle_input(defaults, source.stated, asked)
    changes = {name: settings[name] for name in architecture.unproved_fields if name in settings}
    if "stem" in known and hasattr(architecture, "stem"):  # ShuffleNet's stems have equal shapes
        changes["stem"] = known["stem"]
    return replace(architecture, **changes), settings, assumed
