"""Reading the models of timm and transformers: repositories, folders and bare weights.

transformers renames its own keys, and we check the rest. timm's models take more: see from_timm.py.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from locodet.backbones.architecture import Architecture
from locodet.backbones.library import switch_on_branches
from locodet.backbones.transformers_models import (
    MODEL_TYPES,
    TransformersNetwork,
    measure,
    model_recipe,
)
from locodet.common.backbone_request import TIMM
from locodet.common.corrections import CLIP_INPUT, HALF
from locodet.common.errors import UserError
from locodet.convert.checkpoints.containers import Contents, read_contents
from locodet.convert.checkpoints.conventions import WeightSettings
from locodet.convert.checkpoints.recognition import label_of_file
from locodet.convert.hub import from_timm
from locodet.convert.hub.library_model import LoadedModel, as_stock_resnet, may_drop, require_fit
from locodet.convert.hub.model_folder import CONFIG, open_model_folder, read_tensors

# Detectors whose backbone is a timm model.
_DETECTORS = ("detr", "conditional_detr", "deformable_detr", "table-transformer")
_TWO_TOWERS = {name: f"{name}_vision_model" for name in ("clip", "siglip", "siglip2")}
_HALF = WeightSettings(mean=HALF["mean"], std=HALF["std"])
# What to assume for a model that was saved without its image processor. Others get ImageNet's.
_USUAL_INPUT = {
    **dict.fromkeys(("vit", "beit", "siglip_vision_model", "siglip2_vision_model"), _HALF),
    "clip_vision_model": WeightSettings(mean=CLIP_INPUT["mean"], std=CLIP_INPUT["std"]),
}
_FINAL_NORMS = ("layernorm.", "layer_norm.")
_NECKS = ("hidden_states_norms.", "fpn")  # of transformers' *Backbone classes


@dataclass(frozen=True)
class LibrarySource:
    loaded: LoadedModel
    name: str  # for messages
    method: str
    files: list[Path]  # that hold the weights
    stated_input: WeightSettings
    usual_input: WeightSettings  # to assume for what is not stated
    origin: dict[str, str] | None = None
    epochs: int | None = None


def read_model_folder(source: str, arch: str | None = None) -> LibrarySource:
    """Load a repository or a folder, as its config says or as the timm model that ``arch`` names.

    The config is checked before any weights are downloaded.
    """
    folder, usual = open_model_folder(source), WeightSettings()
    spec: from_timm.TimmSpec | None
    if arch is None:
        spec = _timm_spec(folder.config(), source)
    else:
        spec = from_timm.over_config(from_timm.parse_arch(arch), folder.json(CONFIG) or {})
        usual = from_timm.usual_input(spec)
    if spec:
        stated, files = folder.normalisation(), folder.weight_files()
        loaded = from_timm.find_model(spec, Contents(read_tensors(files)), None, source)
    else:
        settings = _encoder_settings(folder.config(), source)
        usual = _USUAL_INPUT.get(settings["model_type"], {})
        stated, files = folder.normalisation(), folder.weight_files()
        loaded = _load_transformers(settings, read_tensors(files), source)
        # transformers' conversion saved a default image processor beside these weights.
        if settings["model_type"] == "ijepa" and stated.get("mean") == _HALF["mean"]:
            stated = {"channel_order": "rgb"}
            warning = "its files state a mean of 0.5, but I-JEPA was trained with ImageNet's"
            loaded = replace(loaded, warnings=[*loaded.warnings, warning])
    return LibrarySource(loaded, source, folder.name, files, stated, usual, folder.origin)


def read_bare_weights(path: Path, arch: str, encoder: str | None) -> LibrarySource:
    """Load a checkpoint as the timm model that ``arch`` names."""
    spec = from_timm.parse_arch(arch)
    contents = read_contents(path)
    if contents.is_backbone_file:
        raise UserError(f"{path} is a backbone file, which knows its network. Leave out --arch.")
    loaded = from_timm.find_model(spec, contents, encoder, str(path))
    usual = from_timm.usual_input(spec)
    return LibrarySource(loaded, str(path), label_of_file(path), [path], {}, usual)


def untrained_architecture(label: str) -> Architecture:
    """The network of ``random:timm:NAME`` or ``random:hf://OWNER/NAME``. No weights are fetched."""
    with torch.random.fork_rng(devices=[]):
        if label.startswith(TIMM):
            named = from_timm.parse_arch(label)
            config = {"architecture": named.name, "model_args": named.arguments}
        else:
            config = open_model_folder(label).config()
        if spec := _timm_spec(config, label):
            loaded = from_timm.load_model(spec, None, label)
        else:
            settings = _encoder_settings(config, label)
            loaded = _load_transformers(settings, None, label)
        switch_on_branches(loaded.network)
        resnet = as_stock_resnet(loaded)
    return resnet.architecture if resnet else loaded.architecture


