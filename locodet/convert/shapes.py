"""Reading an architecture from the shapes of its tensors, and naming those that are refused."""

import re
from collections import Counter
from collections.abc import Iterable

from torch import Tensor

from locodet.backbones.architecture import TORCHVISION_SHUFFLENETS, Architecture
from locodet.backbones.resnet import LAYOUTS
from locodet.backbones.staged import scaled
from locodet.common.errors import UserError

SUPPORTED = "ResNet, wide ResNet, ResNeXt, ShuffleNet v2 and PResNet"
_LOOKALIKES = {
    r"^(haiku|dill|jax|byol)\b": (
        "official BYOL or another Haiku model, whose asymmetric padding has no exact counterpart"
    ),
    r"relative_position_bias_table": "a Swin Transformer",
    r"cls_token|class_token|pos_embed|patch_embed|attn\.qkv|self_attention": (
        "a Vision Transformer (ViT)"
    ),
    r"dwconv|conv_dw\.|layer_scale": "a ConvNeXt, EfficientNet or MobileNet",
    r"denseblock": "a DenseNet",
    r"trunk_output\.block|\bs1\.b1\.": "a RegNet",
    r"attnpool": "CLIP's modified ResNet",
    r"res\d_\d+_branch": "a Caffe2 ResNet, whose BN statistics are folded away",
    r"\.se(_module)?\.": "a network with squeeze-and-excitation",
    r"\.conv2\.bn0\.": "a ResNeSt",
    r"\.convs\.0\.": "a Res2Net",
    r"(^|\.)(conv1|stem)\.3\.weight": "a ResNet with a deep stem, such as resnet50d",
    r"\.gn\d\.": "a network with GroupNorm",
    r"(^|\.)features\.\d+\.": "a VGG, EfficientNet, MobileNet or another network of `features`",
}


def looks_like(names: Iterable[str]) -> str:
    """A sentence about a network with these keys or pickled classes, or nothing."""
    text = "\n".join(names)
    for pattern, description in _LOOKALIKES.items():
        if re.search(pattern, text, re.MULTILINE):
            return f"It looks like {description}. "
    return ""


def read_architecture(weights: dict[str, Tensor]) -> Architecture:
    """From a few tensors, under mmdet's keys. The converter then checks every other shape."""

    def shape(key: str) -> tuple[int, ...]:
        if key not in weights or weights[key].ndim != 4 or not weights[key].numel():
            raise UserError(f"the convolution {key} is missing")
        return tuple(weights[key].shape)

    width, colours, kernel, _ = shape("conv1.weight")
    if colours != 3:
        raise UserError(f"its input has {colours} channels, not 3")
    blocks = {match.groups() for key in weights if (match := re.match(r"layer(\d)\.(\d+)\.", key))}
    by_layer = Counter(int(layer) for layer, _ in blocks)
    counts = tuple(by_layer[layer] for layer in range(1, max([4, *by_layer]) + 1))
    stem = "cifar" if kernel == 3 else "imagenet"

    if any(".branch2." in key for key in weights):
        if counts == (3, 4, 6, 3):
            return Architecture("shufflenet", 50, width)
        first = 2 * shape("layer2.0.branch2.0.weight")[0]
        if counts == (0, 4, 8, 4) and first in TORCHVISION_SHUFFLENETS:
            return Architecture("shufflenet_v2", 16, first)
    elif counts == (3,) * 6:
        width = max(1, shape("layer6.1.conv1.weight")[0] // scaled(1024, 1))
        return Architecture("presnet", 50, width, stem)
    else:
        expansion = 4 if any(".conv3." in key for key in weights) else 1
        for depth, (block_type, layout) in LAYOUTS.items():
            if (block_type.expansion, layout) == (expansion, counts):
                inner, per_group, *_ = shape("layer1.0.conv2.weight")
                if (inner, per_group) == (width, width):
                    return Architecture("resnet", depth, width, stem)
                standard = (expansion, width, stem) == (4, 64, "imagenet")
                if not standard or inner % per_group or inner == per_group != 128:
                    raise UserError(f"its first block is {inner} wide after a stem of {width}")
                return Architecture("resnet", depth, width, stem, inner // per_group, per_group)
    raise UserError(
        f"its stages have {counts} blocks, so a layer is missing or it is another network"
    )
