"""A plan's backbones: converted once, and kept in the sweep's folder."""

from pathlib import Path
from typing import NamedTuple

from locodet.common.backbone_request import (
    HUB,
    TORCHVISION,
    BackboneRequest,
    is_remote,
    random_label,
)
from locodet.common.errors import UserError
from locodet.common.files import sha256_of
from locodet.common.json_files import digest
from locodet.common.progress import say
from locodet.convert.any_backbone import OpenedBackbone, open_backbone, open_backbone_file
from locodet.convert.checkpoints import zoo
from locodet.convert.conversion import converted
from locodet.convert.hub.model_folder import is_fetched, open_model_folder
from locodet.sweep.plan import BackboneEntry, Plan

BACKBONES = "backbones"


class Staged(NamedTuple):
    request: BackboneRequest  # as the runs will make it, once they start
    opened: OpenedBackbone | None  # None for a random one, which each run draws for itself


def stage_backbone(entry: BackboneEntry, plan: Plan, staging: Path) -> Staged:
    """Open a source. Convert it into ``staging``, unless the sweep has it or runs can take it."""
    source, options = entry.source, entry.conversion
    if random_label(source) is not None:
        if options:
            raise UserError(f"A random backbone takes no {next(iter(options))}.")
        return Staged(entry.request, None)
    path = Path(source).expanduser().absolute()
    own = None if options else open_backbone_file(path)
    if own and entry.layer is None:
        return Staged(BackboneRequest(str(path)), own)
    kept = _kept_file(entry, plan)
    file = kept if kept.exists() else staging / kept.name
    if not kept.exists():
        if own:
            backbone = own.backbone.at_layer(entry.layer)
        else:
            options.pop("arch", None)
            conversion = converted(entry.request, **options)
            say(f"Converting {source}\n{conversion.report}")
            backbone = conversion.backbone
        file.write_bytes(backbone.to_bytes())
    return Staged(BackboneRequest(str(kept)), open_backbone(BackboneRequest(str(file))))


def unfetched_sources(plan: Plan) -> list[str]:
    """The sources that the sweep would have to download. This asks no server."""
    sources = []
    for entry in plan.backbones:
        label = random_label(entry.source)
        if label is not None:
            at_hand = not label.startswith(HUB) or is_fetched(label, weights=False)
        elif not is_remote(entry.source) or _kept_file(entry, plan).exists():
            at_hand = True
        elif entry.source.startswith(HUB):
            at_hand = is_fetched(entry.source, weights=True)
        else:
            at_hand = zoo.cached_path(entry.source.removeprefix(TORCHVISION)).exists()
        if not at_hand and entry.source not in sources:
            sources.append(entry.source)
    return sources


def _kept_file(entry: BackboneEntry, plan: Plan) -> Path:
    """The converted file, named by its inputs so that a changed source never replaces one in use.

    A repository is known by its name, so a sweep keeps to the commit that it first fetched.
    """
    identity = entry.source if is_remote(entry.source) else _local_identity(entry.source)
    inputs: list[object] = [identity, entry.conversion]
    if entry.layer is not None:
        inputs.append(entry.layer)
    return Path(str(plan.out)).absolute() / BACKBONES / f"{entry.folder}-{digest(inputs)[:12]}.pth"


def _local_identity(source: str) -> str:
    path = Path(source).expanduser().absolute()
    if path.is_dir():
        folder = open_model_folder(str(path))
        hashes = [sha256_of(file) for file in folder.weight_files()]
        return digest([folder.name, folder.config(), folder.normalisation(), hashes])
    if not path.is_file():
        raise UserError(f"{path} is not a file.")
    return f"{path.name} {sha256_of(path)}"
