"""Any architecture as an mmdet backbone. Importing this registers the types that mmdet lacks."""

import locodet.compat  # noqa: F401  (must precede mmdet)

# isort: split
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from mmcv.cnn import build_norm_layer
from mmdet.models import MaskRCNN
from mmdet.models.backbones import resnet as mmdet_resnet
from mmdet.registry import MODELS
from mmengine.model import BaseModule, initialize
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from locodet.backbones.architecture import ALL_FROZEN, Architecture
from locodet.backbones.families import architecture_from_meta
from locodet.backbones.four_maps import shrink_for_cifar_stem
from locodet.backbones.frozen import padded
from locodet.backbones.library import LibraryArchitecture

_RESNET_OPTIONS = ("depth", "base_channels", "style")  # that the bundled configs state
# The options of ``model.backbone`` that follow from the architecture.
ARCHITECTURE_OPTIONS = ("type", *_RESNET_OPTIONS, "stem", "groups", "base_width", "arch")


def backbone_config(architecture: Architecture, stated: Mapping[str, Any]) -> dict[str, Any]:
    """A config's ``model.backbone``, as ``stated`` there but for this architecture."""
    if dedicated := architecture.mmdet_options():
        return {**stated, **dedicated}
    kept = {name: value for name, value in stated.items() if name not in ARCHITECTURE_OPTIONS}
    return {**kept, "type": "LocoBackbone", "arch": architecture.as_meta()}


def build_in_mmdet(architecture: Architecture, **options: Any) -> nn.Module:
    """Build the backbone as a detector would, with options such as ``frozen_stages``."""
    return MODELS.build({**backbone_config(architecture, options), "_scope_": "mmdet"})


