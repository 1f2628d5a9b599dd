"""The backbone file, and its digest of the network's features. See docs/file-formats.md.

A file holds weights, but a library may hold the network. If an upgrade changes what that computes,
the weights still load, and only the digest, a few numbers from a fixed image, shows it.
"""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from importlib import metadata
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from locodet.backbones.architecture import Architecture
from locodet.backbones.families import architecture_from_meta
from locodet.backbones.library import LibraryArchitecture
from locodet.common.backbone_meta import BackboneMeta, FeatureDigest, Pretraining
from locodet.common.backbone_request import RANDOM
from locodet.common.errors import UserError, first_few
from locodet.common.files import check_format_version
from locodet.common.json_files import digest
from locodet.common.plain_data import as_plain, from_plain
from locodet.common.tensor_files import load_tensors, to_bytes

FORMAT = "loco-backbone"
_NEWEST_VERSION = 2  # which only files with a digest of their features have
_PROJECTIONS = 4
_TOLERANCE = 1e-3  # of a map's typical value; processors differ by about 1e-5


@dataclass(frozen=True)
class BackboneFile:
    """A network's weights, with its architecture, the input that it expects, and its origin."""

    state_dict: dict[str, Tensor]
    meta: BackboneMeta
    features: FeatureDigest | None = None  # if a library builds the network
    # With ``meta.pretraining``: the hash that the file would have without it. Fingerprints
    # hold this one, so that a run resumes on a checkpoint that another release converted.
    plain_sha256: str | None = None
    added_meta: dict[str, object] = field(default_factory=dict)  # a user's own keys, only hashed

    @property
    def architecture(self) -> Architecture:
        return architecture_from_meta(self.meta.arch)

    @property
    def is_known_by_its_bytes(self) -> bool:
        return not self.features and self.meta.origin is None

    def to_bytes(self) -> bytes:
        """The file's contents. Fingerprints may cover them, so they must never change."""
        content = {
            "format": FORMAT,
            "format_version": 1,
            "state_dict": self.state_dict,
            "meta": {**as_plain(self.meta), **self.added_meta},
        }
        if self.features:
            content.update(format_version=2, features=as_plain(self.features))
        if self.plain_sha256:
            content.update(plain_sha256=self.plain_sha256, contents_sha256=self._hash_contents())
        return to_bytes(content)

    def sha256(self) -> str:
        """The hash by which runs know this backbone.

        It leaves out the digest of the features, whose last digits depend on the processor, and
        the origin, whose commit changes with the repository's README.
        """
        if self.is_known_by_its_bytes:
            return hashlib.sha256(self.to_bytes()).hexdigest()
        return self._hash_contents()

    def _hash_contents(self) -> str:
        meta = {**as_plain(replace(self.meta, origin=None)), **self.added_meta}
        return _hash_tensors(self.state_dict, meta)

    def network_sha256(self) -> str:
        """A hash that backbones share if they compute the same, whatever their name and source."""
        weights = {
            key: tensor.detach().float()
            for key, tensor in self.state_dict.items()
            if not key.endswith("num_batches_tracked")
        }
        levels = [round(float(value), 3) for value in (*self.meta.mean, *self.meta.std)]
        return _hash_tensors(weights, [self.meta.arch, levels, self.meta.channel_order])

    def with_pretraining(self, pretraining: Pretraining) -> "BackboneFile":
        """Add the account of how ``loco pretrain`` made these weights."""
        meta = replace(self.meta, pretraining=pretraining)
        return replace(self, meta=meta, plain_sha256=self.sha256())

    def build(self) -> nn.Module:
        """Build the network with these weights, and check that it gives the stored features."""
        architecture = self.architecture
        with torch.random.fork_rng(devices=[]):  # loading must not disturb the caller's seed
            network = architecture.build()
        try:
            network.load_state_dict(self.state_dict)
        except RuntimeError as error:
            faults = [line.strip()[:200] for line in str(error).splitlines()[1:]]
            message = f"The weights do not fit a {architecture.label}: {first_few(faults)}"
            if self.features:
                message += f" {_advice(architecture, self.features)}"
            raise UserError(message) from error
        if self.features:
            _check_digest(architecture, network, self.features)
        return network.eval()

    def with_digest(self) -> "BackboneFile":
        """Add the digest of the features, if a library builds the network and it has none."""
        architecture = self.architecture
        if self.features or not isinstance(architecture, LibraryArchitecture):
            return self
        features = FeatureDigest(_library(architecture), _figures(architecture, self.build()))
        if not all(math.isfinite(value) for level in features.maps for value in level):
            raise UserError(f"The features of this {architecture.label} are not finite.")
        return replace(self, features=features)

    def at_layer(self, layer: int | list[int] | None) -> "BackboneFile":
        """This backbone read at some layers, without the weights after them. None keeps it."""
        if layer is None:
            return self
        if isinstance(layer, list):
            architecture = self.architecture.at_layers(layer)
        else:
            architecture = self.architecture.at_layer(layer)
        if architecture == self.architecture:
            return self
        if self.features:
            self.build()  # the new digest must not cover up a mismatch with the old one
        weights = {key: self.state_dict[key] for key in architecture.skeleton().state_dict()}
        meta = replace(self.meta, arch=architecture.as_meta())
        return BackboneFile(weights, meta, added_meta=self.added_meta).with_digest()


