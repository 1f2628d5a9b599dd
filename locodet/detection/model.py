"""A trained detector, rebuilt from the settings in its checkpoint. No config is run."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import mmcv
import numpy as np
from mmdet.registry import MODELS
from mmengine import Config
from mmengine.model import revert_sync_batchnorm
from mmengine.registry import DefaultScope
from PIL import Image

from locodet.backbones.file import BackboneFile, backbone_weights
from locodet.common.errors import UserError
from locodet.common.processes.devices import select_device
from locodet.data.tiling import Tiling, View
from locodet.detection.backbone import with_backbone
from locodet.detection.graph import detector_graph
from locodet.detection.protocol import EMPTY_TEXTS
from locodet.detection.runner import config_faults
from locodet.runs.graph import GraphStep
from locodet.runs.model import Objects, SavedRun, TrainedModel

# Through these, a setting could make mmengine import a module or fetch a file.
_NOT_FOR_LOADING = re.compile(r"model\.train_cfg\.|.*\.(init_cfg|pretrained|_scope_)(\.|$)")
_PLAIN_STEPS = ("LoadImageFromFile", "LoadAnnotations", "PackDetInputs")


class _ResizedView(View):
    def cut(self, image: np.ndarray) -> np.ndarray:
        return mmcv.imresize(image, self.size)


@dataclass(frozen=True)
class FixedScale:
    """In a ``Tiling``'s place: the whole image, as mmdet's ``Resize`` scales it."""

    scale: tuple[int, int] | None  # the most that its two sides may be, in any order

    def views(self, width: int, height: int) -> list[View]:
        size = mmcv.rescale_size((width, height), self.scale) if self.scale else (width, height)
        everywhere = (-np.inf, -np.inf, np.inf, np.inf)
        return [
            _ResizedView((0, 0, width, height), (max(1, size[0]), max(1, size[1])), everywhere, -1)
        ]


class TrainedDetector(TrainedModel):
    def __init__(self, run: SavedRun) -> None:
        super().__init__(run)
        require_same_features(run)
        settings = _nested(run.record.settings, run)
        model = settings["model"]
        if model.get("type") not in ("MaskRCNN", "FasterRCNN", "TiledRCNN"):
            raise UserError(f"{run.folder} holds a {model.get('type')}. Run that with mmdet.")
        tiling = model.pop("tiling", None)
        self._views = Tiling(**tiling) if tiling else _fixed_scale(settings, run)
        model.update(type="TiledRCNN", tiling={"tile": 0}, train_cfg=None)
        for head in filter(None, map(model["roi_head"].get, ("bbox_head", "mask_head"))):
            head["num_classes"] = len(self.classes)
        with config_faults(), DefaultScope.overwrite_default_scope("mmdet"):
            cfg = with_backbone(Config({"model": model}), run.record.backbone, None)
            self._detector = revert_sync_batchnorm(MODELS.build(cfg.model))
        self._detector.tiling = self._views
        try:
            self._detector.load_state_dict(run.checkpoint["state_dict"])
        except RuntimeError as error:
            raise UserError(
                f"The weights in {run.folder} do not fit their settings: {error}"
            ) from error
        self._detector.requires_grad_(False).to(select_device()).eval()
        self._meta = run.record.backbone

    def predict_all(self, photo: Image.Image) -> Objects:
        found = self._detector.detect(np.ascontiguousarray(np.asarray(photo)[:, :, ::-1]))
        found = found[found.scores.argsort(descending=True, stable=True)]
        masks = found.get("masks")
        return Objects(found.bboxes.numpy(), found.scores.numpy(), found.labels.numpy(), masks)

    def graph(self) -> list[GraphStep]:
        scale = self._views if isinstance(self._views, Tiling) else self._views.scale
        return detector_graph(self._detector.cpu(), self._meta, scale)


def require_same_features(run: SavedRun) -> None:
    """Raise if a library now computes other features from a frozen backbone than it did."""
    meta = run.record.backbone
    if meta.features and not run.record.tuned:
        BackboneFile(backbone_weights(run.checkpoint["state_dict"]), meta, meta.features).build()


def _nested(settings: Mapping[str, Any], run: SavedRun) -> dict[str, Any]:
    """The settings of the model and of its validation pipeline, from their dotted names."""
    tree: dict[str, Any] = {}
    for key, value in settings.items():
        is_needed = key.startswith(("model.", "val_dataloader.dataset.pipeline."))
        if not is_needed or _NOT_FOR_LOADING.match(key):
            continue
        *path, name = key.split(".")
        # mmengine imports whatever a dotted type names.
        if isinstance(value, dict) or (name == "type" and not str(value).isidentifier()):
            raise UserError(f"{run.folder} has {key}={value!r}, which could run code.")
        if isinstance(value, list) and not _is_plain_list(value):
            raise UserError(f"{run.folder} has {key}={value!r}, which is no list of numbers.")
        node = tree
        for part in path:
            node = node.setdefault(part, {})
        node[name] = dict(zip(EMPTY_TEXTS, (None, [], {}), strict=True)).get(str(value), value)
    return tree


def _is_plain_list(values: list[Any]) -> bool:
    return all(
        _is_plain_list(item) if isinstance(item, list) else not isinstance(item, dict | tuple)
        for item in values
    )


def _fixed_scale(settings: Mapping[str, Any], run: SavedRun) -> FixedScale:
    scale = None
    for step in settings["val_dataloader"]["dataset"]["pipeline"].values():
        is_usual = step.keys() == {"type", "scale", "keep_ratio"} and step["keep_ratio"]
        if step["type"] == "Resize" and is_usual and scale is None:
            scale = tuple(step["scale"])
        elif step["type"] not in _PLAIN_STEPS:
            raise UserError(
                f"{run.folder} was scored with a {step['type']} of its own in the pipeline. Run "
                "it with mmdet's inference_detector."
            )
    return FixedScale(scale)
