"""``loco pretrain --init``: going on from any backbone, and the way to a verdict on that."""

import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from locodet.backbones.file import BackboneFile
from locodet.common.backbone_request import BackboneRequest, Layer, as_source_text, random_label
from locodet.common.files import StrPath, write_atomically
from locodet.common.ownership import set_aside
from locodet.common.pretrainer import require_pretrainer
from locodet.common.progress import say

if TYPE_CHECKING:
    from pretrain import Recipe

_BEFORE = "before.pth"


def adapt_backbone(
    recipe: "Recipe",
    init: StrPath,
    data: StrPath | Sequence[StrPath],
    out: StrPath,
    *,
    arch: str | None = None,
    layer: Layer | None = None,
    tensorboard: bool = False,
    pixel_range: Sequence[float] | None = None,
) -> Path:
    """Do what ``pretrain.train`` does, but from the weights of ``init``, and in its network.

    ``init`` is whatever ``loco train --backbone`` takes, and ``arch`` and ``layer`` are as in
    ``convert``. At the end, this prints the command that ranks before against after.
    """
    require_pretrainer()
    from pretrain.recipe import for_init
    from pretrain.start import Start
    from pretrain.trainer import train_from

    request = BackboneRequest.of(init, arch, layer)
    request = replace(request, source=as_source_text(str(request.source)))
    before = str(request.source)
    if arch is not None or layer is not None or random_label(before) is not None:
        before = str(Path(out, _BEFORE))  # `loco rank` could not name these very weights

    def open_source() -> BackboneFile:
        from locodet.convert.any_backbone import open_backbone, usual_baseline  # imports mmdet

        backbone = open_backbone(request, usual_baseline(recipe.seed)).backbone
        if before != request.source and not Path(out, "last.pth").exists():
            _keep(backbone, Path(before))
        return backbone

    command = shlex.join(["loco", "rank", before, str(Path(out, "last.pth")), "--data-root"])
    next_step = f"To see whether it helped, rank before and after:\n  {command} LABELLED_DATA"
    start = Start(request, open_source, next_step)
    return train_from(start, for_init(recipe), data, out, tensorboard, pixel_range)


def _keep(backbone: BackboneFile, path: Path) -> None:
    content = backbone.to_bytes()
    if path.exists() and path.read_bytes() != content:
        say(f"{path} holds another backbone, so it is kept as {set_aside(path).name}.")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, content)
