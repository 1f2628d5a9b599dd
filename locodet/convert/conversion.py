"""``convert`` reads, maps, verifies and writes. ``describe`` tells what it would do."""

import contextlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from locodet.backbones.file import FORMAT, BackboneFile, read_backbone
from locodet.common.backbone_meta import BackboneMeta
from locodet.common.backbone_request import BackboneRequest, Layer, is_remote
from locodet.common.corrections import corrected_faults
from locodet.common.errors import UserError, counted, first_few
from locodet.common.files import StrPath, sha256_of
from locodet.common.json_files import digest
from locodet.common.ownership import write_keeping
from locodet.common.plain_data import as_plain
from locodet.common.progress import say
from locodet.convert.checkpoints import conventions
from locodet.convert.checkpoints.containers import read_contents
from locodet.convert.checkpoints.conventions import CONVENTIONS, WeightSettings
from locodet.convert.checkpoints.encoders import find_encoders
from locodet.convert.checkpoints.mapping import architecture_of, fill, with_settings
from locodet.convert.checkpoints.recognition import CheckpointSource, read_source
from locodet.convert.checkpoints.verify import largest_difference
from locodet.convert.from_runs import read_adapted_backbone, read_run_backbone
from locodet.convert.hub.library_model import as_stock_resnet, verified_weights
from locodet.convert.hub.library_source import LibrarySource, read_bare_weights, read_model_folder
from locodet.convert.hub.model_folder import is_model_folder

