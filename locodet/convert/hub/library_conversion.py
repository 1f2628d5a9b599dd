"""Converting the models of timm and transformers: repositories, folders and bare weights."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from locodet.backbones.architecture import Architecture
from locodet.backbones.file import BackboneFile
from locodet.backbones.library import switch_on_branches
from locodet.common.backbone_meta import BackboneMeta
from locodet.common.backbone_request import TIMM, BackboneRequest
from locodet.common.errors import UserError
from locodet.common.files import sha256_of
from locodet.common.json_files import digest
from locodet.convert.checkpoints.containers import Contents, read_contents
from locodet.convert.checkpoints.conventions import CONVENTIONS, settle_input
from locodet.convert.checkpoints.encoders import joined
from locodet.convert.checkpoints.recognition import label_of_file
from locodet.convert.hub import from_timm, from_transformers
from locodet.convert.hub.library_model import LoadedModel
from locodet.convert.hub.library_weights import as_stock_resnet, verified_weights
from locodet.convert.hub.model_folder import open_model_folder, read_tensors
from locodet.convert.report import conversion_lines, grouped

# Detectors whose backbone is a timm model.
_DETECTORS = ("detr", "conditional_detr", "deformable_detr", "table-transformer")
_HALF = {"mean": [127.5] * 3, "std": [127.5] * 3}
# What to assume for a model that was saved without its image processor. Others get ImageNet's.
_USUAL_INPUT = {
    "vit": _HALF,
    "ijepa": _HALF,
    "siglip_vision_model": _HALF,
    "clip_vision_model": {
        "mean": [122.770938, 116.746013, 104.093736],
        "std": [68.500532, 66.632158, 70.323163],
    },
}


@dataclass(frozen=True)
class LibrarySource:
    loaded: LoadedModel
    name: str  # for messages
    method: str
    files: list[Path]  # that hold the weights
    stated_input: dict[str, Any]
    usual_input: dict[str, Any]  # to assume for what is not stated
    origin: dict[str, str] | None = None


def read_model_folder(source: str) -> LibrarySource:
    """Load a repository or a folder. Its config is checked before any weights are downloaded."""
    folder = open_model_folder(source)
    config = folder.config()
    usual: dict[str, Any] = {}
    timm_model = _timm_model(config, source)
    if timm_model:
        name, arguments = timm_model
        stated, files = folder.normalisation(), folder.weight_files()
        loaded = _load_timm(
            name,
            arguments,
            config.get("pretrained_cfg") or {},
            Contents(read_tensors(files)),
            None,
            source,
        )
    else:
        settings = from_transformers.encoder_settings(config, source)
        usual = _USUAL_INPUT.get(settings["model_type"], {})
        stated, files = folder.normalisation(), folder.weight_files()
        loaded = from_transformers.load_model(settings, read_tensors(files), source)
    return LibrarySource(loaded, source, folder.name, files, stated, usual, folder.origin)


def read_bare_weights(path: Path, arch: str, encoder: str | None) -> LibrarySource:
    """Load a checkpoint as the timm model that ``arch`` names."""
    name, arguments, settings = from_timm.parse_arch(arch)
    contents = read_contents(path)
    if contents.is_backbone_file:
        raise UserError(f"{path} is a backbone file, which knows its network. Leave out --arch.")
    loaded = _load_timm(name, arguments, settings, contents, encoder, str(path))
    usual = from_timm.usual_input(name, settings)
    return LibrarySource(loaded, str(path), label_of_file(path), [path], {}, usual)


def untrained_architecture(label: str) -> Architecture:
    """The network of ``random:timm:NAME`` or ``random:hf://OWNER/NAME``. No weights are fetched."""
    with torch.random.fork_rng(devices=[]):
        if label.startswith(TIMM):
            name, arguments, _ = from_timm.parse_arch(label)
            config = {"architecture": name, "model_args": arguments}
        else:
            config = open_model_folder(label).config()
        if timm_model := _timm_model(config, label):
            loaded = from_timm.load_model(*timm_model, None, label)
        else:
            loaded = from_transformers.load_model(
                from_transformers.encoder_settings(config, label), None, label
            )
        switch_on_branches(loaded.network)
        resnet = as_stock_resnet(loaded)
    return resnet.architecture if resnet else loaded.architecture


