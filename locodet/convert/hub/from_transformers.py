"""Loading a model in transformers' format. That library renames its keys, and we check the rest."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from locodet.backbones.transformers_models import (
    MODEL_TYPES,
    TransformersNetwork,
    measure,
    model_recipe,
)
from locodet.common.errors import UserError
from locodet.convert.hub.library_model import LoadedModel, may_drop, require_fit

_TWO_TOWERS = {"clip": "clip_vision_model", "siglip": "siglip_vision_model"}


def encoder_settings(config: dict[str, Any], source: str) -> dict[str, Any]:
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


def load_model(
    settings: dict[str, Any], tensors: dict[str, Tensor] | None, source: str
) -> LoadedModel:
    """Build the encoder with these weights or, for None, with new ones."""
    if settings.get("num_channels", 3) != 3:
        raise UserError(f"The input of {source} has {settings['num_channels']} channels, not 3.")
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
    if tensors is not None:
        dropped = _account(network, info, tensors, source)
    size = getattr(config, "image_size", 224)
    warnings = []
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
            if key.partition(".")[0] not in beside and not may_drop(key.removeprefix(f"{prefix}."))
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
