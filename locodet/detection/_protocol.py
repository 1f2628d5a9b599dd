"""Which settings make up a protocol, and where a run departs from the one it names."""

import hashlib
import json
import re
from typing import Any

from mmengine import Config

from locodet.detection._config import bundled_configs, flatten, load_config

_NOT_PROTOCOL = re.compile(
    r"""(?:
        # How the run is carried out
        work_dir | experiment_name | resume | log_level | log_processor | visualizer | env_cfg
      | default_hooks\.(?:logger|checkpoint) | train_cfg\.val_(?:interval|begin)
      | \w+_dataloader\.(?:num_workers|persistent_workers|pin_memory|prefetch_factor)
      | \w+_dataloader\.multiprocessing_context | val_evaluator\.outfile_prefix
        # What a result records under names of its own: the seed, the data and the backbone
      | protocol | randomness\.seed | data_root | expected_images
      | \w+_dataloader\.dataset\.(?:data_root|ann_file|data_prefix|metainfo)
      | val_evaluator\.ann_file | model\.roi_head\.\w+\.num_classes
      | model\.backbone\.(?:type|depth|base_channels|style|init_cfg) | model\.neck\.in_channels
      | model\.data_preprocessor\.(?:mean|std|bgr_to_rgb)
    )(?:\.|$)""",
    re.VERBOSE,
)


def protocol_settings(cfg: Config) -> dict[str, Any]:
    return {
        key: value
        for key, value in flatten(cfg).items()
        if not _NOT_PROTOCOL.match(key) and value not in (None, [])
    }


def departures(cfg: Config, images: dict[str, int]) -> list[dict[str, Any]]:
    """Differences from the bundled config that ``cfg.protocol`` names, however they were made.

    ``images`` counts the images by split. A protocol of the user's own has no reference.
    """
    if cfg.protocol not in bundled_configs():
        return []
    reference = load_config(bundled_configs()[cfg.protocol])
    expected, actual = protocol_settings(reference), protocol_settings(cfg)
    for role, count in (reference.expected_images or {}).items():
        expected[f"{role}_images"], actual[f"{role}_images"] = count, images[role]
    return [
        {"setting": key, "protocol": expected.get(key), "run": actual.get(key)}
        for key in sorted(expected.keys() | actual.keys())
        if expected.get(key) != actual.get(key)
    ]


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