def to_library_backbone(
    source: LibrarySource,
    asked: dict[str, Any],
    method: str | None,
    epochs: int | None,
    request: BackboneRequest,
) -> tuple[BackboneFile, str]:
    """The verified backbone, and an account of the conversion."""
    if asked.get("stride_on") == "1x1":
        raise UserError(
            f"The library decides where {source.name} has its strides, so they cannot be set."
        )
    loaded = source.loaded
    verified = as_stock_resnet(loaded) or verified_weights(loaded, source.name)
    usual = {**CONVENTIONS["torchvision"], **source.usual_input}
    settings = settle_input(usual, source.stated_input, asked)
    names = ("mean", "std", "channel_order")
    hashes = [sha256_of(file) for file in source.files]
    meta = BackboneMeta(
        arch=verified.architecture.as_meta(),
        mean=settings["mean"],
        std=settings["std"],
        channel_order=settings["channel_order"],
        method=method or source.method,
        epochs=epochs,
        source_sha256=hashes[0] if len(hashes) == 1 else digest(hashes),
        assumed=[name for name in names if name not in source.stated_input and name not in asked],
        origin=source.origin,
        warnings=loaded.warnings or None,
    )
    backbone = BackboneFile(verified.weights, meta).at_layer(request.layer).with_digest()
    lines = conversion_lines(loaded.layout, grouped(loaded.dropped), backbone, verified.difference)
    return backbone, "\n".join(lines)


def _timm_model(config: dict[str, Any], source: str) -> tuple[str, dict[str, Any]] | None:
    """The name and arguments of the timm model in a config.json; None for transformers."""
    model_type = config.get("model_type")
    if "architecture" in config and model_type in (None, "timm_wrapper"):
        return config["architecture"], from_timm.saved_arguments(config)
    if model_type is None:
        raise UserError(
            f"The config.json of {source} has neither timm's `architecture` nor transformers' "
            "`model_type`. If timm has the network, name the weights' file and pass "
            "--arch timm:NAME."
        )
    if model_type not in _DETECTORS:
        return None
    inner = {**(config.get("backbone_kwargs") or {}), **(config.get("backbone_config") or {})}
    name = config.get("backbone") or inner.get("backbone")
    if config.get("use_timm_backbone") is False or not name:
        raise UserError(
            f"{source} is a detector whose backbone is not one of timm's, so it is not read."
        )
    if config.get("dilation") or inner.get("output_stride") not in (None, 32):
        raise UserError(
            f"The backbone of {source} is dilated, so it has no map at stride 32 for the FPN."
        )
    return name, {}


def _load_timm(
    name: str,
    arguments: dict[str, Any],
    settings: dict[str, Any],
    contents: Contents,
    asked: str | None,
    source: str,
) -> LoadedModel:
    encoder, layout = from_timm.find_weights(name, arguments, contents, asked, Path(source))
    if layout == "MoCo v3" and name == "vit_small_patch16_224":  # its ViT-S has twice timm's heads
        arguments = {"num_heads": 12, **arguments}
        layout += f" ({arguments['num_heads']} attention heads)"
    loaded = from_timm.load_model(name, arguments, encoder.weights, source)
    loaded = replace(loaded, warnings=from_timm.activation_warnings(name, settings))
    dropped = [joined(encoder.prefix, key) for key in loaded.dropped]
    if encoder.prefix:
        loaded = replace(loaded, layout=f"{layout}; encoder {encoder.prefix}, as {loaded.layout}")
    return replace(loaded, dropped=dropped + from_timm.outside(encoder, contents))
