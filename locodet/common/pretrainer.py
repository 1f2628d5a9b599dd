"""What other packages know of ``pretrain`` without importing it.

A user's own ``pretrain.py`` can hide that package, and must break nothing that can do without it.
"""

import importlib.util
from collections.abc import Sequence
from pathlib import Path

from locodet.common.errors import UserError

PRETRAINING_FORMAT = "loco-pretraining-checkpoint"
PRETRAINING_LOG = "metrics.jsonl"
# Views are RGB in [0, 1]. On the 0 to 255 scale that detectors use, that is:
PRETRAINING_INPUT: dict[str, Sequence[float] | str]
PRETRAINING_INPUT = {"mean": [0.0, 0.0, 0.0], "std": [255.0, 255.0, 255.0], "channel_order": "rgb"}

# The fields of a recipe that may change when a run resumes, and that tables ignore.
EXECUTION_FIELDS = (
    "workers",
    "batched_augmentation",
    "channels_last",
    "recompute_stem",
    "low_memory",
    "model_parallel",
    "plain_step",
)


def require_pretrainer() -> None:
    """Raise if ``import pretrain`` would run a file of the user's in place of our package."""
    spec = importlib.util.find_spec("pretrain")
    if spec and spec.origin and not Path(spec.origin).with_name("recipes").is_dir():
        raise UserError(f"{spec.origin} hides locodet's package `pretrain`. Rename it.")
