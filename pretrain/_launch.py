"""How this process was started."""

import os

from pretrain._errors import UserError


def require_single_process() -> None:
    """Under torchrun, each rank would train alone and overwrite the files of the others."""
    if os.environ.get("WORLD_SIZE", "1") != "1":
        raise UserError(
            f"WORLD_SIZE is {os.environ['WORLD_SIZE']}, but training runs on one process only. "
            "Start it without torchrun."
        )
