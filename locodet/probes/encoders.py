"""The encoders that probes take: our own checkpoints, and any other backbone."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import update_bn

from locodet.backbones.frozen import FrozenBackbone
from locodet.backbones.staged import switch_on_residuals
from locodet.backbones.untrained import untrained_backbone
from locodet.common.backbone_request import BackboneRequest
from locodet.common.errors import UserError
from locodet.common.files import StrPath, sha256_of
from locodet.common.plain_data import as_plain
from locodet.common.pretrainer import PRETRAINING_FORMAT
from locodet.common.processes.devices import select_device
from locodet.common.tensor_files import load_tensors
from pretrain.checkpoint import Checkpoint
from pretrain.recipe import Recipe, architecture_of, as_stored, method_label

_IMAGE_SIZE = 224  # for a backbone that does not say at which size it was trained


@dataclass(frozen=True, kw_only=True)
class FrozenEncoder:
    network: nn.Module  # from its input to maps
    prepare: Callable[[Tensor], Tensor]  # from RGB images in [0, 1] to that input
    device: torch.device
    dimension: int
    method: str
    arch: str
    epochs: int | None
    is_untrained: bool
    is_unfinished: bool
    image_size: int
    takes_whole_images: bool = False  # and not their central crop
    workers: int  # loader processes, unless the user sets them
    provenance: dict[str, Any]  # for the record

    @property
    def parameters(self) -> int:
        return sum(weight.numel() for weight in self.network.parameters())

    def estimate_norm_statistics(self, batches: Iterable[Tensor]) -> None:
        """Set an untrained network's BN statistics, so that its features keep a usable size."""
        update_bn((self.prepare(images.to(self.device)) for images in batches), self.network)

    def __call__(self, images: Tensor) -> Tensor:
        """(N, dimension): the last map, averaged over positions."""
        return self.network(self.prepare(images.to(self.device)))[-1].mean((2, 3))


def open_encoder(
    source: StrPath, untrained: bool = False, arch: str | None = None, layer: int | None = None
) -> FrozenEncoder:
    """The encoder in ``source`` or, if ``untrained``, the same network with random weights."""
    path = Path(source).expanduser()
    if arch is None and layer is None and _is_our_checkpoint(path):
        return _of_checkpoint(path, untrained)
    return _of_backbone(source, untrained, arch, layer)


def _is_our_checkpoint(path: Path) -> bool:
    try:
        return load_tensors(path).get("format") == PRETRAINING_FORMAT
    except UserError:  # the converter reads more kinds of file, or says what is wrong
        return False


def _of_checkpoint(path: Path, untrained: bool) -> FrozenEncoder:
    """A checkpoint of ours is probed at the size of its views, and pools over its seeds."""
    saved = Checkpoint.read(path)
    checkpoint_hash = sha256_of(path)  # now: a run in progress will replace the file
    recipe = Recipe(**saved.recipe)
    torch.manual_seed(recipe.seed)
    network = architecture_of(recipe).build_encoder()
    if untrained:
        switch_on_residuals(network)
    else:
        saved.warn_if_unfinished(path)
        network.load_state_dict(saved.encoder)
    return FrozenEncoder(
        network=network.to(select_device()).eval().requires_grad_(False),
        prepare=lambda images: images,
        device=select_device(),
        dimension=network.channels[-1],
        method="random" if untrained else method_label(recipe),
        arch=architecture_of(recipe).label,
        epochs=0 if untrained else saved.epoch,
        is_untrained=untrained,
        is_unfinished=not untrained and saved.epoch < recipe.epochs,
        image_size=recipe.image_size,
        takes_whole_images=recipe.stem == "cifar",
        workers=recipe.workers,
        provenance={
            "recipe": as_stored(recipe),
            "pretraining_data": saved.data,
            "checkpoint_sha256": checkpoint_hash,
        },
    )


def _of_backbone(
    source: StrPath, untrained: bool, arch: str | None, layer: int | None
) -> FrozenEncoder:
    from locodet.convert.any_backbone import open_backbone  # imports mmdet, which ours do not need

    opened = open_backbone(BackboneRequest.of(source, arch, layer))
    backbone, sha256 = opened.backbone, opened.sha256
    if untrained:
        backbone = untrained_backbone(backbone.architecture, 0, backbone.meta.normalisation)
        sha256 = backbone.sha256()
    module = FrozenBackbone(backbone).to(select_device())
    return FrozenEncoder(
        network=module.network,
        prepare=module.prepare,
        device=select_device(),
        dimension=module.channels[-1],
        method=backbone.meta.method,
        arch=module.architecture.label,
        epochs=backbone.meta.epochs,
        is_untrained=backbone.meta.is_random,
        is_unfinished=bool(backbone.meta.pretraining and backbone.meta.pretraining.stopped_at),
        image_size=_IMAGE_SIZE,
        workers=min(8, (os.cpu_count() or 1) // 2),
        provenance={
            "backbone": {"sha256": sha256, "image_size": _IMAGE_SIZE, **as_plain(backbone.meta)}
        },
    )
