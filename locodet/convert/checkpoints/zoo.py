"""``torchvision://NAME``: supervised ImageNet weights, from torch's cache or downloaded into it."""

from pathlib import Path

import torch
import torchvision

from locodet.common.backbone_request import TORCHVISION
from locodet.common.errors import UserError, suggest
from locodet.common.files import sha256_of


def _url(name: str) -> str:
    names = torchvision.models.list_models(
        torchvision.models, include=["resne*", "wide_resnet*", "shufflenet_v2*"]
    )
    if name not in names:
        raise UserError(f"There is no {TORCHVISION}{name}. {suggest(name, names)}")
    # The default, V2, has a modern recipe and is not the baseline that the literature reports.
    return torchvision.models.get_weight(
        f"{torchvision.models.get_model_weights(name).__name__}.IMAGENET1K_V1"
    ).url


def cached_path(name: str) -> Path:
    return Path(torch.hub.get_dir(), "checkpoints", _url(name).rpartition("/")[2])


def fetch(name: str) -> tuple[Path, list[str]]:
    """The file, and a warning if it is not the published one."""
    url, path = _url(name), cached_path(name)
    start_of_hash = path.stem.rpartition("-")[2]
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            torch.hub.download_url_to_file(url, str(path), hash_prefix=start_of_hash)
        except (OSError, RuntimeError) as error:
            raise UserError(
                f"Cannot download {url} ({error}). Fetch it elsewhere, and save it as {path}."
            ) from error
    genuine = sha256_of(path).startswith(start_of_hash)
    return path, [] if genuine else [f"the cached {path.name} is not the published file"]
