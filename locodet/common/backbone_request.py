"""The ways to name a backbone other than by its path, and short names for folders."""

from pathlib import Path

from locodet.common.files import StrPath

HUB = "hf://"
TORCHVISION = "torchvision://"
TIMM = "timm:"


def is_remote(source: object) -> bool:
    """Whether a source is downloaded. A ``Path`` never is."""
    return isinstance(source, str) and source.startswith((HUB, TORCHVISION))


def short_name(source: StrPath) -> str:
    """A name for the folder of a backbone's runs."""
    if isinstance(source, str):
        before, is_on_hub, repository = source.partition(HUB)
        if is_on_hub:  # also after "random:"
            return (before + repository.partition("/")[2]).replace(":", "_").replace("/", "_")
        if source.startswith((TORCHVISION, "random:")):
            return Path(source.replace("://", "_").replace(":", "_")).name
    path = Path(source)
    if path.expanduser().is_dir():
        return path.expanduser().resolve().name
    return path.parent.name if path.stem == "last" and path.parent.name else path.stem
