"""Proof that converted weights compute what the source computed.

The source network is loaded under the checkpoint's own keys, so it shares no renaming with the
converter.
"""

import re
from collections import OrderedDict

import torch
import torchvision
from torch import Tensor, nn
from torch.nn import functional

from locodet.backbones.architecture import TORCHVISION_SHUFFLENETS, Architecture
from locodet.backbones.resnet import LAYOUTS
from locodet.common.errors import RunError
from locodet.convert.encoders import BY_INDEX, DETECTRON2, Encoder
from locodet.convert.mapping import COUNTER
from pretrain import Recipe
from pretrain.encoder import build_backbone

_TOLERANCE = 1e-4  # of a stage's largest output
_STAGES = ("layer1", "layer2", "layer3", "layer4")
# The modules whose outputs the detector reads.
_TAPS = {
    "resnet": _STAGES,
    "shufflenet": (*_STAGES[:3], "conv5"),
    "shufflenet_v2": ("maxpool", "stage2", "stage3", "conv5"),
    "presnet": ("layer1", "layer3", "layer4", "layer6"),
}


@torch.no_grad()
def largest_difference(
    architecture: Architecture, encoder: Encoder, converted: dict[str, Tensor]
) -> float:
    """Run one image through the source network and mmdet's, and compare every level's output."""
    backbone = architecture.build_in_mmdet()
    backbone.load_state_dict(dict(converted))
    backbone.eval()
    probe = small = torch.randn(1, 3, 96, 128, generator=torch.Generator().manual_seed(0))
    if architecture.stem == "cifar":  # the detector shows it the image at a quarter of the size
        small = probe[..., :24, :32]
        probe = functional.interpolate(small, scale_factor=4)
    pairs = zip(_source_outputs(architecture, encoder, small), backbone(probe), strict=True)
    largest = 0.0
    for level, (expected, found) in enumerate(pairs):
        stride = 4 * 2**level
        if architecture.family == "presnet":
            expected = functional.interpolate(
                expected, (96 // stride, 128 // stride), mode="bilinear"
            )
        difference = (expected - found).abs().max().item()
        if not difference <= _TOLERANCE * expected.abs().max().item():  # NaN fails too
            raise RunError(
                f"Verification failed: the outputs at stride {stride} differ by {difference:.3g} "
                "after conversion. Nothing was written."
            )
        largest = max(largest, difference)
    return largest


def _source_outputs(architecture: Architecture, encoder: Encoder, image: Tensor) -> list[Tensor]:
    parts = _source_parts(architecture)
    network = nn.Sequential(*parts.values()) if encoder.naming is BY_INDEX else nn.Sequential(parts)
    for key, tensor in network.state_dict().items():
        if not key.endswith(COUNTER):
            tensor.copy_(encoder.weights[_detectron2(key) if encoder.naming is DETECTRON2 else key])
    outputs = {}
    for name, part in parts.items():
        outputs[name] = image = part.eval()(image)
    return [outputs[name] for name in _TAPS[architecture.family]]


def _source_parts(arch: Architecture) -> OrderedDict[str, nn.Module]:
    """torchvision's network where it has one, else the pretrainer's, in order of execution."""
    if arch.family == "shufflenet_v2":
        name = f"shufflenet_v2_{TORCHVISION_SHUFFLENETS[arch.width]}"
        return OrderedDict(list(torchvision.models.get_model(name).named_children())[:-1])
    if (arch.family, arch.width, arch.stem) == ("resnet", 64, "imagenet"):
        network = torchvision.models.ResNet(
            *LAYOUTS[arch.depth], groups=arch.groups, width_per_group=arch.width_per_group
        )
        parts = list(network.named_children())[:-2]
    else:
        recipe = Recipe(arch=arch.family, depth=arch.depth, width=arch.width, stem=arch.stem)
        network = build_backbone(recipe)
        parts = list(network.named_children())
        parts.insert(2, ("relu", nn.ReLU()))
    if arch.stride_on == "1x1":
        for stage in _STAGES[1:]:
            block = network.get_submodule(f"{stage}.0")
            block.conv1.stride, block.conv2.stride = (2, 2), (1, 1)
    return OrderedDict(parts)


def _detectron2(key: str) -> str:
    """Detectron2 keeps each norm layer inside the convolution that it follows."""
    *place, module, tensor = key.replace("downsample.", "downsample").split(".")
    scope = f"res{int(place[0][-1]) + 1}.{place[1]}" if place else "stem"
    shortcuts = {"downsample0": "shortcut", "downsample1": "shortcut.norm"}
    module = shortcuts.get(module) or re.sub(r"bn(\d)", r"conv\1.norm", module)
    return f"{scope}.{module}.{tensor}"