def _timm_spec(config: dict[str, Any], source: str) -> from_timm.TimmSpec | None:
    """The timm model in a config.json, or None if the model is one of transformers'."""
    model_type = config.get("model_type")
    if "architecture" in config and model_type in (None, "timm_wrapper"):
        return from_timm.spec_in_config(config)
    if model_type is None:
        raise UserError(
            f"The config.json of {source} has neither timm's `architecture` nor transformers' "
            "`model_type`. If timm has the network, pass --arch timm:NAME."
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
    return from_timm.TimmSpec(name, {}, config.get("pretrained_cfg") or {})


def _encoder_settings(config: dict[str, Any], source: str) -> dict[str, Any]:
    """The config of the image encoder: the model's own, or that of its vision tower."""
    model_type = str(config["model_type"])
    if "quantization_config" in config:
        raise UserError(f"{source} is quantised. Use the model that it was made from.")
    if model_type in _TWO_TOWERS:
        tower = {**(config.get("vision_config") or {}), **(config.get("vision_config_dict") or {})}
        return {**tower, "model_type": _TWO_TOWERS[model_type]}
    if model_type in MODEL_TYPES:
        return config
    if "auto_map" in config:
        cause = "needs code from its repository, which locodet never runs"
    elif "vocab_size" in config and "image_size" not in config:
        cause = "is a text model, with no image encoder"
    else:
        cause = f"is not among those that locodet knows: {', '.join([*MODEL_TYPES, *_TWO_TOWERS])}"
    raise UserError(f"{source} has the model type {model_type!r}, which {cause}.")


def _load_transformers(
    settings: dict[str, Any], tensors: dict[str, Tensor] | None, source: str
) -> LoadedModel:
    """Build the encoder with these weights or, for None, with new ones."""
    if settings.get("num_channels", 3) != 3:
        raise UserError(f"The input of {source} has {settings['num_channels']} channels, not 3.")
    if tensors and settings["model_type"] == "beit" and "lm_head.weight" in tensors:
        # For masked modelling, transformers keeps the final norm outside the encoder.
        settings = {**settings, "use_mean_pooling": False}
        tensors = {f"beit.{k}" if k.startswith("layernorm.") else k: v for k, v in tensors.items()}
    model_class, config, options = model_recipe(settings)
    dropped: list[str] = []
    try:
        with _quiet():
            if tensors is None:
                model = model_class(config, **options)
            else:
                # It is given no path, so it reads nothing itself.
                model, info = model_class.from_pretrained(
                    None,
                    config=config,
                    state_dict=dict(tensors),
                    dtype=torch.float32,
                    output_loading_info=True,
                    ignore_mismatched_sizes=True,
                    **options,
                )
    except (KeyError, ValueError, TypeError, AssertionError) as error:
        raise UserError(f"This version of transformers cannot build {source}: {error!r}") from error
    network = TransformersNetwork(model.eval())
    warnings = []
    if tensors is not None:
        is_backbone = any(
            str(name).endswith("Backbone") for name in settings.get("architectures") or ()
        )
        lacking = {key for key in info["missing_keys"] if key.startswith(_FINAL_NORMS)}
        if is_backbone and lacking & model.state_dict().keys():
            info["missing_keys"] = set(info["missing_keys"]) - lacking
            warnings.append("it was saved without its final norm, so that has no scale or shift")
        dropped = _account(network, info, tensors, source)
    size = getattr(config, "image_size", 224)
    if "auto_map" in settings:
        warnings.append("its config names code of its own, and transformers' was used instead")
    return LoadedModel(
        measure(settings, network),
        network,
        (size, size) if isinstance(size, int) else (size[0], size[1]),
        f"transformers' {model_class.__name__}",
        dropped,
        warnings,
    )


def _account(
    network: TransformersNetwork, info: dict[str, Any], tensors: dict[str, Tensor], source: str
) -> list[str]:
    """Raise unless the encoder is whole and nothing of it is left over. Returns what is dropped."""
    model = network.model
    needed = {key for key in model.state_dict() if not key.endswith("num_batches_tracked")}
    prefix = model.base_model_prefix
    top_level = {key.partition(".")[0] for key in tensors}
    beside = top_level - {prefix} if prefix in top_level else set()  # a task's heads
    unexpected = sorted(info["unexpected_keys"])
    faults = {
        "missing": needed & set(info["missing_keys"]),
        "of another shape": [key for key, *_ in info["mismatched_keys"]],
        "unexpected": [
            key
            for key in unexpected
            if key.partition(".")[0] not in beside
            and not key.startswith(_NECKS)
            and not may_drop(key.removeprefix(f"{prefix}."))
        ],
    }
    require_fit(source, model.config.model_type, faults)
    return unexpected


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide transformers' own report and progress bar."""
    from transformers.utils import logging

    level, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if bars:
            logging.enable_progress_bar()
