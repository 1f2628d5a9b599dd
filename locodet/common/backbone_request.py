"""The ways to ask for a backbone, and short names for folders."""

import os
from dataclasses import dataclass
from pathlib import Path

from locodet.common.files import StrPath

HUB = "hf://"
TORCHVISION = "torchvision://"
TIMM = "timm:"
RANDOM = "random"


@dataclass(frozen=True)
class BackboneRequest:
    """Which backbone to use: what ``--backbone``, ``--arch`` and ``--layer`` say."""

    source: str | None = None  # None leaves the choice to the protocol
    arch: str | None = None  # the network of bare weights, as "timm:NAME"
    layer: int | None = None  # a ViT's block, from 1

    @classmethod
    def of(
        cls, source: StrPath | None, arch: str | None = None, layer: int | None = None
    ) -> "BackboneRequest":
        """From a public function's arguments. A ``Path`` means a file, even one named random."""
        if source is None or isinstance(source, str):
            return cls(source, arch, layer)
        text = os.fspath(source)
        return cls(text if random_label(text) is None else f"./{text}", arch, layer)


def random_label(source: object) -> str | None:
    """ARCH of the text ``random:ARCH``, "" for ``random``, and None for any other source."""
    if not isinstance(source, str):
        return None
    scheme, _, label = source.partition(":")
    return label if scheme == RANDOM else None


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
