"""Read, map, verify, write."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from locodet.backbones.architecture import Architecture
from locodet.backbones.file import BackboneFile
from locodet.common.errors import UserError
from locodet.common.files import StrPath, sha256_of, write_atomically
from locodet.common.progress import say
from locodet.convert.conventions import CONVENTIONS, asked_settings, doubts
from locodet.convert.mapping import architecture_of, fill
from locodet.convert.report import conversion_lines
from locodet.convert.sources import Source, read_source
from locodet.convert.verify import largest_difference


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
) -> dict[str, Any]:
    """Write the encoder in ``src`` as the backbone file ``dst``, and return that file's ``meta``.

    ``src`` is a file or ``"torchvision://NAME"``. ``method`` and ``epochs`` label the backbone in
    tables, and ``encoder`` chooses one of several. The remaining options say how it was trained;
    docs/converting.md explains them. An existing ``dst`` with other contents is replaced only
    with ``overwrite``.
    """
    dst = Path(dst).expanduser()
    if dst.is_dir():
        raise UserError(f"{dst} is a folder. Give the backbone file's name.")
    settings = dict(mean=mean, std=std, channel_order=channel_order, stride_on=stride_on)
    backbone, report, source = converted(src, method, epochs, encoder, convention, **settings)
    if dst.exists() and dst.samefile(source):
        raise UserError(f"Writing {dst} would destroy the checkpoint. Choose another name.")
    content = backbone.to_bytes()
    if dst.exists() and not overwrite and dst.read_bytes() != content:
        raise UserError(f"{dst} exists with other contents. Rename it, or pass --overwrite.")
    write_atomically(dst, content)
    say(f"{report}\nWrote {dst}.")
    return backbone.meta


def converted(
    src: StrPath,
    method: str | None = None,
    epochs: int | None = None,
    encoder: str | None = None,
    convention: str | None = None,
    **settings: Any,
) -> tuple[BackboneFile, str, Path]:
    """``convert`` without its writing: the backbone, the account, and the file that was read."""
    if epochs is not None and epochs < 0:
        raise UserError(f"The number of epochs must be 0 or more, not {epochs}.")
    asked = asked_settings(convention, **settings)
    source = read_source(src, encoder)
    epochs = source.epochs if epochs is None else epochs
    labelled = replace(source, method=method or source.method, epochs=epochs)
    return *to_backbone(labelled, asked), source.path


def to_backbone(source: Source, asked: dict[str, Any]) -> tuple[BackboneFile, str]:
    """The verified backbone, and an account of the conversion."""
    architecture, settings, assumed = _settle(source, asked)
    weights = fill(source.encoder, architecture, source.path)
    difference = largest_difference(architecture, source.encoder, weights)
    meta = {
        "arch": architecture.as_meta(),
        **{name: settings[name] for name in ("mean", "std", "channel_order")},
        "method": source.method,
        "epochs": source.epochs,
        "source_sha256": sha256_of(source.path),
        "assumed": assumed,
    }
    warnings = list(source.warnings)
    if {"mean", "std"} & {*assumed}:
        warnings += doubts(weights, settings["mean"], settings["std"])
    if warnings:
        meta["warnings"] = warnings
    backbone = BackboneFile(weights, meta)
    return backbone, "\n".join(conversion_lines(source, backbone, difference))


def _settle(
    source: Source, asked: dict[str, Any]
) -> tuple[Architecture, dict[str, Any], list[str]]:
    """Decide what the weights do not show. Returns the network, all settings, and those assumed.

    Options override the checkpoint's metadata, which overrides the defaults of its layout.
    """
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
    settings = {**defaults, **known}
    usual_order = source.stated.get("channel_order", defaults["channel_order"])
    if settings["channel_order"] != usual_order:  # values that were not given follow the channels
        settings.update({name: settings[name][::-1] for name in {"mean", "std"} - {*asked}})
    changes = {name: settings[name] for name in architecture.unproved_fields if name in settings}
    if "stem" in known and hasattr(architecture, "stem"):  # ShuffleNet's stems have equal shapes
        changes["stem"] = known["stem"]
    return replace(architecture, **changes), settings, assumed
