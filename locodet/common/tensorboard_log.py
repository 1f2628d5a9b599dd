"""TensorBoard, which is optional."""

import importlib.util

from locodet.common.errors import UserError

TENSORBOARD = "tensorboard"  # the package, and the folder in a run's own


def require_tensorboard() -> None:
    if importlib.util.find_spec(TENSORBOARD) is None:
        raise UserError("TensorBoard is not installed. Run `pip install tensorboard`.")