_ORDINARY = ("torch.", "collections.", "numpy.", "_codecs.")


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
    layer: Layer | None = None,
) -> dict[str, Any]:
    """Write the encoder in ``src`` as the backbone file ``dst``, and return that file's ``meta``.

    ``src`` is a file, a model's folder, ``"hf://OWNER/NAME[@REVISION]"`` or
    ``"torchvision://NAME"``. ``arch``, as ``"timm:NAME"``, names the network of bare weights, and
    ``layer`` a ViT's block from 1, or up to four that are read together.
    ``method`` and ``epochs`` label the backbone in tables, and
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
        write_keeping(dst, conversion.backbone.to_bytes(), marker=FORMAT)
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
    src, arch = str(request.source), request.arch
    asked = conventions.asked_settings(convention, **settings)
    if arch is None and not is_remote(src) and (own := _of_our_run(Path(src).expanduser())):
        if encoder is not None or asked:
            raise UserError(f"{src} states its backbone and input. Leave out those options.")
        return _relabelled(own, method, epochs, request.layer)
    source: CheckpointSource | LibrarySource
    if is_model_folder(src):
        if encoder is not None:
            raise UserError(f"{src} has one encoder. Leave out --encoder.")
        source = read_model_folder(src, arch)
    elif arch is None:
        source = read_source(src, encoder)
    elif is_remote(src):
        raise UserError(f"{src} says which network it is. Leave out --arch.")
    else:
        source = read_bare_weights(Path(src).expanduser(), arch, encoder)
    epochs = source.epochs if epochs is None else epochs
    source = replace(source, method=method or source.method, epochs=epochs)
    if isinstance(source, CheckpointSource):
        return _from_checkpoint(source, asked, request.layer)
    return _from_library(source, asked, request.layer)


def _of_our_run(source: Path) -> Conversion | None:
    """The backbone of a run that says all about it, with the first line of its report."""
    if run := read_run_backbone(source):
        return Conversion(run[0], _line("Layout", "a detector from `loco train`"), [run[1]])
    if backbone := read_adapted_backbone(source):
        return Conversion(backbone, _line("Layout", "loco pretrain --init"), [source])
    return None


def _relabelled(
    own: Conversion, method: str | None, epochs: int | None, layer: int | list[int] | None
) -> Conversion:
    meta = own.backbone.meta
    meta = replace(
        meta, method=method or meta.method, epochs=meta.epochs if epochs is None else epochs
    )
    backbone = replace(own.backbone, meta=meta).at_layer(layer).with_digest()
    if meta.pretraining and meta.pretraining.source:  # so that an edit to the file will show
        without = replace(backbone, meta=replace(backbone.meta, pretraining=None))
        backbone = without.with_pretraining(meta.pretraining)
    return Conversion(backbone, "\n".join([own.report, *_backbone_lines(backbone)]), own.files)


def _from_checkpoint(
    source: CheckpointSource, asked: WeightSettings, layer: int | list[int] | None
) -> Conversion:
    architecture = architecture_of(source.encoder, source.path)
    # What the weights do not show, and neither the checkpoint nor the user states, is assumed.
    unproved = ["mean", "std", "channel_order", *architecture.unproved_fields]
    assumed = [name for name in unproved if name not in source.stated and name not in asked]
    usual = CONVENTIONS[source.convention or "torchvision"]
    if source.convention is None and any(name in usual for name in assumed):
        raise UserError(
            f"{source.path} has {source.layout}'s keys but no author that tells how it was "
            "trained. Run `loco convert` with --convention torchvision if it was exported from an "
            "RGB network, with --convention detectron2 if it descends from MSRA's ResNets, or with "
            "--convention caffe2 if it was trained in Caffe2."
        )
    settings = conventions.merged(usual, source.stated, asked)
    architecture = with_settings(architecture, settings)

    weights = fill(source.encoder, architecture, source.path)
    difference = largest_difference(architecture, source.encoder, weights)
    warnings = list(source.warnings)
    if "mean" in assumed or "std" in assumed:
        warnings += conventions.doubts(weights, settings["mean"], settings["std"])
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
    report = _report(layout, _outside_encoder(source), backbone, difference)
    return Conversion(backbone.at_layer(layer), report, [source.path])


def _from_library(
    source: LibrarySource, asked: WeightSettings, layer: int | list[int] | None
) -> Conversion:
    if asked.get("stride_on") == "1x1":
        raise UserError(
            f"The library decides where {source.name} has its strides, so they cannot be set."
        )
    loaded = source.loaded
    verified = as_stock_resnet(loaded) or verified_weights(loaded, source.name)
    usual = CONVENTIONS["torchvision"] | source.usual_input
    settings = conventions.merged(usual, source.stated_input, asked)
    names = ("mean", "std", "channel_order")
    hashes = [sha256_of(file) for file in source.files]
    meta = BackboneMeta(
        arch=verified.architecture.as_meta(),
        mean=settings["mean"],
        std=settings["std"],
        channel_order=settings["channel_order"],
        method=source.method,
        epochs=source.epochs,
        source_sha256=hashes[0] if len(hashes) == 1 else digest(hashes),
        assumed=[name for name in names if name not in source.stated_input and name not in asked],
        origin=source.origin,
        warnings=loaded.warnings or None,
    )
    backbone = BackboneFile(verified.weights, meta).at_layer(layer).with_digest()
    dropped = Counter(".".join(key.split(".")[:-1][:2]) or key for key in loaded.dropped)
    report = _report(loaded.layout, dropped, backbone, verified.difference)
    return Conversion(backbone, report, source.files)


def describe(
    src: StrPath, *, encoder: str | None = None, arch: str | None = None, layer: Layer | None = None
) -> str:
    """What a source or a backbone file holds, and what converting it would do."""
    request = BackboneRequest.of(src, arch, layer)
    if is_remote(src) or is_model_folder(src):
        return converted(request, encoder=encoder).report
    path = Path(src).expanduser()
    contents = read_contents(path)
    if contents.is_backbone_file:
        backbone = read_backbone(path).at_layer(request.layer)
        return "\n".join([_line("File", "a backbone file"), *_backbone_lines(backbone)])

    types = sorted({str(t.dtype).removeprefix("torch.") for t in contents.tensors.values()})
    top = dict.fromkeys(key.partition(".")[0] for key in (*contents.tensors, *contents.values))
    lines = [
        _line("Tensors", f"{len(contents.tensors)} ({', '.join(types) or 'none'})"),
        _line("Keys", first_few(list(top), limit=12) or "none"),
    ]
    if objects := sorted(name for name in contents.pickled if not name.startswith(_ORDINARY)):
        lines.append(_line("Not run", first_few(objects, limit=6)))
    for found in find_encoders(contents.tensors):
        try:
            label = architecture_of(found, path).label
        except UserError:
            label = "not supported"
        lines.append(_line("Encoder", f"{found.name} ({label}, {len(found.weights)} tensors)"))
    try:
        lines.append(converted(request, encoder=encoder).report)
    except UserError as error:
        lines.append(_line("Refused", str(error)))
    return "\n".join(lines)


def _line(heading: str, text: str) -> str:
    # Keys come from the file, and must not reach the terminal as control characters.
    return f"{heading + ':':<10}" + "".join(c if c.isprintable() else "?" for c in text)


def _backbone_lines(backbone: BackboneFile) -> list[str]:
    meta, architecture = backbone.meta, backbone.architecture

    def shown(name: str, text: str) -> str:
        return f"{text} (assumed)" if name in meta.assumed else text

    epochs = "epochs unknown" if meta.epochs is None else counted(meta.epochs, "epoch")
    if meta.pretraining and meta.pretraining.stopped_at:
        epochs = f"unfinished, at {meta.pretraining.stopped_at}"
    parts = [shown("channel_order", meta.channel_order.upper())]
    for name, values in (("mean", meta.mean), ("std", meta.std)):
        parts.append(shown(name, " ".join([name, *(f"{value:g}" for value in values)])))
    maps = ", ".join(
        f"{count} at stride {stride}"
        for count, stride in zip(architecture.channels, architecture.strides, strict=True)
    )
    lines = [
        _line("Network", architecture.label),
        _line("Maps", f"{maps}; {architecture.count_parameters() / 1e6:.1f} M parameters"),
        _line("Label", f"{meta.method}, {epochs}"),
        _line("Input", ", ".join(parts)),
    ]
    if meta.origin:
        lines.append(_line("Origin", "{repository} at {commit}".format(**meta.origin)))
    if "stride_on" in architecture.unproved_fields:
        stride_on = asdict(architecture)["stride_on"]
        lines.append(_line("Stride", shown("stride_on", f"on the {stride_on}")))
    if meta.arch.get("stem") == "cifar":
        stem = shown("stem", "no stride and no pooling")
        lines.append(_line("Stem", f"{stem}, so the detector shows it images at a quarter size"))
    warnings = [*(meta.warnings or []), *corrected_faults(meta)]
    return lines + [_line("Warning", warning) for warning in warnings]


def _report(layout: str, dropped: Counter[str], backbone: BackboneFile, difference: float) -> str:
    """Tell what a conversion found, did and assumed. ``dropped`` counts tensors by their module."""
    groups = [f"{name} ({count})" for name, count in dropped.most_common()]
    lines = [
        _line("Layout", layout),
        _line("Dropped", first_few(groups, limit=6) or "nothing"),
        *_backbone_lines(backbone),
        _line(
            "Verified",
            f"all {len(backbone.state_dict)} tensors are filled and finite; on a test image, the "
            f"maps differ from the source network's by {difference:.3g}",
        ),
    ]
    if backbone.meta.assumed:
        unproved = (
            "what is marked as assumed, such as the normalisation used in training, and changes "
            "that leave no weights, such as dilation or the number of attention heads. Wrong "
            "assumptions lower the scores silently: see --convention"
        )
        lines.append(_line("Unproved", unproved))
    return "\n".join(lines)


def _outside_encoder(source: CheckpointSource) -> Counter[str]:
    """Count the tensors outside the encoder, by the start of their keys."""
    prefix = source.encoder.prefix
    groups: Counter[str] = Counter()
    for key in source.encoder.keys_outside(source.contents.tensors):
        depth = len(prefix.split("."))
        if key.startswith(f"{prefix}."):  # a head inside the encoder, such as its fc
            depth += 1
        groups[".".join(key.split(".")[:depth])] += 1
    return groups
