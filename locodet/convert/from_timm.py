"""Loading weights into a timm model: from timm's own format, or bare from anyone's training."""

import contextlib
import math
import re
import sys
from collections import Counter
from pathlib import Path
from typing import Any

from torch import Tensor

from locodet.backbones.timm_models import TimmNetwork, create_model, measure, training_size
from locodet.common.errors import UserError, first_few
from locodet.common.source_names import TIMM
from locodet.convert.containers import Contents, plain_key
from locodet.convert.encoders import Encoder, Naming, joined
from locodet.convert.layouts import choose_encoder
from locodet.convert.loaded import LoadedModel, may_drop, require_fit

_NAMING = Naming("timm", block="", body="")
_COUNTER = "num_batches_tracked"


def split_arch(arch: str) -> tuple[str, str | None]:
    """The model's name in ``timm:NAME`` or ``timm:NAME.TAG``, and the tag."""
    if not arch.startswith(TIMM):
        raise UserError(
            f"--arch names a timm model, as in {TIMM}vit_small_patch16_224, not {arch!r}."
        )
    name, _, tag = arch.removeprefix(TIMM).partition(".")
    return name, tag or None


def tag_settings(name: str, tag: str | None) -> dict[str, Any]:
    """What timm's registry says of the published weights with this tag."""
    import timm

    if tag is None:
        return {}
    try:
        found = timm.models.get_pretrained_cfg(f"{name}.{tag}")
    except RuntimeError as error:
        raise UserError(f"timm's {name} has no tag {tag!r}.") from error
    return found.to_dict() if found else {}


def saved_arguments(config: dict[str, Any]) -> dict[str, Any]:
    """The arguments with which timm builds the model of a config.json."""
    arguments = dict(config.get("model_args") or {})
    settings = config.get("pretrained_cfg", config)
    channels, *size = settings.get("input_size", [3])
    if arguments.get("in_chans", channels) != 3:
        raise UserError(f"The input of this {config['architecture']} does not have 3 channels.")
    if settings.get("fixed_input_size"):
        arguments.setdefault("img_size", size)
    return arguments


def load_model(
    name: str, arguments: dict[str, Any], weights: dict[str, Tensor] | None, source: str
) -> LoadedModel:
    """Build the model with these weights or, for None, with new ones."""
    if weights is not None:
        arguments = _as_trained(name, arguments, weights)
    architecture = measure(name, arguments)
    model = create_model(name, arguments)
    dropped: list[str] = []
    if weights is not None:
        dropped = _fill(model, architecture.unused, weights, source, name)
    size = training_size(model, arguments)
    return LoadedModel(architecture, TimmNetwork(model), size, f"timm's {name}", dropped)


def find_weights(
    name: str, arguments: dict[str, Any], contents: Contents, asked: str | None, path: Path
) -> tuple[Encoder, str]:
    """Find the model in a checkpoint, under any prefix. Also returns the layout's name."""
    model = create_model(name, arguments)
    wanted = {key for key in model.state_dict() if not key.endswith(_COUNTER)}
    sizes = Counter(prefix for key in contents.tensors for prefix in _prefixes(key))
    fits = {}  # by prefix: how many of the model's tensors it has
    for prefix, size in sizes.items():
        # A third is enough, so that a damaged encoder is never passed over for its twin.
        if 3 * size >= len(wanted):
            count = len(wanted & _under_timms_keys(model, _below(prefix, contents)).keys())
            if 3 * count >= len(wanted):
                fits[prefix] = count
    # timm's translation can make a container or a part of the encoder fit too. Keep the best of
    # those, and of equal ones the innermost.
    found: list[Encoder] = []
    for prefix in sorted(fits, key=lambda prefix: (fits[prefix], len(prefix)), reverse=True):
        if not any(_are_nested(prefix, other.prefix) for other in found):
            found.append(Encoder(prefix, _NAMING, _below(prefix, contents)))
    if not found:
        raise UserError(
            f"{path} holds no {name}, whose keys are {first_few(sorted(wanted))}. "
            f"Its own are: {first_few(list(contents.tensors)) or 'none'}."
        )
    encoder, layout = choose_encoder(found, contents, asked, path)
    return encoder, layout.name


