"""What runs would record, for checking many of them without starting any."""

import copy
from collections.abc import Mapping
from typing import Any

from mmdet.registry import MODELS
from mmengine import Config
from mmengine.dataset import Compose
from mmengine.optim import build_optim_wrapper
from mmengine.registry import PARAM_SCHEDULERS, DefaultScope

from locodet.detection.backbone import choose_backbone
from locodet.detection.data import apply_data
from locodet.detection.job import config_faults
from locodet.detection.preparation import check_settings, configure, resolve


class Preview:
    """The data are checked once, for all backbones and seeds. Arguments are those of ``train``."""

    def __init__(
        self,
        config: str,
        data_root: str | None,
        cfg_options: Mapping[str, Any],
        split_seed: int | None,
        processes: int | None,
    ) -> None:
        self._cfg, self._asked = configure(config, data_root, cfg_options, split_seed)
        check_settings(self._cfg, processes or 1)
        self._data = apply_data(self._cfg)
        train = self._data[0]["train"]
        self.uses_all_labels = train["images"] == train.get("source_images", train["images"])
        self._built: set[str] = set()

    def record(self, backbone: str, seed: int) -> dict[str, Any]:
        cfg = copy.deepcopy(self._cfg)
        cfg.randomness.seed = seed
        chosen = choose_backbone(cfg, backbone)
        record, _ = resolve(cfg, chosen, *self._data, None, dict(self._asked))
        if record["arch"] not in self._built:
            with config_faults(), DefaultScope.overwrite_default_scope("mmdet"):
                _build(cfg)
            self._built.add(record["arch"])
        return record


def _build(cfg: Config) -> None:
    """Their constructors refuse a misspelt option."""
    optimizer = build_optim_wrapper(MODELS.build(cfg.model), cfg.optim_wrapper)
    schedulers = cfg.get("param_scheduler") or []
    for scheduler in [schedulers] if isinstance(schedulers, dict) else schedulers:
        PARAM_SCHEDULERS.build(
            scheduler, default_args={"optimizer": optimizer, "epoch_length": 1000}
        )
    for loader in (cfg.train_dataloader, cfg.val_dataloader):
        Compose(loader.dataset.pipeline)
