"""Loading weights into a timm model: from timm's own format, or bare from anyone's training."""

import ast
import contextlib
import json
import math
import re
from collections import Counter
from pathlib import Path
from typing import Any

from torch import Tensor

from locodet.backbones.timm_models import TimmNetwork, create_model, measure, training_size
from locodet.common.backbone_request import TIMM
from locodet.common.errors import UserError, first_few
from locodet.convert.checkpoints.containers import Contents
from locodet.convert.checkpoints.encoders import Encoder, Naming, joined
from locodet.convert.checkpoints.layouts import choose_encoder
from locodet.convert.hub.library_model import LoadedModel, may_drop, require_fit
from locodet.convert.hub.timm_keys import translation_faults, under_timms_keys, unused_keys

_NAMING = Naming("timm", block="", body="")
_COUNTER = "num_batches_tracked"


def parse_arch(arch: str) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """Read ``timm:NAME[.TAG][,KEY=VALUE...]``. Returns name, arguments and the tag's settings."""
    if not arch.startswith(TIMM):
        raise UserError(
            f"--arch names a timm model, as in {TIMM}vit_small_patch16_224, not {arch!r}."
        )
    model, *assignments = re.split(r",(?=\s*\w+=)", arch.removeprefix(TIMM))
    name, _, tag = model.partition(".")
    settings = tag_settings(name, tag or None)
    arguments = saved_arguments({"architecture": name, "pretrained_cfg": settings})
    for assignment in assignments:
        key, _, text = assignment.strip().partition("=")
        arguments[key] = text
        with contextlib.suppress(ValueError, SyntaxError, TypeError):  # else it is text
            arguments[key] = json.loads(json.dumps(ast.literal_eval(text)))
    return name, arguments, settings


def usual_input(name: str, settings: dict[str, Any]) -> dict[str, Any]:
    """The normalisation to assume for bare weights: their tag's, or that of CLIP or SigLIP.

    timm's default for other ViTs is that of Google's supervised ones, and not of DINO or MAE.
    """
    import timm

    if not settings and ("clip" in name or "siglip" in name):
        default = timm.models.get_pretrained_cfg(name)
        settings = default.to_dict() if default else {}
    return {
        key: [round(255.0 * value, 6) for value in settings[key]]
        for key in ("mean", "std")
        if settings
    }


def activation_warnings(name: str, settings: dict[str, Any]) -> list[str]:
    """Warn where timm publishes weights under a model with another activation than they had."""
    notes = str(settings.get("notes"))
    with contextlib.suppress(UserError):
        notes += str(tag_settings(name, settings.get("tag")).get("notes"))
    if "quickgelu" in notes.lower() and "quickgelu" not in name:
        return [
            f"it was trained with QuickGELU, but timm's {name} has GELU. For the "
            "original features, name its quickgelu variant with --arch"
        ]
    return []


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
    arguments, settings = config.get("model_args") or {}, config.get("pretrained_cfg") or config
    if not (isinstance(arguments, dict) and isinstance(settings, dict)):
        raise UserError("In timm's config.json, model_args and pretrained_cfg must be objects.")
    arguments = dict(arguments)
    channels, *size = settings.get("input_size") or [3]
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

    def count_fitting(prefix: str, without: list[str]) -> int:
        return len(wanted & under_timms_keys(model, _below(prefix, contents, without)).keys())

    def share_tensors(first: str, second: str) -> bool:
        outer, inner = sorted((first, second), key=len)
        return outer in _prefixes(inner) and count_fitting(outer, [inner]) < fits[outer]

    fits: dict[str, int] = {}  # by prefix: how many of the model's tensors it has
    for prefix, size in sizes.items():
        # A third is enough, so that a damaged encoder is never passed over for its twin.
        if 3 * size >= len(wanted):
            count = count_fitting(prefix, [])
            if 3 * count >= len(wanted):
                fits[prefix] = count
    # timm's translation can make a container or a part of the encoder fit too. Keep the best of
    # those, and of equal ones the innermost, unless the outer one is a twin in its own right.
    chosen: list[str] = []
    for prefix in sorted(fits, key=lambda prefix: (fits[prefix], len(prefix)), reverse=True):
        if not any(share_tensors(prefix, other) for other in chosen):
            chosen.append(prefix)
    found = [Encoder(prefix, _NAMING, _below(prefix, contents, chosen)) for prefix in chosen]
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


def _below(prefix: str, contents: Contents, without: list[str]) -> dict[str, Tensor]:
    """The tensors under a prefix, except for those under longer ones in ``without``."""
    start = f"{prefix}." if prefix else ""
    others = tuple(f"{other}." for other in without if len(other) > len(prefix))
    return {
        key.removeprefix(start): tensor
        for key, tensor in contents.tensors.items()
        if key.startswith(start) and not key.startswith(others)
    }


def _prefixes(key: str) -> list[str]:
    parts = key.split(".")
    return [".".join(parts[:length]) for length in range(len(parts))]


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
    weights = under_timms_keys(model, source_weights)
    target = {k: v for k, v in model.state_dict().items() if k.partition(".")[0] not in unused}
    used = {key: tensor for key, tensor in weights.items() if key in target}
    left_over = [key for key in weights if key not in target]
    faults = {
        "missing": [key for key in target if key not in weights and not key.endswith(_COUNTER)],
        "of another shape": [key for key in used if used[key].shape != target[key].shape],
        "unexpected": [
            key for key in left_over if key.partition(".")[0] not in unused and not may_drop(key)
        ],
    }
    require_fit(source, name, faults)
    # What is left over is known to be a head's by now.
    of_heads = source_weights.keys() - unused_keys(
        source_weights, {k: weights[k] for k in left_over}
    )
    of_heads &= set(unused_keys(source_weights, used))
    of_encoder = {key: tensor for key, tensor in source_weights.items() if key not in of_heads}
    advice = ""
    if "dinov3" in name:
        advice = "If it has qkv biases, name the variant that ends in _qkvb."
    require_fit(source, name, translation_faults(model, of_encoder, used), advice)
    for key, tensor in used.items():
        target[key].copy_(tensor)
    return [key for key in unused_keys(source_weights, used) if key not in used]
