"""Whether a run may start in a folder, and where it keeps a backbone that it made."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from locodet.common.errors import UserError
from locodet.results.records.result import CHECKPOINT, RESULT, read_result

RANDOM_BACKBONE = "random_backbone.pth"
CONVERTED_BACKBONE = "converted_backbone.pth"


def check_folder(
    folder: Path, fingerprint: str, resume: bool, read_checkpoint: Callable[[Path], dict[str, Any]]
) -> None:
    """Raise unless the folder is free, or holds this same run and ``resume`` is set."""
    if (folder / RESULT).exists():
        state, found = "a finished run", read_result(folder)
    elif (folder / CHECKPOINT).exists():
        state, found = "an unfinished run", read_checkpoint(folder / CHECKPOINT)["run"]
    else:
        return
    if found["fingerprint"] != fingerprint:
        raise UserError(
            f"{folder} holds {state} with another config, seed, backbone or data. "
            "Choose another folder, or delete that one."
        )
    if not resume:
        raise UserError(f"{folder} holds {state}. Pass --resume, or choose another --work-dir.")
