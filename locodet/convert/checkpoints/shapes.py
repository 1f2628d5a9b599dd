"""Reading an architecture from the shapes of its tensors, and naming those that are refused."""

import re
from collections.abc import Iterable
from pathlib import Path

from torch import Tensor

from locodet.backbones.architecture import Architecture
from locodet.backbones.families import all_families
from locodet.backbones.four_maps import count_blocks
from locodet.common.errors import UserError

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
    r"\.se(_module)?\.": "a network with squeeze-and-excitation",
    r"\.conv2\.bn0\.": "a ResNeSt",
    r"\.convs\.0\.": "a Res2Net",
    r"(^|\.)(conv1|stem)\.3\.weight": "a ResNet with a deep stem, such as resnet50d",
    r"\.gn\d\.|_gn_s$": "a network with GroupNorm",
    r"res\d_\d+_branch": "a Caffe2 network",
    r"(^|\.)features\.\d+\.": "a VGG, EfficientNet, MobileNet or another network of `features`",
}


def looks_like(names: Iterable[str]) -> str:
    """A sentence about a network with these keys or pickled classes, or nothing."""
    text = "\n".join(names)
    for pattern, description in _LOOKALIKES.items():
        if re.search(pattern, text, re.MULTILINE):
            return f"It looks like {description}. "
    return ""


def what_is_supported(path: Path) -> str:
    """A sentence or two on how else a file that is not recognised may be converted."""
    if (path.parent / "config.json").is_file():
        return f"A config.json lies beside it, so name the folder {path.parent} instead."
    return (
        "ResNet, wide ResNet, ResNeXt, ShuffleNet v2 and PResNet are recognised by their keys. "
        "For another network of timm's, pass --arch timm:NAME."
    )


def read_architecture(weights: dict[str, Tensor]) -> Architecture:
    """Ask the families which network these tensors fit. The converter then checks every shape."""
    families = list(all_families().values())
    signed = [family for family in families if family.signature in weights]
    for family in signed or [family for family in families if family.signature is None]:
        try:
            architecture = family.from_weights(weights)
        except KeyError as error:
            raise UserError(f"the tensor {error} is missing") from error
        if architecture:
            return architecture
    if signed:
        raise UserError(f"it has the keys of a {signed[0].family}, but not its shapes")
    raise UserError(
        f"its stages have {count_blocks(weights)} blocks, so a layer is missing or it is another "
        "network"
    )