def _hash_tensors(tensors: Mapping[str, Tensor], description: object) -> str:
    whole = hashlib.sha256(digest(description).encode())
    for key, tensor in sorted(tensors.items()):
        whole.update(f"{key} {tensor.dtype} {list(tensor.shape)}".encode())
        whole.update(tensor.contiguous().numpy().tobytes())
    return whole.hexdigest()


def backbone_weights(detector: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The backbone's part of a detector's ``state_dict``, under a backbone file's keys."""
    return {
        key.removeprefix("backbone."): tensor.contiguous()
        for key, tensor in detector.items()
        if key.startswith("backbone.")
    }


def read_backbone(path: Path) -> BackboneFile:
    content = load_tensors(path)
    if content.get("format") != FORMAT:
        raise UserError(
            f"{path} is not a backbone file. Make one with `loco convert {path} backbone.pth`."
        )
    return parse_backbone(content, path)


def parse_backbone(content: Mapping[str, Any], path: Path) -> BackboneFile:
    """Check the loaded contents of the backbone file ``path``."""
    check_format_version(content, _NEWEST_VERSION, path)
    try:
        state_dict = from_plain(dict, content.get("state_dict"))
        meta = from_plain(BackboneMeta, content.get("meta"))
    except ValueError as error:
        raise UserError(
            f"{path} is damaged: its state_dict or meta is incomplete ({error})."
        ) from error
    features = None
    if content["format_version"] > 1:
        try:
            features = from_plain(FeatureDigest, content.get("features"))
        except ValueError as error:
            raise UserError(f"{path} is damaged: it has no digest of its features.") from error
    known = as_plain(meta)
    added = {key: value for key, value in content["meta"].items() if key not in known}
    backbone = BackboneFile(state_dict, meta, features, content.get("plain_sha256"), added)
    if backbone.plain_sha256 and _was_edited(backbone, content.get("contents_sha256")):
        return _without_pretraining(backbone)
    return backbone


def _was_edited(backbone: BackboneFile, stored_hash: object) -> bool:
    try:
        return backbone._hash_contents() != stored_hash
    except (TypeError, ValueError, AttributeError, RuntimeError):  # such as another tensor type
        return True


def _without_pretraining(backbone: BackboneFile) -> BackboneFile:
    """Forget an edited file's pretraining, so that it never passes for the original."""
    warning = "the backbone file was edited after its conversion, so its pretraining is not known"
    warnings = [*(backbone.meta.warnings or []), warning]
    meta = replace(backbone.meta, warnings=warnings, pretraining=None)
    return replace(backbone, meta=meta, plain_sha256=None)


def _check_digest(architecture: Architecture, network: nn.Module, stored: FeatureDigest) -> None:
    """Raise unless the network gives the features that it gave when ``stored`` was made."""
    for found, expected in zip(_figures(architecture, network), stored.maps, strict=True):
        allowed = _TOLERANCE * expected[0]
        if not all(abs(a - b) <= allowed for a, b in zip(found, expected, strict=True)):
            raise UserError(
                f"This {architecture.label} no longer gives the features that it was saved with. "
                f"{_advice(architecture, stored)}"
            )


def _library(architecture: Architecture) -> str:
    return f"{architecture.family} {metadata.version(architecture.family)}"


def _advice(architecture: Architecture, stored: FeatureDigest) -> str:
    now = _library(architecture)
    if now == stored.library:
        return "The file is damaged or was edited. Convert its source again."
    return (
        f"It was saved with {stored.library}, and this is {now}. Install that version, or "
        "convert the source again."
    )


@torch.no_grad()
@torch.autocast("cpu", enabled=False)
def _figures(architecture: Architecture, network: nn.Module) -> list[list[float]]:
    """For each map: its root mean square, and its projections on a few fixed directions."""
    height, width = (side + -side % architecture.pad_multiple for side in (96, 128))
    image = _pattern(3 * height * width, 0).view(1, 3, height, width).float()
    figures = []
    for level in network.eval()(image):
        values = level.double().flatten()
        scale = math.sqrt(len(values))
        projections = [values @ _pattern(len(values), k + 1) / scale for k in range(_PROJECTIONS)]
        figures.append([float(value) for value in (values.norm() / scale, *projections)])
    return figures


def _pattern(length: int, variant: int) -> Tensor:
    """Noise of unit variance from integer arithmetic, since generators may change."""
    prime = 1_000_003
    index = torch.arange(length) % prime
    residues = (index * index % prime * (7919 + 104_729 * variant) + index) % prime
    return (residues.double() / prime - 0.5) * math.sqrt(12)


def untrained_backbone(
    architecture: Architecture, seed: int, normalisation: Mapping[str, Any]
) -> BackboneFile:
    """Draw the weights from ``seed``. ``normalisation`` has the input's three keys of ``meta``."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        network = architecture.build_untrained()
    meta = BackboneMeta(
        arch=architecture.as_meta(),
        mean=list(normalisation["mean"]),
        std=list(normalisation["std"]),
        channel_order=normalisation["channel_order"],
        method=RANDOM,
        epochs=0,
        source_sha256=None,
        assumed=[],
    )
    return BackboneFile(dict(network.state_dict()), meta).with_digest()
