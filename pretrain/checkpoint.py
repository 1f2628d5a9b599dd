"""The pretraining checkpoint, ``last.pth``. docs/file-formats.md describes it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from torch import Tensor

from locodet.common.errors import UserError
from locodet.common.files import check_format_version, write_atomically
from locodet.common.pretrainer import PRETRAINING_FORMAT
from locodet.common.progress import say
from locodet.common.tensor_files import load_tensors, to_bytes

_VERSION = 1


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

    def save(self, path: Path) -> None:
        write_atomically(
            path, to_bytes({"format": PRETRAINING_FORMAT, "format_version": _VERSION, **vars(self)})
        )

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
        check_format_version(content, _VERSION, path)
        try:
            return cls(**{field.name: content[field.name] for field in fields(cls)})
        except KeyError as error:
            raise UserError(f"{path} is damaged: it lacks {error}.") from error
