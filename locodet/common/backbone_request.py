"""The ways to ask for a backbone, and short names for folders."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from locodet.common.errors import UserError
from locodet.common.files import StrPath

HUB = "hf://"
TORCHVISION = "torchvision://"
TIMM = "timm:"
RANDOM = "random"

Layer = int | Sequence[int] | str  # a ViT's block from 1, or several, as (3, 6) or "3,6"
_MOST_LAYERS = 4  # as many maps as a detector takes


@dataclass(frozen=True)
class BackboneRequest:
    """Which backbone to use: what ``--backbone``, ``--arch`` and ``--layer`` say."""

    source: str | None = None  # None leaves the choice to the protocol
    arch: str | None = None  # the network of bare weights, as "timm:NAME"
    layer: int | list[int] | None = None  # a ViT's block, or several that are read together

    @classmethod
    def of(
        cls, source: StrPath | None, arch: str | None = None, layer: Layer | None = None
    ) -> "BackboneRequest":
        """From a public function's arguments. A ``Path`` means a file, even one named random."""
        if source is None or isinstance(source, str):
            return cls(source, arch, parse_layer(layer))
        text = os.fspath(source)
        return cls(text if random_label(text) is None else f"./{text}", arch, parse_layer(layer))


def parse_layer(layer: object) -> int | list[int] | None:
    """One block as a number, or several as a rising list."""
    if layer is None or type(layer) is int:
        return layer
    parts = layer.split(",") if isinstance(layer, str) else layer
    if not isinstance(parts, Sequence) or not all(str(part).strip().isdecimal() for part in parts):
        raise UserError(f"A layer is a whole number, or several as in 3,6,9,12, not {layer!r}.")
    layers = sorted({int(part) for part in parts})
    if len(layers) != len(parts) or not 1 <= len(layers) <= _MOST_LAYERS:
        raise UserError(f"Name from 1 to {_MOST_LAYERS} different layers, not {layer!r}.")
    return layers if len(layers) > 1 else layers[0]


def layer_text(layer: int | list[int], between: str = ",") -> str:
    return between.join(map(str, layer)) if isinstance(layer, list) else str(layer)


def random_label(source: object) -> str | None:
    """ARCH of the text ``random:ARCH``, "" for ``random``, and None for any other source."""
    if not isinstance(source, str):
        return None
    scheme, _, label = source.partition(":")
    return label if scheme == RANDOM else None


def is_remote(source: object) -> bool:
    """Whether a source is downloaded. A ``Path`` never is."""
    return isinstance(source, str) and source.startswith((HUB, TORCHVISION))


def as_source_text(source: StrPath) -> str:
    """A source as it can be kept: a file by its absolute path."""
    if is_remote(source) or random_label(source) is not None:
        return str(source)
    return str(Path(source).expanduser().absolute())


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
