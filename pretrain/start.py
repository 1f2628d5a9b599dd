"""Starting from a trained backbone, and finding it again when the run resumes."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from locodet.backbones.file import BackboneFile
from locodet.common.backbone_request import BackboneRequest
from locodet.common.errors import UserError
from pretrain.checkpoint import Checkpoint, StartedFrom
from pretrain.learner import build_encoder
from pretrain.recipe import Recipe


@dataclass(frozen=True)
class Start:
    """The backbone that ``--init`` names. It is opened only if need be, as that may take a hub."""

    request: BackboneRequest
    open: Callable[[], BackboneFile]
    next_step: str  # to say when the run is finished


def open_start(start: Start, recipe: Recipe, checkpoint: Path) -> tuple[BackboneFile, StartedFrom]:
    """The network to train, and what a checkpoint says of it. A resumed run has its own copy."""
    saved = Checkpoint.read(checkpoint) if checkpoint.exists() else None
    if saved and saved.started_from and saved.started_from.request == start.request:
        return BackboneFile(saved.encoder, saved.started_from.meta), saved.started_from
    backbone = start.open()
    started_from = StartedFrom(start.request, backbone.meta, backbone.network_sha256())
    if saved is None:
        build_encoder(recipe, backbone)  # any refusal comes now, since listing the images is slow
    elif not saved.started_from or saved.started_from.sha256 != started_from.sha256:
        before = saved.started_from.request.source if saved.started_from else "random weights"
        raise UserError(
            f"{checkpoint} is from another run: it started from {before}. Choose another --out."
        )
    return backbone, started_from
