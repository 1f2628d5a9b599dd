"""The backbone file. docs/file-formats.md describes it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from locodet.backbones.architecture import Architecture
from locodet.backbones.families import architecture_from_meta
from locodet.common.errors import UserError
from locodet.common.files import check_format_version
from locodet.common.tensor_files import load_tensors, to_bytes

FORMAT = "loco-backbone"
_VERSION = 1
_META_KEYS = (
    "arch",
    "mean",
    "std",
    "channel_order",
    "method",
    "epochs",
    "source_sha256",
    "assumed",
)


@dataclass(frozen=True)
class BackboneFile:
    """A network's weights, with its architecture, the input that it expects, and its origin."""

    state_dict: dict[str, Tensor]
    meta: dict[str, Any]

    @property
    def architecture(self) -> Architecture:
        return architecture_from_meta(self.meta["arch"])

    @property
    def is_random(self) -> bool:
        return self.meta["source_sha256"] is None

    def to_bytes(self) -> bytes:
        """The file's contents. A run's fingerprint covers them, so they must never change."""
        return to_bytes({"format": FORMAT, "format_version": _VERSION, **vars(self)})


def read_backbone(path: Path) -> BackboneFile:
    content = load_tensors(path)
    if content.get("format") != FORMAT:
        raise UserError(
            f"{path} is not a backbone file. Make one with `loco convert {path} backbone.pth`."
        )
    check_format_version(content, _VERSION, path)
    state_dict, meta = content.get("state_dict"), content.get("meta")
    if not (isinstance(state_dict, dict) and isinstance(meta, dict) and {*_META_KEYS} <= {*meta}):
        raise UserError(f"{path} is damaged: its state_dict or meta is incomplete.")
    return BackboneFile(state_dict, meta)
