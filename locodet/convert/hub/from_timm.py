"""Loading weights into a timm model: from timm's own format, or bare from anyone's training.

timm translates the keys of other training code. It also drops and resamples tensors without a
word, to make any weights fit, so its output is checked against its input.
"""

import ast
import contextlib
import io
import json
import math
import re
import sys
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from locodet.backbones.timm_models import (
    TimmNetwork,
    create_model,
    measure,
    pad_before_shifting,
    training_size,
)
from locodet.common.backbone_request import TIMM
from locodet.common.corrections import input_by_name
from locodet.common.errors import UserError, first_few
from locodet.convert.checkpoints.containers import Contents, plain_key
from locodet.convert.checkpoints.conventions import WeightSettings
from locodet.convert.checkpoints.encoders import Encoder, Naming, below, joined
from locodet.convert.checkpoints.layouts import choose_encoder
from locodet.convert.checkpoints.mapping import COUNTER
from locodet.convert.hub.library_model import LoadedModel, may_drop, require_fit


@dataclass(frozen=True)
class TimmSpec:
    """Which of timm's models to build, and what timm says of the weights that it is for."""

    name: str
    arguments: dict[str, Any]  # for ``timm.create_model``
    pretrained_cfg: dict[str, Any]  # empty if no published weights are named


def parse_arch(arch: str) -> TimmSpec:
    """Read ``timm:NAME[.TAG][,KEY=VALUE...]``."""
    if not arch.startswith(TIMM):
        raise UserError(
            f"--arch names a timm model, as in {TIMM}vit_small_patch16_224, not {arch!r}."
        )
    model, *assignments = re.split(r",(?=\s*\w+=)", arch.removeprefix(TIMM))
    name, _, tag = model.partition(".")
    spec = spec_in_config({"architecture": name, "pretrained_cfg": _registered(name, tag or None)})
    for assignment in assignments:
        key, _, text = assignment.strip().partition("=")
        spec.arguments[key] = text
        with contextlib.suppress(ValueError, SyntaxError, TypeError):  # else it is text
            spec.arguments[key] = json.loads(json.dumps(ast.literal_eval(text)))
    return spec


def spec_in_config(config: dict[str, Any]) -> TimmSpec:
    """The model that timm builds for a config.json."""
    arguments, settings = config.get("model_args") or {}, config.get("pretrained_cfg") or config
    if not (isinstance(arguments, dict) and isinstance(settings, dict)):
        raise UserError("In timm's config.json, model_args and pretrained_cfg must be objects.")
    arguments = dict(arguments)
    if "init_values" in config:  # UNI has it there, where timm does not look
        arguments.setdefault("init_values", config["init_values"])
    channels, *size = settings.get("input_size") or [3]
    if arguments.get("in_chans", channels) != 3:
        raise UserError(f"The input of this {config['architecture']} does not have 3 channels.")
    if settings.get("fixed_input_size"):
        arguments.setdefault("img_size", size)
    return TimmSpec(config["architecture"], arguments, config.get("pretrained_cfg") or {})


def over_config(asked: TimmSpec, config: dict[str, Any]) -> TimmSpec:
    """The model that --arch names for a repository, with what its config says of that same one."""
    if config.get("architecture") != asked.name:
        return asked
    stated = spec_in_config(config)
    return replace(asked, arguments={**stated.arguments, **asked.arguments})


def usual_input(spec: TimmSpec) -> WeightSettings:
    """The normalisation to assume for bare weights: their tag's, or their family's.

    timm's default for other ViTs is that of Google's supervised ones, and not of DINO or MAE.
    """
    if not spec.pretrained_cfg:
        usual = input_by_name(spec.name)
        return {"mean": usual["mean"], "std": usual["std"]} if usual else {}
    mean, std = (
        [round(255.0 * value, 6) for value in spec.pretrained_cfg[key]] for key in ("mean", "std")
    )
    return {"mean": mean, "std": std}


