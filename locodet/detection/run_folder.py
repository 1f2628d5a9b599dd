"""What a run folder holds, and whether a run may start in one."""

from pathlib import Path
from typing import Any

from locodet.common.errors import UserError
from locodet.common.files import check_format_version
from locodet.common.tensor_files import load_tensors
from locodet.results.records.result import RESULT, read_result

CHECKPOINT = "last.pth"
RANDOM_BACKBONE = "random_backbone.pth"
CONVERTED_BACKBONE = "converted_backbone.pth"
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


def check_folder(folder: Path, fingerprint: str, resume: bool) -> None:
    """Raise unless the folder is free, or holds this same run and ``resume`` is set."""
    if (folder / RESULT).exists():
        state, found = "a finished run", read_result(folder)["fingerprint"]
    elif (folder / CHECKPOINT).exists():
        state, found = "an unfinished run", read_detector(folder / CHECKPOINT)["run"]["fingerprint"]
    else:
        return
    if found != fingerprint:
        raise UserError(
            f"{folder} holds {state} with another config, seed, backbone or data. "
            "Choose another folder, or delete that one."
        )
    if not resume:
        raise UserError(f"{folder} holds {state}. Pass --resume, or choose another --work-dir.")
