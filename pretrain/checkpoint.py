"""The pretraining checkpoint, ``last.pth``. docs/file-formats.md describes it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from torch import Tensor

from locodet.common.backbone_meta import BackboneMeta
from locodet.common.backbone_request import BackboneRequest
from locodet.common.errors import UserError
from locodet.common.files import check_format_version, write_atomically
from locodet.common.plain_data import as_plain, from_plain
from locodet.common.pretrainer import PRETRAINING_FORMAT
from locodet.common.progress import say
from locodet.common.tensor_files import load_tensors, to_bytes

_NEWEST_VERSION = 2  # which only a run from --init has


@dataclass(frozen=True)
class StartedFrom:
    """The backbone that ``--init`` named, without its weights."""

    request: BackboneRequest
    meta: BackboneMeta
    sha256: str  # of its network
    image_folder: str | None = None  # of the run's own images


@dataclass(frozen=True)
class Checkpoint:
    recipe: dict[str, Any]
    epoch: int  # epochs completed
    step: int  # steps completed
    encoder: dict[str, Tensor]
    decoders: dict[str, Tensor]
    optimizer: dict[str, Any]
    scaler: dict[str, float]  # the loss scale, for float16
    unreadable: list[int]  # positions in the list of images
    input: dict[str, Sequence[float] | str]  # mean, std and channel order that the encoder expects
    data: dict[str, Any]  # count and fingerprint of the images
    started_from: StartedFrom | None = None

    def save(self, path: Path) -> None:
        content = {"format": PRETRAINING_FORMAT, "format_version": 1, **vars(self)}
        if content.pop("started_from"):
            content.update(format_version=2, started_from=as_plain(self.started_from))
        write_atomically(path, to_bytes(content))

    def warn_if_unfinished(self, path: Path) -> None:
        if self.epoch < (planned := self.recipe["epochs"]):
            say(f"Warning: {path} is unfinished, at {self.epoch} of {planned} epochs.")

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        return cls.parse(load_tensors(path), path)

    @classmethod
    def parse(cls, content: dict[str, Any], path: Path) -> "Checkpoint":
        if content.get("format") != PRETRAINING_FORMAT:
            raise UserError(f"{path} is not a checkpoint of `loco pretrain`.")
        check_format_version(content, _NEWEST_VERSION, path)
        try:
            values = {field.name: content[field.name] for field in fields(cls)[:-1]}
            if content["format_version"] > 1:
                values["started_from"] = from_plain(StartedFrom, content["started_from"])
        except KeyError as error:
            raise UserError(f"{path} is damaged: it lacks {error}.") from error
        except ValueError as error:
            raise UserError(f"{path} is damaged: {error}.") from error
        return cls(**values)