def _with_own_activation(spec: TimmSpec, keys: Collection[str]) -> tuple[TimmSpec, list[str]]:
    """Choose a CLIP's variant with QuickGELU if it was trained so, and warn if that is unknown.

    timm also publishes those weights under the model with GELU, and says so only in a note.
    """
    import timm

    variant = spec.name.replace("_clip_", "_clip_quickgelu_")
    if variant == spec.name or not timm.is_model(variant) or "act_layer" in spec.arguments:
        return spec, []
    tag, notes = spec.pretrained_cfg.get("tag"), str(spec.pretrained_cfg.get("notes"))
    with contextlib.suppress(UserError):
        notes += str(_registered(spec.name, tag).get("notes"))
    is_openai_file = {"input_resolution", "context_length", "vocab_size"} <= {*keys}
    if "quickgelu" in notes.lower() or is_openai_file:
        return replace(spec, name=variant), []
    if spec.pretrained_cfg:
        return spec, []
    doubt = "it runs with GELU. Weights of OpenAI, MetaCLIP or DFN need QuickGELU"
    return spec, [f"{doubt}: --arch {TIMM}{variant}"]


def _with_final_norm(
    spec: TimmSpec, weights: dict[str, Tensor]
) -> tuple[TimmSpec, dict[str, Tensor]]:
    """Keep the final norm of EVA's MIM weights on the tokens. timm moves it behind the pooling."""
    if not spec.name.startswith("eva") or "_clip_" in spec.name:
        return spec, weights
    tag = str(spec.pretrained_cfg.get("tag") or "")
    is_mim = "mim" in tag and "_ft_" not in tag
    if not tag:  # timm has no other weights of these
        is_mim = bool(re.fullmatch(r"eva02_[a-z]+_patch14_224", spec.name))
    was_moved = is_mim and "fc_norm.weight" in weights and "head.weight" not in weights
    model = create_model(spec.name, spec.arguments)
    if "fc_norm.weight" not in model.state_dict() or not (was_moved or "norm.weight" in weights):
        return spec, weights
    kept = {
        key.removeprefix("fc_") if key.startswith("fc_norm.") else key: tensor
        for key, tensor in weights.items()
        if not key.startswith(("mask_token", "lm_head."))  # by which timm would move it
    }
    return replace(spec, arguments={**spec.arguments, "use_fc_norm": False}), kept


def _registered(name: str, tag: str | None) -> dict[str, Any]:
    """What timm's registry says of the published weights with this tag."""
    import timm

    if tag is None:
        return {}
    try:
        found = timm.models.get_pretrained_cfg(f"{name}.{tag}")
    except RuntimeError as error:
        raise UserError(f"timm's {name} has no tag {tag!r}.") from error
    return found.to_dict() if found else {}


def load_model(spec: TimmSpec, weights: dict[str, Tensor] | None, source: str) -> LoadedModel:
    """Build the model with these weights or, for None, with new ones."""
    architecture = measure(spec.name, spec.arguments)
    model = create_model(spec.name, spec.arguments)
    if architecture.pads_first:
        pad_before_shifting(model)
    dropped = []
    if weights is not None:
        dropped = _fill(model, architecture.unused, weights, source, spec.name)
    size = training_size(model, spec.arguments)
    return LoadedModel(architecture, TimmNetwork(model), size, f"timm's {spec.name}", dropped)


def find_model(spec: TimmSpec, contents: Contents, asked: str | None, source: str) -> LoadedModel:
    """Build the model with the weights that a checkpoint has for it, under any prefix."""
    encoders = _find_encoders(spec, contents.tensors, Path(source))
    encoder, layout = choose_encoder(encoders, contents, asked, Path(source))
    layout_name = layout.name
    if layout_name == "MoCo v3" and spec.name == "vit_small_patch16_224":  # twice timm's heads
        spec = replace(spec, arguments={"num_heads": 12, **spec.arguments})
        layout_name += f" ({spec.arguments['num_heads']} attention heads)"
    spec, warnings = _with_own_activation(spec, [*contents.tensors, *contents.values])
    spec, weights = _with_final_norm(spec, encoder.weights)
    loaded = load_model(_as_trained(spec, weights), weights, source)
    dropped = [*loaded.dropped, *_not_among(encoder.weights, weights)]
    dropped = [joined(encoder.prefix, key) for key in dropped]
    dropped += encoder.keys_outside(contents.tensors)
    if encoder.prefix:
        layout_name += f"; encoder {encoder.prefix}, as {loaded.layout}"
        loaded = replace(loaded, layout=layout_name)
    return replace(loaded, dropped=dropped, warnings=warnings)


