"""A run that has been checked and is ready for any number of processes, and its checkpoint."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from locodet.common.errors import UserError
from locodet.common.files import check_format_version, write_atomically
from locodet.common.tensor_files import load_tensors, to_bytes
from locodet.data.reading import Reading
from locodet.results.records.result import CHECKPOINT, LOSSES
from locodet.segmentation.protocols import Settings, read_settings

_FORMAT = "loco-segmentation-checkpoint"
_VERSION = 1


@dataclass(frozen=True)
class Job:
    """It holds plain values only, so other processes can be sent it."""

    protocol: str
    values: dict[str, Any]  # of all the protocol's settings
    backbone_file: str
    data_root: str
    work_dir: str
    record: dict[str, Any]  # the part of the result that is known beforehand

    @property
    def folder(self) -> Path:
        return Path(self.work_dir)

    @property
    def settings(self) -> Settings:
        return read_settings(self.protocol, self.values)

    @property
    def reading(self) -> Reading:
        return Reading.of_settings(self.record["settings"])

    @property
    def seed(self) -> int:
        return self.record["seed"]

    def save(self, head: dict[str, Any], optimizer: dict[str, Any], losses: list[float]) -> None:
        """Write the loss of each step so far, and a checkpoint of the two state dicts."""
        lines = [json.dumps({"step": at + 1, "loss": loss}) for at, loss in enumerate(losses)]
        write_atomically(self.folder / LOSSES, "\n".join(lines) + "\n")
        stamp = {"format": _FORMAT, "format_version": _VERSION, "run": self.record}
        content = {**stamp, "head": head, "optimizer": optimizer, "losses": losses}
        write_atomically(self.folder / CHECKPOINT, to_bytes(content))


def read_checkpoint(path: Path) -> dict[str, Any]:
    checkpoint = load_tensors(path)
    if checkpoint.get("format") != _FORMAT:
        raise UserError(f"{path} is not from `loco segment`. Choose another --work-dir.")
    check_format_version(checkpoint, _VERSION, path)
    return checkpoint
