"""What a detector's run folder holds."""

from pathlib import Path
from typing import Any

from locodet.common.errors import UserError
from locodet.common.files import check_format_version
from locodet.common.tensor_files import load_tensors

EVALUATION = "evaluation.json"

_CHECKPOINT_FORMAT = "loco-detector-checkpoint"
_CHECKPOINT_VERSION = 1


def checkpoint_stamp(record: dict[str, Any], steps: int) -> dict[str, Any]:
    """What a run adds to each checkpoint: the format, and its ``record`` so far."""
    version = {"format": _CHECKPOINT_FORMAT, "format_version": _CHECKPOINT_VERSION}
    return {**version, "run": record, "steps": steps}


def read_detector(path: Path) -> dict[str, Any]:
    checkpoint = load_tensors(path)
    if checkpoint.get("format") != _CHECKPOINT_FORMAT:
        raise UserError(f"{path} is not a detector from `loco train`.")
    check_format_version(checkpoint, _CHECKPOINT_VERSION, path)
    return checkpoint