def _find_encoders(spec: TimmSpec, tensors: dict[str, Tensor], path: Path) -> list[Encoder]:
    """Find each copy of the model in a checkpoint, such as a teacher and its student."""
    model = create_model(spec.name, spec.arguments)
    wanted = {key for key in model.state_dict() if not key.endswith(COUNTER)}
    enough = len(wanted) / 3  # so few that a damaged encoder is never passed over for its twin

    def count_found(prefix: str, without: list[str]) -> int:
        return len(wanted & _under_timms_keys(model, _own_tensors(prefix, tensors, without)).keys())

    sizes = Counter(prefix for key in tensors for prefix in _prefixes(key))
    found = {prefix: count_found(prefix, []) for prefix, size in sizes.items() if size >= enough}

    def are_one_copy(first: str, second: str) -> bool:
        """Whether one prefix contains the other, and fits only with the other's tensors."""
        outer, inner = sorted((first, second), key=len)
        return outer in _prefixes(inner) and count_found(outer, [inner]) < found[outer]

    # timm's translation can make a container or a part of an encoder fit too. For each copy, keep
    # the prefix that fits best, and of equal ones the innermost.
    chosen: list[str] = []
    for prefix in sorted(found, key=lambda prefix: (found[prefix], len(prefix)), reverse=True):
        if found[prefix] >= enough and not any(are_one_copy(prefix, other) for other in chosen):
            chosen.append(prefix)
    if not chosen:
        raise UserError(
            f"{path} holds no {spec.name}, whose keys are {first_few(sorted(wanted))}. "
            f"Its own are: {first_few(list(tensors)) or 'none'}."
        )
    return [Encoder(one, Naming("timm"), _own_tensors(one, tensors, chosen)) for one in chosen]


def _own_tensors(prefix: str, tensors: dict[str, Tensor], others: list[str]) -> dict[str, Tensor]:
    """The tensors under a prefix, except for those under a longer prefix in ``others``."""
    inner = tuple(f"{other}." for other in others if len(other) > len(prefix))
    return below(prefix, {k: v for k, v in tensors.items() if not k.startswith(inner)})


def _prefixes(key: str) -> list[str]:
    parts = key.split(".")
    return [".".join(parts[:length]) for length in range(len(parts))]


def _as_trained(spec: TimmSpec, weights: dict[str, Tensor]) -> TimmSpec:
    """Add the arguments that a ViT's tensors show, so that none of them needs to be altered."""
    if "pos_embed" not in weights or weights["pos_embed"].ndim != 3:
        return spec
    model, arguments = create_model(spec.name, spec.arguments), dict(spec.arguments)
    if "fc_norm.weight" in weights and "norm.weight" in model.state_dict().keys() - weights.keys():
        arguments["global_pool"] = "avg"  # as after MAE's fine-tuning: no norm before the pooling
    own = getattr(model, "pos_embed", None)
    patches = getattr(model, "patch_embed", None)
    if own is not None and patches is not None and own.shape != weights["pos_embed"].shape:
        side = math.isqrt(weights["pos_embed"].shape[1])  # a few more tokens than a square grid
        if side * side != patches.num_patches:
            arguments["img_size"] = [side * length for length in patches.patch_size]
    return replace(spec, arguments=arguments)


