"""What runs would record, for checking many of them without starting any."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mmdet.registry import MODELS
from mmengine import Config
from mmengine.dataset import Compose
from mmengine.optim import build_optim_wrapper
from mmengine.registry import PARAM_SCHEDULERS, DefaultScope

from locodet.detection.backbone import BackboneChoice, choose_backbone
from locodet.detection.data import with_data
from locodet.detection.job import config_faults
from locodet.detection.preparation import check_settings, read_request, resolve


class Preview:
    """Prepares the runs of one protocol, and checks their data once. Arguments are ``train``'s."""

    def __init__(
        self,
        config: str,
        data_root: str | None,
        cfg_options: Mapping[str, Any],
        split_seed: int | None,
        processes: int | None,
    ) -> None:
        request = read_request(config, data_root, cfg_options, split_seed)
        check_settings(request.cfg, processes or 1)
        cfg, self._data = with_data(request.cfg)
        self._request = replace(request, cfg=cfg)
        train = self._data.annotations["train"]
        self.uses_all_labels = train["images"] == train.get("source_images", train["images"])
        self._built: set[str] = set()
        loader = cfg.train_dataloader
        self.batch_pixels = loader.batch_size * _most_pixels(loader.dataset.pipeline)

    def record(self, backbone: str, layer: int | None, seed: int) -> dict[str, Any]:
        request = self._request.with_seed(seed)
        chosen = choose_backbone(request.cfg, BackboneChoice(backbone, layer=layer))
        run = resolve(request, chosen, self._data, None)
        if run.record["arch"] not in self._built:
            with config_faults(), DefaultScope.overwrite_default_scope("mmdet"):
                _build(run.cfg)
            self._built.add(run.record["arch"])
        return run.record


def _most_pixels(pipeline: list[dict[str, Any]]) -> int:
    """Of a training image. Unless a plain resize tells, it is taken to be one of Cityscapes."""
    for step in pipeline:
        if step["type"] == "Resize" and isinstance(step.get("scale"), tuple):
            return math.prod(step["scale"])
    return 2048 * 1024


def _build(cfg: Config) -> None:
    """Build the parts of a run, since only their constructors refuse a misspelt option."""
    optimizer = build_optim_wrapper(MODELS.build(cfg.model), cfg.optim_wrapper)
    schedulers = cfg.get("param_scheduler") or []
    for scheduler in [schedulers] if isinstance(schedulers, dict) else schedulers:
        PARAM_SCHEDULERS.build(
            scheduler, default_args={"optimizer": optimizer, "epoch_length": 1000}
        )
    for loader in (cfg.train_dataloader, cfg.val_dataloader):
        Compose(loader.dataset.pipeline)
