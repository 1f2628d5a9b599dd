"""The last step of a run: its record, of which most is known before training."""

from pathlib import Path
from typing import Any

from mmengine import Config

from locodet.backbones.architecture import ALL_FROZEN
from locodet.common.json_files import digest
from locodet.convert.chosen import ChosenBackbone
from locodet.convert.profiling import profile_backbone
from locodet.data.reading import Reading
from locodet.detection.config import task_of_config
from locodet.detection.data import CheckedData
from locodet.detection.job import Job, Outcome
from locodet.detection.protocol import (
    departures,
    protocol_settings,
    protocol_value,
    stated_settings,
)
from locodet.results.records.evaluated import write_evaluated
from locodet.results.records.result import write_result

_FROZEN_STAGES = "model.backbone.frozen_stages"


def start_record(
    cfg: Config, requested: Config, chosen: ChosenBackbone, data: CheckedData
) -> dict[str, Any]:
    """Describe a run. ``cfg`` is as it will run, and ``requested`` as the user gave it."""
    settings = protocol_settings(stated_settings(cfg))
    frozen_stages = protocol_value(requested, _FROZEN_STAGES)
    if chosen.backbone.meta.is_random and "random_frozen_stages" in cfg:
        # The protocol has one level of freezing for pretrained backbones and one for random ones.
        # Both are among its settings, and the record's ``training`` says which was applied.
        settings[_FROZEN_STAGES] = frozen_stages
    settings_hash = digest(settings)
    data_hashes = [
        data.annotations[role][key]
        for role in ("train", "val")
        for key in ("sha256", "image_fingerprint")
    ]
    seed, backbone_hash = cfg.randomness.seed, chosen.hash_for_fingerprint
    return {
        "task": task_of_config(cfg).name,
        "tuned": frozen_stages < ALL_FROZEN,
        **chosen.labels(),
        "neck": cfg.model.neck.type,
        "protocol": cfg.protocol,
        "dataset": data.name,
        "split": data.split,
        "seed": seed,
        "departures": departures(cfg.protocol, settings, data),
        "backbone": chosen.describe(),
        "annotations": data.annotations,
        "classes": data.classes,
        "settings": settings,
        "settings_sha256": settings_hash,
        "fingerprint": digest([cfg.protocol, settings_hash, seed, backbone_hash, *data_hashes]),
    }


def write_record(job: Job, outcome: Outcome) -> None:
    """Write what the report needs, and then ``result.json``, which marks the run as finished."""
    data_root = job.settings["val_dataloader"]["dataset"]["data_root"]
    write_evaluated(job.folder, data_root, outcome.image_ids)
    file = Path(job.settings["model"]["backbone"]["init_cfg"]["checkpoint"])
    pixel_range = Reading.of(job.settings["reading"]).pixel_range
    cost = profile_backbone(file, outcome.image_files, pixel_range, job.folder)
    write_result(job.folder, {**job.record, **cost, **outcome.measured})