def outside(encoder: Encoder, contents: Contents) -> list[str]:
    """The checkpoint's keys that are not the encoder's."""
    inside = {joined(encoder.prefix, key) for key in encoder.weights}
    return [key for key in contents.tensors if key not in inside]


def _below(prefix: str, contents: Contents) -> dict[str, Tensor]:
    start = f"{prefix}." if prefix else ""
    return {k.removeprefix(start): v for k, v in contents.tensors.items() if k.startswith(start)}


def _are_nested(first: str, second: str) -> bool:
    return first in _prefixes(second) or second in _prefixes(first)


def _prefixes(key: str) -> list[str]:
    parts = key.split(".")
    return [".".join(parts[:length]) for length in range(len(parts))]


def _under_timms_keys(model: Any, weights: dict[str, Tensor]) -> dict[str, Tensor]:
    """The weights as they are if their keys fit, else after timm's own translation."""
    wanted = model.state_dict().keys()
    # The reader takes "module" out of every key, though a few models have a part of that name.
    whole_keys = {plain_key(key): key for key in wanted}
    weights = {whole_keys.get(key, key): tensor for key, tensor in weights.items()}
    # DINOv2's training code groups its blocks into chunks.
    if "blocks.0.norm1.weight" in wanted:
        weights = {re.sub(r"^blocks\.\d+\.(?=\d)", "blocks.", key): v for key, v in weights.items()}
    translate = getattr(sys.modules[type(model).__module__], "checkpoint_filter_fn", None)
    if translate and not all(key in wanted or may_drop(key) for key in weights):
        with contextlib.suppress(Exception):  # it expects particular keys, and fails on others
            return translate(dict(weights), model)
    return weights


def _as_trained(name: str, arguments: dict[str, Any], weights: dict[str, Tensor]) -> dict[str, Any]:
    """Add the arguments that a ViT's tensors show, so that none of them needs to be altered."""
    if "pos_embed" not in weights or weights["pos_embed"].ndim != 3:
        return arguments
    model, arguments = create_model(name, arguments), dict(arguments)
    if "fc_norm.weight" in weights and "norm.weight" in model.state_dict().keys() - weights.keys():
        arguments["global_pool"] = "avg"  # as after MAE's fine-tuning: no norm before the pooling
    own = getattr(model, "pos_embed", None)
    patches = getattr(model, "patch_embed", None)
    if own is not None and patches is not None and own.shape != weights["pos_embed"].shape:
        side = math.isqrt(weights["pos_embed"].shape[1])  # a few more tokens than a square grid
        if side * side != patches.num_patches:
            arguments["img_size"] = [side * length for length in patches.patch_size]
    return arguments


def _fill(
    model: Any, unused: list[str], source_weights: dict[str, Tensor], source: str, name: str
) -> list[str]:
    """Load every tensor that the maps depend on, or raise. Returns the keys that are dropped."""
    weights = _under_timms_keys(model, source_weights)
    target = {k: v for k, v in model.state_dict().items() if k.partition(".")[0] not in unused}
    shared = [key for key in target if key in weights]
    left_over = [key for key in weights if key not in target]
    # timm's translation resamples these two to fit any model, which would hide a wrong --arch.
    originals = {tensor.untyped_storage().data_ptr() for tensor in source_weights.values()}
    resampled = [
        key
        for key in ("patch_embed.proj.weight", "pos_embed")
        if key in shared and weights[key].untyped_storage().data_ptr() not in originals
    ]
    faults = {
        "missing": [key for key in target if key not in weights and not key.endswith(_COUNTER)],
        "of another shape": [
            *resampled,
            *(k for k in shared if weights[k].shape != target[k].shape),
        ],
        "unexpected": [
            k for k in left_over if k.partition(".")[0] not in unused and not may_drop(k)
        ],
    }
    require_fit(source, name, faults)
    for key in shared:
        target[key].copy_(weights[key])
    translated = {tensor.untyped_storage().data_ptr() for tensor in weights.values()}
    removed = [
        key
        for key, tensor in source_weights.items()
        if key not in weights and tensor.untyped_storage().data_ptr() not in translated
    ]
    return [*left_over, *removed]
