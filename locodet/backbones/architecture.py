"""The contract between a backbone and the rest of locodet. docs/architecture.md has an example."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from locodet.backbones.cutting import ChainedNetwork, CutNetwork, blocks_in
from locodet.common.errors import RunError, UserError

# ``frozen_stages`` is as in mmdet's ResNet: -1 freezes nothing, 0 the stem, and k all that leads
# to the first k maps. This value freezes the whole network, however many maps it has.
ALL_FROZEN = 4
FPN_STRIDES = (4, 8, 16, 32)
VIT_STRIDE = 16  # of the one map from which a simple feature pyramid makes those


@dataclass(frozen=True)
class Architecture(ABC):
    """One network of a family, without its weights.

    A family is a frozen dataclass that inherits from this one. Its fields are plain data, which a
    backbone file stores as ``meta["arch"]``. It must define ``family``, ``label``, ``channels``
    and ``build``; the rest is optional. The input's normalisation and the origin belong to the
    weights, so ``BackboneFile`` has those.
    """

    family: ClassVar[str]  # its name in backbone files
    # Which of the fast paths "fold_norms" and "channels_last" leave its features unchanged.
    fast_paths: ClassVar[tuple[str, ...]] = ()
    tunable: ClassVar[bool] = True  # whether a protocol may train any of it
    # Whether a detector must run it on each image without the batch's padding, as attention needs.
    encodes_alone: ClassVar[bool] = False
    # For `loco convert`: a key that only this family's weights have, and the modules to drop.
    signature: ClassVar[str | None] = None
    heads: ClassVar[tuple[str, ...]] = ()

    @property
    @abstractmethod
    def label(self) -> str:
        """The network's name in tables. Networks that differ need labels that differ."""

    @property
    @abstractmethod
    def channels(self) -> tuple[int, ...]:
        """The number of channels in each map, finest first."""

    @abstractmethod
    def build(self) -> nn.Module:
        """Build the network, with the backbone file's keys and new weights.

        It maps normalised (N, 3, H, W) images to a sequence of (N, C, H, W) maps, finest first.
        """

    @property
    def strides(self) -> tuple[int, ...]:
        """The side of one cell of each map, in pixels of the image."""
        return FPN_STRIDES

    @property
    def pad_multiple(self) -> int:
        """The image's height and width must be multiples of this."""
        return 1

    @property
    def stages(self) -> tuple[tuple[str, ...], ...]:
        """The names of the modules in the stem, then of those that lead to each map.

        Without these, the network can be frozen whole or tuned whole, but not in part.
        """
        return ()

    @classmethod
    def from_label(cls, label: str) -> "Architecture | None":
        """The network that ``--backbone random:LABEL`` names, if it is of this family."""
        return None

    @classmethod
    def from_weights(cls, weights: Mapping[str, Tensor]) -> "Architecture | None":
        """The network that these tensors fit, judged by a few shapes, if it is of this family."""
        return None

    @property
    def unproved_fields(self) -> tuple[str, ...]:
        """The fields that change the features but not the shapes, so that a converter guesses."""
        return ()

    def build_untrained(self) -> nn.Module:
        """Build a network whose weights serve as the random baseline."""
        return self.build()

    def build_reference(self) -> nn.Module:
        """Build the network as its authors do, under their keys, to verify a conversion against."""
        return self.build()

    def mmdet_options(self) -> dict[str, Any] | None:
        """The config of a dedicated mmdet backbone. With None, mmdet runs what ``build`` gives."""
        return None

    def at_layer(self, layer: int) -> "Architecture":
        """The same network, with its features taken from another layer."""
        raise UserError(f"A {self.label} always gives the same maps, so it takes no layer.")

    def at_layers(self, layers: list[int]) -> "Architecture":
        """The same network, with a map from each of several layers, in rising order."""
        raise UserError(f"A {self.label} cannot be read at several layers.")

    @property
    def evenly_spaced_layers(self) -> list[int]:
        """Where the protocols of ``loco rank`` read it, if it has no maps of several strides."""
        return []

    def cut(self, network: nn.Module, image_size: int, vit_stages: int) -> CutNetwork:
        """Cut ``build``'s network into stages of blocks, for ``loco pretrain --init``.

        A family with ``stages`` need not define this. A plain ViT has no stages of its own, and
        gets ``vit_stages``. Raises a ``UserError`` with the reason if it cannot be cut.
        """
        if not self.stages:
            raise UserError("it states no stages")
        stages = [blocks_in(network, modules) for modules in self.stages[1:]]
        return ChainedNetwork(network, stages, image_size)

    # What follows is derived from the above.

    def as_meta(self) -> dict[str, Any]:
        """The family, and each field that differs from its default."""
        meta = {"family": self.family}
        for field in fields(self):
            value = getattr(self, field.name)
            if value != field.default:
                meta[field.name] = value
        return meta

    def count_parameters(self) -> int:
        return sum(weight.numel() for weight in self.skeleton().parameters())

    def skeleton(self) -> nn.Module:
        """Build the network for its names and shapes alone, without values where that works."""
        with torch.random.fork_rng(devices=[]):
            try:
                with torch.device("meta"):
                    return self.build()
            except RuntimeError:  # its constructor reads a tensor's values
                return self.build()

    def check_freezing(self, frozen_stages: int) -> None:
        """Raise unless the network can be trained with this ``frozen_stages``."""
        if frozen_stages >= ALL_FROZEN:
            return
        if not self.tunable:
            raise UserError(
                f"A {self.label} can only be evaluated wholly frozen, and this run would tune it "
                f"(frozen_stages={frozen_stages}). Use a frozen protocol."
            )
        if frozen_stages >= 0 and not self.stages:
            raise UserError(
                f"A {self.label} states no stages, so it cannot be frozen in part "
                f"(frozen_stages={frozen_stages}). Use a frozen protocol, or loco_rank_*_finetune."
            )

    def is_frozen(self, name: str, frozen_stages: int) -> bool:
        """Whether ``frozen_stages`` covers the tensor or module with this dotted name."""
        if frozen_stages < 0:
            return False
        if frozen_stages >= ALL_FROZEN:
            return True
        self.check_freezing(frozen_stages)
        modules = [module for stage in self.stages[: frozen_stages + 1] for module in stage]
        return any(name == module or name.startswith(f"{module}.") for module in modules)

    def check_maps(self, images: Tensor, maps: tuple[Tensor, ...]) -> None:
        """Raise unless the maps have the stated channels and strides.

        With another stride, a detector would look for objects in the wrong place, and only score
        too low. A side may be rounded either way.
        """
        height, width = images.shape[2:]
        fits = len(maps) == len(self.channels) == len(self.strides) and all(
            level.ndim == 4
            and level.shape[1] == channels
            and abs(level.shape[2] - height / stride) < 1
            and abs(level.shape[3] - width / stride) < 1
            for level, channels, stride in zip(maps, self.channels, self.strides, strict=True)
        )
        if not fits:
            raise RunError(
                f"{self.label} states the channels {self.channels} at the strides {self.strides}, "
                f"but for an input of {height}x{width} its maps have the shapes "
                f"{[tuple(level.shape[1:]) for level in maps]}."
            )