@MODELS.register_module()
class LocoBackbone(BaseModule):
    """The network of any family, with the options of mmdet's ResNet.

    ``arch`` is as in a backbone file.
    """

    _is_init: bool

    def __init__(
        self,
        arch: Mapping[str, Any],
        out_indices: Sequence[int] = (0, 1, 2, 3),
        frozen_stages: int = -1,
        norm_cfg: dict[str, str | bool | float] | None = None,
        norm_eval: bool = True,
        init_cfg: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(init_cfg)
        if frozen_stages > ALL_FROZEN or not {*out_indices} <= {0, 1, 2, 3}:
            raise ValueError("frozen_stages is at most 4, and out_indices are from 0 to 3")
        self.out_indices, self.frozen_stages, self.norm_eval = out_indices, frozen_stages, norm_eval
        self.architecture = architecture_from_meta(arch)
        self.image_sizes: list[tuple[int, int]] | None = None  # see ``pass_image_sizes``
        network = self.architecture.build()
        _apply_norm_cfg(network, norm_cfg or dict(type="BN"))
        # Share the network's tables of parts instead of holding it as a child, so that the keys
        # are the backbone file's, with no prefix.
        for table in ("_modules", "_parameters", "_buffers", "_non_persistent_buffers_set"):
            object.__setattr__(self, table, getattr(network, table))
        object.__setattr__(self, "_network", network)
        self._freeze()  # now, since DDP notes which parameters train before train() is called

    def init_weights(self) -> None:
        """Load ``init_cfg``'s file, if any. mmengine would first reinitialise a library's model."""
        if self.init_cfg and not self._is_init:
            initialize(self, self.init_cfg)
        self._is_init = True

    def train(self, mode: bool = True) -> "LocoBackbone":
        super().train(mode)
        self._network.training = mode
        self._freeze()
        if isinstance(self.architecture, LibraryArchitecture):  # each has other rates of dropout
            for module in self._network.modules():
                module.training = False
        if self.norm_eval:
            for module in self.modules():
                if isinstance(module, _BatchNorm):
                    module.eval()
        return self

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        sizes, self.image_sizes = self.image_sizes, None
        maps = self._each_alone(images, sizes) if sizes else self.encode(images)
        return tuple(level for index, level in enumerate(maps) if index in self.out_indices)

    def encode(self, images: Tensor) -> tuple[Tensor, ...]:
        maps = tuple(self._network(images))
        self.architecture.check_maps(images, maps)
        return maps

    def _each_alone(self, images: Tensor, sizes: list[tuple[int, int]]) -> tuple[Tensor, ...]:
        """Encode each image without the batch's padding, where the maps then hold zeros."""
        strides = self.architecture.strides
        multiple = math.lcm(self.architecture.pad_multiple, strides[-1])
        rows_by_size = defaultdict(list)  # images of one size can share a pass
        for row, size in enumerate(sizes):
            rows_by_size[size].append(row)
        maps: list[Tensor] = []
        for (height, width), rows in rows_by_size.items():
            own_maps = self.encode(padded(images[rows, :, :height, :width], multiple))
            for level, (own, stride) in enumerate(zip(own_maps, strides, strict=True)):
                grid = [math.ceil(side / stride) for side in images.shape[2:]]
                if len(rows) == len(images) and list(own.shape[2:]) == grid:
                    maps.append(own)
                    continue
                if level == len(maps):
                    maps.append(own.new_zeros(len(images), own.shape[1], *grid))
                own = own[:, :, : grid[0], : grid[1]]
                maps[level][rows, :, : own.shape[2], : own.shape[3]] = own
        return tuple(maps)

    def _freeze(self) -> None:
        for name, weight in self._network.named_parameters():
            if self.architecture.is_frozen(name, self.frozen_stages):
                weight.requires_grad_(False)
        for name, module in self._network.named_modules():
            if self.architecture.is_frozen(name, self.frozen_stages):
                module.training = False


def pass_image_sizes(detector: nn.Module) -> None:
    """Tell a backbone that encodes images alone their sizes, which mmdet keeps from it."""
    backbone = detector.backbone
    if isinstance(backbone, LocoBackbone) and backbone.architecture.encodes_alone:
        detector.register_forward_pre_hook(_note_image_sizes, with_kwargs=True)


@MODELS.register_module(name="MaskRCNN", force=True)
class SizeAwareMaskRCNN(MaskRCNN):
    """mmdet's own with ``pass_image_sizes``, so that mmdet's tools give a ViT what a run does."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        pass_image_sizes(self)


def _note_image_sizes(detector: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> None:
    samples = keywords["data_samples"] if "data_samples" in keywords else args[1]
    detector.backbone.image_sizes = [tuple(sample.img_shape[:2]) for sample in samples]


def _apply_norm_cfg(network: nn.Module, norm_cfg: dict[str, str | bool | float]) -> None:
    """Replace each ordinary BN layer by one of ``norm_cfg``'s kind, with the same values."""
    for parent in list(network.modules()):
        for name, child in list(parent.named_children()):
            # A subclass may do more, as timm's does, which includes the activation.
            if type(child) is nn.BatchNorm2d and child.affine and child.track_running_stats:
                _, norm = build_norm_layer({"eps": child.eps, **norm_cfg}, child.num_features)
                norm.load_state_dict(child.state_dict(), strict=False)
                setattr(parent, name, norm)


class _WithResNetOptions(LocoBackbone):
    """One family under a type of its own, which configs describe as they do mmdet's ResNet."""

    family: str
    usual_depth = 50

    def __init__(
        self,
        depth: int | None = None,
        base_channels: int = 64,
        stem: str = "imagenet",
        style: str = "pytorch",
        **options: Any,
    ) -> None:
        if depth not in (None, self.usual_depth) or style != "pytorch":
            raise ValueError(f"it has depth {self.usual_depth} and style 'pytorch' only")
        arch = {"family": self.family, "depth": self.usual_depth, "width": base_channels}
        if stem != "imagenet":
            arch["stem"] = stem
        super().__init__(arch, **options)


@MODELS.register_module(name="ShuffleNetV2")
class MmdetShuffleNet(_WithResNetOptions):
    family = "shufflenet"


@MODELS.register_module(name="TorchvisionShuffleNetV2")
class MmdetTorchvisionShuffleNet(_WithResNetOptions):
    family, usual_depth = "shufflenet_v2", 16


@MODELS.register_module(name="PResNet")
class MmdetPResNet(_WithResNetOptions):
    family = "presnet"


class _WideBottleneck(mmdet_resnet.Bottleneck):
    expansion = 2


@MODELS.register_module()
class WideResNet(mmdet_resnet.ResNet):
    """mmdet's ResNet with bottlenecks twice as wide inside, and as wide as usual outside."""

    arch_settings = {  # noqa: RUF012
        depth: (_WideBottleneck, mmdet_resnet.ResNet.arch_settings[depth][1])
        for depth in (50, 101, 152)
    }

    def __init__(self, base_channels: int = 64, **options: Any) -> None:
        super().__init__(base_channels=2 * base_channels, stem_channels=base_channels, **options)


@MODELS.register_module()
class CifarResNet(mmdet_resnet.ResNet):
    """mmdet's ResNet with a 3x3 stem that has no stride and no pooling."""

    def _make_stem_layer(self, in_channels: int, stem_channels: int) -> None:
        super()._make_stem_layer(in_channels, stem_channels)
        self.conv1 = nn.Conv2d(in_channels, stem_channels, kernel_size=3, padding=1, bias=False)
        self.maxpool = nn.Identity()

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        return super().forward(shrink_for_cifar_stem(images))
