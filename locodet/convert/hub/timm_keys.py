"""From the keys of anyone's training code to timm's, with every tensor accounted for.

timm's own translation is used. It also drops and resamples tensors without a word, to make any
weights fit, so its output is checked against its input.
"""

import contextlib
import io
import re
import sys
from typing import Any

import torch
from torch import Tensor

from locodet.convert.checkpoints.containers import plain_key
from locodet.convert.hub.library_model import may_drop


def under_timms_keys(model: Any, weights: dict[str, Tensor]) -> dict[str, Tensor]:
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


def unused_keys(source: dict[str, Tensor], used: dict[str, Tensor]) -> list[str]:
    """The keys of ``source`` whose memory none of the ``used`` tensors is a view of."""
    places = {_place(tensor) for tensor in used.values()}
    return [key for key, tensor in source.items() if _place(tensor) not in places]


def translation_faults(
    model: Any, source: dict[str, Tensor], used: dict[str, Tensor]
) -> dict[str, list[str]]:
    """What the translation from ``source`` to the ``used`` tensors has lost or altered.

    It may split and join tensors, which keeps the number of values. Zeros may come and go.
    """
    gone = unused_keys(source, used)
    kept_parts = {key.partition(".")[0] for key in source.keys() - gone}
    if len(kept_parts) == 1:  # the encoder is one tower of several, such as CLIP's "visual"
        gone = [key for key in gone if key.partition(".")[0] in kept_parts]
    lost = [key for key in gone if source[key].any() and not _is_spare(model, key, source[key])]
    made = [key for key in unused_keys(used, source) if used[key].any()]
    if sum(source[key].numel() for key in lost) == sum(used[key].numel() for key in made):
        return {}
    return {"of another shape": made} if made else {"unexpected": lost}


def _is_spare(model: Any, key: str, tensor: Tensor) -> bool:
    """Whether a tensor is a head's, or one that the model derives by itself."""
    if key == "rope_embed.periods":  # DINOv3 stores them, rounded to bfloat16
        own = getattr(getattr(model, "rope", None), "periods", None)
        return (
            own is not None
            and own.shape == tensor.shape
            and torch.allclose(own.float(), tensor.float(), rtol=1e-2)
        )
    return may_drop(key.removeprefix("visual."))


def _place(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()
