"""Recognising a checkpoint: where its encoder is, and what input that encoder expects."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from locodet.convert import _backbone_file
from locodet.convert._architecture import Architecture
from pretrain import Recipe, UserError, _checkpoint
from pretrain._errors import first_few
from pretrain._recipe import method_label
from pretrain._tensor_files import load_tensors
from pretrain.backbones._resnet import LAYOUTS

_IMAGENET_INPUT = {
    "mean": [123.675, 116.28, 103.53],
    "std": [58.395, 57.12, 57.375],
    "channel_order": "rgb",
}


@dataclass(frozen=True)
class Source:
    weights: dict[str, Tensor]  # the encoder alone, with torchvision's keys
    input: dict[str, Any]  # mean, std and channel_order
    method: str
    epochs: int | None
    assumed: list[str]  # what the file does not state


def read_source(path: Path) -> Source:
    content = load_tensors(path)
    if content.get("format") == _backbone_file.FORMAT:
        raise UserError(f"{path} is a backbone file already. Pass it to `loco train --backbone`.")
    if content.get("format") == _checkpoint.FORMAT:
        saved = _checkpoint.Checkpoint.parse(content, path)
        recipe = Recipe(**saved.recipe)
        if (recipe.arch, recipe.stem) != ("resnet", "imagenet"):
            raise UserError(
                f"{path} holds a {recipe.arch} with the {recipe.stem} stem. Only a ResNet with the "
                "imagenet stem can be converted."
            )
        saved.warn_if_unfinished(path)
        return Source(saved.encoder, saved.input, method_label(recipe), saved.epoch, assumed=[])
    if "conv1.weight" in content and all(isinstance(item, Tensor) for item in content.values()):
        weights = {
            str(key): item for key, item in content.items() if not str(key).startswith("fc.")
        }
        # The keys do not tell supervised from self-supervised, so the file's name is the label.
        return Source(weights, _IMAGENET_INPUT, path.stem, None, [*_IMAGENET_INPUT, "stride"])
    raise UserError(
        f"{path} is neither a checkpoint of `loco pretrain` nor the state_dict of a torchvision "
        f"ResNet. Its keys are: {first_few(list(content)) or 'none'}. Save the encoder's "
        "state_dict alone, with keys such as conv1.weight."
    )


def read_architecture(weights: dict[str, Tensor], path: Path) -> Architecture:
    """From the number of blocks and the stem. The converter then checks every shape."""
    blocks = {match.groups() for key in weights if (match := re.match(r"layer(\d)\.(\d+)\.", key))}
    counts = tuple(sum(layer == str(number) for layer, _ in blocks) for number in (1, 2, 3, 4))
    expansion = 4 if any(".conv3." in key for key in weights) else 1
    for depth, (block_type, layout) in LAYOUTS.items():
        if (block_type.expansion, layout) == (expansion, counts):
            return Architecture("resnet", depth, width=len(weights["conv1.weight"]))
    raise UserError(
        f"{path} has {counts} blocks in layer1 to layer4, which fits none of ResNet-18, 34, 50, "
        "101 and 152. A layer is missing, or this is another network."
    )
