"""Detector checkpoints that load with ``weights_only=True`` and never run code.

mmengine 0.10.7 pickles ``HistoryBuffer`` objects into a checkpoint, which torch 2.6 and later
refuse to load. On resuming, it also executes the text in ``meta["config"]`` as Python.
"""

from typing import Any

import numpy as np
from mmengine.hooks import Hook
from mmengine.runner import Runner


class PlainCheckpointHook(Hook):
    priority = "LOWEST"  # after every hook that adds to a checkpoint

    def before_save_checkpoint(self, runner: Runner, checkpoint: dict[str, Any]) -> None:
        # The hub holds the windows that smooth logged values. They refill in a few steps.
        checkpoint["message_hub"] = {"log_scalars": {}, "runtime_info": {}, "resumed_keys": {}}
        for key in checkpoint.keys() - {"state_dict"}:
            checkpoint[key] = _plain(checkpoint[key])

    def after_load_checkpoint(self, runner: Runner, checkpoint: dict[str, Any]) -> None:
        checkpoint.get("meta", {}).pop("config", None)


def _plain(value: Any) -> Any:
    """Built-in containers and numbers in place of ``ConfigDict`` and NumPy's."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_plain(item) for item in value)
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value
