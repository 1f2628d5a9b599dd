"""The encoders that probes take: our own checkpoints, and any other backbone."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import update_bn

from locodet.backbones.file import untrained_backbone
from locodet.backbones.frozen import FrozenBackbone
from locodet.backbones.staged import switch_on_residuals
from locodet.common.backbone_meta import BackboneMeta
from locodet.common.backbone_request import BackboneRequest
from locodet.common.errors import UserError
from locodet.common.files import sha256_of
from locodet.common.plain_data import as_plain
from locodet.common.pretrainer import PRETRAINING_FORMAT
from locodet.common.processes.devices import select_device
from locodet.common.processes.memory import usable_cores
from locodet.common.tensor_files import load_tensors

IMAGE_SIZE = 224  # for a backbone that does not say at which size it was trained


@dataclass(frozen=True, kw_only=True)
class FrozenEncoder:
    network: nn.Module  # from its input to maps
    prepare: Callable[[Tensor], Tensor]  # from RGB images in [0, 1] to that input
    device: torch.device
    dimension: int
    last_maps: int = 1  # that are read; more for a ViT with several layers
    method: str
    arch: str
    epochs: int | None
    is_untrained: bool
    is_unfinished: bool
    image_size: int
    takes_whole_images: bool = False  # and not their central crop
    workers: int  # loader processes, unless the user sets them
    warnings: list[str] = field(default_factory=list)
    provenance: dict[str, object] = field(default_factory=dict)  # for the file of `loco probe`

    @property
    def parameters(self) -> int:
        return sum(weight.numel() for weight in self.network.parameters())

    def estimate_norm_statistics(self, batches: Iterable[Tensor]) -> None:
        """Set an untrained network's BN statistics, so that its features keep a usable size."""
        update_bn((self.prepare(images.to(self.device)) for images in batches), self.network)

    def __call__(self, images: Tensor) -> Tensor:
        """(N, dimension): the last maps, averaged over positions."""
        maps = self.network(self.prepare(images.to(self.device)))[-self.last_maps :]
        return torch.cat([level.mean((2, 3)) for level in maps], dim=1)


def open_encoder(request: BackboneRequest, untrained: bool = False) -> FrozenEncoder:
    """The encoder that is asked for or, if ``untrained``, the same network with random weights."""
    path = Path(str(request.source)).expanduser()
    if request.arch is None and request.layer is None and _is_our_checkpoint(path):
        return _of_checkpoint(path, untrained)
    from locodet.convert.any_backbone import open_backbone  # imports mmdet, which ours do not need

    opened = open_backbone(request)
    backbone, sha256 = opened.backbone, opened.sha256
    if untrained:
        backbone = untrained_backbone(backbone.architecture, 0, backbone.meta.normalisation)
        sha256 = backbone.sha256()
    encoder = encoder_of(FrozenBackbone(backbone).to(select_device()), backbone.meta, IMAGE_SIZE)
    described = {"sha256": sha256, "image_size": IMAGE_SIZE, **as_plain(backbone.meta)}
    described = {**backbone.added_meta, **described}
    return replace(encoder, provenance={"backbone": described})


def encoder_of(module: FrozenBackbone, meta: BackboneMeta, image_size: int | None) -> FrozenEncoder:
    """Wrap a backbone. With no ``image_size``, it sees images as it did in ``meta.pretraining``."""
    recipe = meta.pretraining.recipe if meta.pretraining and image_size is None else {}
    last_maps = module.strides.count(module.strides[-1])
    return FrozenEncoder(
        network=module.network,
        prepare=module.prepare,
        device=module.mean.device,
        dimension=sum(module.channels[-last_maps:]),
        last_maps=last_maps,
        method=meta.method,
        arch=module.architecture.label,
        epochs=meta.epochs,
        is_untrained=meta.is_random,
        is_unfinished=bool(meta.pretraining and meta.pretraining.stopped_at),
        image_size=image_size or recipe["image_size"],
        takes_whole_images=recipe.get("stem") == "cifar",
        workers=usual_workers(),
        warnings=meta.warnings or [],
    )


def usual_workers() -> int:
    return min(8, usable_cores() // 2)


def _is_our_checkpoint(path: Path) -> bool:
    try:
        content = load_tensors(path)
    except UserError:  # the converter reads more kinds of file, or says what is wrong
        return False
    # One from --init is probed as its source is.
    return content.get("format") == PRETRAINING_FORMAT and "started_from" not in content


def _of_checkpoint(path: Path, untrained: bool) -> FrozenEncoder:
    """A checkpoint of ours is probed at the size of its views, and pools over its seeds."""
    # Not at the top: a user's own pretrain.py must not break `loco rank`.
    from pretrain.checkpoint import Checkpoint
    from pretrain.recipe import Recipe, architecture_of, as_stored, method_label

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