def _fill(
    model: nn.Module, unused: list[str], given: dict[str, Tensor], source: str, name: str
) -> list[str]:
    """Copy in every tensor that the maps depend on, or raise. Returns the keys that are dropped."""
    target = {k: v for k, v in model.state_dict().items() if k.partition(".")[0] not in unused}
    translated = _under_timms_keys(model, given)
    used = {key: tensor for key, tensor in translated.items() if key in target}
    left_over = {key: tensor for key, tensor in translated.items() if key not in target}

    # After the translation, the tensors must be the model's. Only a head's may be left over.
    faults = {
        "missing": [key for key in target if key not in used and not key.endswith(COUNTER)],
        "of another shape": [key for key in used if used[key].shape != target[key].shape],
        "unexpected": [
            k for k in left_over if k.partition(".")[0] not in unused and not may_drop(k)
        ],
    }
    advice = (
        f"If its authors build it with further arguments, add them: --arch {TIMM}{name},KEY=VALUE."
    )
    first, second = (used.get(f"blocks.0.mlp.fc{n}.weight") for n in (1, 2))
    if first is not None and second is not None and len(first) == 2 * second.shape[-1]:
        advice += " Its MLPs are gated, as with mlp_layer=SwiGLUPacked,act_layer=silu."
    require_fit(source, name, faults, advice)

    # The translation itself must have lost nothing of the encoder.
    heads = {_memory(t) for t in left_over.values()} - {_memory(t) for t in used.values()}
    encoder = {key: tensor for key, tensor in given.items() if _memory(tensor) not in heads}
    advice = ""
    if "dinov3" in name:
        advice = "If it has qkv biases, name the variant that ends in _qkvb."
    require_fit(source, name, _translation_faults(model, encoder, used), advice)

    for key, tensor in used.items():
        target[key].copy_(tensor)
    return [key for key in _not_among(given, used) if key not in used]


def _under_timms_keys(model: nn.Module, weights: dict[str, Tensor]) -> dict[str, Tensor]:
    """The weights as they are if their keys fit, else after timm's translation for this model."""
    wanted = model.state_dict().keys()
    # The reader takes "module" out of every key, though a few models have a part of that name.
    whole_keys = {plain_key(key): key for key in wanted}
    weights = {whole_keys.get(key, key): tensor for key, tensor in weights.items()}
    if "blocks.0.norm1.weight" in wanted:  # DINOv2's training code groups its blocks into chunks
        weights = {re.sub(r"^blocks\.\d+\.(?=\d)", "blocks.", k): v for k, v in weights.items()}
    if "blocks.0.ls1.gamma" in wanted:  # as DeiT III names its layer scales
        weights = {re.sub(r"\.gamma_(\d)$", r".ls\1.gamma", k): v for k, v in weights.items()}
    translate = getattr(sys.modules[type(model).__module__], "checkpoint_filter_fn", None)
    if translate and not all(key in wanted or may_drop(key) for key in weights):
        # It expects particular keys, fails on others, and prints as it goes.
        with contextlib.suppress(Exception), contextlib.redirect_stdout(io.StringIO()):
            return translate(dict(weights), model)
    return weights


def _translation_faults(
    model: nn.Module, before: dict[str, Tensor], after: dict[str, Tensor]
) -> dict[str, list[str]]:
    """The tensors that timm's translation has lost or altered, by their fault.

    Splitting and joining tensors is harmless, and shows in that as many values are made as are
    lost. Tensors of zeros may come and go.
    """
    gone = _not_among(before, after)
    kept_parts = {key.partition(".")[0] for key in before if key not in gone}
    if len(kept_parts) == 1:  # the encoder is one tower of several, such as CLIP's "visual"
        gone = [key for key in gone if key.partition(".")[0] in kept_parts]
    lost = [key for key in gone if before[key].any() and not _is_spare(model, key, before[key])]
    made = [key for key in _not_among(after, before) if after[key].any()]
    if sum(before[key].numel() for key in lost) == sum(after[key].numel() for key in made):
        return {}
    if made:  # it resampled them
        return {"of another shape": made}
    return {"unexpected": lost}


def _is_spare(model: nn.Module, key: str, tensor: Tensor) -> bool:
    """Whether a tensor is a head's, or one that the model derives by itself."""
    if key == "rope_embed.periods":  # DINOv3 stores them, rounded to bfloat16
        own = getattr(getattr(model, "rope", None), "periods", None)
        return (
            own is not None
            and own.shape == tensor.shape
            and torch.allclose(own.float(), tensor.float(), rtol=1e-2)
        )
    return may_drop(key.removeprefix("visual."))


def _not_among(tensors: dict[str, Tensor], others: dict[str, Tensor]) -> list[str]:
    """The keys of the tensors that are not in ``others``, under any key or as any view."""
    memories = {_memory(tensor) for tensor in others.values()}
    return [key for key, tensor in tensors.items() if _memory(tensor) not in memories]


def _memory(tensor: Tensor) -> int:
    """The address of a tensor's values, by which it is known after renaming or reshaping."""
    return tensor.untyped_storage().data_ptr()
