"""Training on the views of ``locodet.data.tiling``, and predicting on them with merged results."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from mmdet.models.roi_heads.mask_heads.fcn_mask_head import _do_paste_mask
from mmdet.registry import DATASETS, MODELS, TRANSFORMS
from mmdet.structures import DetDataSample
from mmdet.structures.bbox import HorizontalBoxes, bbox2roi
from mmengine.structures import InstanceData
from pycocotools import mask as coco_mask
from torch import Tensor
from torchvision.ops import batched_nms

from locodet.backbones.in_mmdet import SizeAwareMaskRCNN
from locodet.data.fields import Record, encoded_mask
from locodet.data.masks import encode_in_box, mask_at
from locodet.data.tiling import Tiling, View
from locodet.detection.cropped_masks import CroppedMasks
from locodet.detection.dataset import POSITION, CocoDatasetByName
from locodet.detection.fitting import Sampling, training_views

_LEAST_SIDE = 2  # in a view's pixels, of the part of a cut or shrunken object that is trained on
_KEPT_BYTES = 0.5e9


@DATASETS.register_module()
class TiledDataset(CocoDatasetByName):
    """For training, an item is a view of an image. Without ``sampling``, it is a whole image."""

    def __init__(
        self, tiling: Mapping[str, Any], sampling: Mapping[str, Any] | None = None, **options: Any
    ) -> None:
        self._tiling, self._sampling = Tiling(**tiling), sampling and Sampling(**sampling)
        self._kept: dict[int, Record] = {}  # by item, as ``CutView`` left it
        self._room = 0.0
        super().__init__(**options)

    def keep_views(self) -> None:
        """From now on, keep the views that have been cut, as far as ``_KEPT_BYTES`` allows."""
        steps = [type(step).__name__ for step in self.pipeline.transforms]
        if steps == ["_LoadImage", "CutView", "RandomFlip", "PackDetInputs"]:
            self._room = _KEPT_BYTES

    def prepare_data(self, idx: int) -> Any:
        if idx not in self._kept:
            if self._room <= 0:
                return super().prepare_data(idx)
            load, cut = self.pipeline.transforms[:2]
            self._kept[idx] = sample = cut(load(self.get_data_info(idx)))
            del sample["instances"]
            self._room -= sample["img"].nbytes + getattr(sample.get("gt_masks"), "nbytes", 0)
        flip, pack = self.pipeline.transforms[2:]
        sample = self._kept[idx]
        return pack(flip({**sample, "gt_bboxes": sample["gt_bboxes"].clone()}))  # flips in place

    def filter_data(self) -> list[Record]:
        """List the items, and count the ``pixels`` that the backbone will see of them."""
        if self._sampling:
            chosen, _ = training_views(self._compact, self._tiling, self._sampling)
            items = [{**self.data_list[position], "view": view} for position, view in chosen]
            views = [view for _, view in chosen]
            self.images = len({item[POSITION] for item in items})
        else:
            items = self.data_list
            views = [v for item in items for v in self._tiling.views(item["width"], item["height"])]
        self.pixels = sum(math.prod(view.size) for view in views)
        return items


@TRANSFORMS.register_module()
class CutView:
    """Cuts an item's view out of its image, with what shows there of each object."""

    def __init__(self, with_mask: bool) -> None:
        self._with_mask = with_mask

    def __call__(self, sample: Record) -> Record:
        view: View = sample["view"]
        objects = [item for item in sample["instances"] if not item["ignore_flag"]]
        whole = np.array([item["bbox"] for item in objects], float).reshape(-1, 4)
        uncut = view.to_view(whole)
        boxes = uncut.clip(0, view.size * 2)
        shows = (boxes[:, 2:] - boxes[:, :2]).min(1) >= _LEAST_SIDE
        kept, masks = [], []
        for index in np.flatnonzero(shows | view.answers_for(whole)):
            if self._with_mask:
                mask = _mask_in_view(objects[index].get("mask", []), view, boxes[index])
                if abs(uncut[index] - boxes[index]).max() >= 1:  # the part that shows may be less
                    rows, columns = mask.nonzero()
                    if not len(rows):
                        continue
                    boxes[index] = columns.min(), rows.min(), columns.max() + 1, rows.max() + 1
                masks.append(CroppedMasks.crop_of(mask))
            kept.append(index)
        image, (width, height) = view.cut(sample["img"]), view.size
        sample.update(img=image, img_shape=(height, width), ori_shape=(height, width))
        sample.update(
            gt_bboxes=HorizontalBoxes(boxes[kept], dtype=torch.float32),
            gt_bboxes_labels=np.array([objects[index]["bbox_label"] for index in kept], np.int64),
            gt_ignore_flags=np.zeros(len(kept), bool),
        )
        if self._with_mask:
            sample["gt_masks"] = CroppedMasks(masks, height, width)
        return sample


def _mask_in_view(segmentation: Any, view: View, box: np.ndarray) -> np.ndarray:
    """An object's (H, W) mask in a view. It is never drawn at the size of the whole image."""
    width, height = view.size
    if isinstance(segmentation, list):
        moved = [(np.reshape(part, (-1, 2)) - view.origin) * view.zoom for part in segmentation]
        polygons = [part.ravel().tolist() for part in moved]
        return coco_mask.decode(encoded_mask(polygons, {"width": width, "height": height}))
    left, top = np.maximum(np.floor(box[:2]) - 1, 0).astype(int)
    right, bottom = np.minimum(np.ceil(box[2:]) + 1, view.size).astype(int)
    x = (view.origin[0] + (np.arange(left, right) + 0.5) / view.zoom[0]).astype(int)
    y = (view.origin[1] + (np.arange(top, bottom) + 0.5) / view.zoom[1]).astype(int)
    mask = np.zeros((height, width), np.uint8)
    mask[top:bottom, left:right] = mask_at(segmentation, y, x)
    return mask


@MODELS.register_module()
class TiledRCNN(SizeAwareMaskRCNN):
    """Trains as Mask R-CNN does. It predicts on each view of an image, and merges the results."""

    def __init__(self, tiling: Mapping[str, Any], **options: Any) -> None:
        super().__init__(**options)
        self.tiling = Tiling(**tiling)

    def val_step(self, data: Mapping[str, list[Any]]) -> list[DetDataSample]:
        for image, sample in zip(data["inputs"], data["data_samples"], strict=True):
            sample.pred_instances = self.detect(image.permute(1, 2, 0).cpu().numpy())
        return data["data_samples"]

    def test_step(self, data: Mapping[str, list[Any]]) -> list[DetDataSample]:
        """For mmdet's ``inference_detector``, which expects each mask at the image's size."""
        samples = self.val_step(data)
        for sample, image in zip(samples, data["inputs"], strict=True):
            if "masks" in (found := sample.pred_instances):
                planes = np.array([coco_mask.decode(mask) for mask in found.masks], bool)
                found.masks = torch.from_numpy(planes.reshape(-1, *image.shape[1:]))
        return samples

    def detect(self, image: np.ndarray) -> InstanceData:
        """Find the objects in (H, W, 3) BGR bytes. Their masks come as COCO's run lengths.

        A view gives only those that it sees whole, since another one sees the others whole.
        """
        height, width = image.shape[:2]
        views, settings = self.tiling.views(width, height), self.test_cfg.rcnn
        found = InstanceData.cat([self._detect_in(view, image) for view in views])
        if len(views) > 1:
            best = batched_nms(found.bboxes, found.scores, found.labels, settings.nms.iou_threshold)
            found = found[best[: settings.max_per_img]]
        if self.roi_head.with_mask:
            pairs = zip(found.pop("chances"), found.bboxes, strict=True)
            threshold = settings.mask_thr_binary
            found.masks = [_pasted(own, box, height, width, threshold) for own, box in pairs]
        return found

    def _detect_in(self, view: View, image: np.ndarray) -> InstanceData:
        pixels = torch.from_numpy(view.cut(image)).permute(2, 0, 1).contiguous()
        sample = DetDataSample(metainfo={"img_shape": view.size[::-1]})
        batch = self.data_preprocessor({"inputs": [pixels], "data_samples": [sample]}, False)
        found = self(**batch, mode="predict")[0].cpu()
        boxes = view.to_image(found.bboxes.double().numpy())
        found.bboxes = torch.from_numpy(boxes).float()
        return found[torch.from_numpy(view.answers_for(boxes))]

    def predict(self, images: Tensor, samples: list[DetDataSample]) -> list[InstanceData]:
        """The detections in a batch's own pixels, each with the ``chances`` of its mask's cells."""
        maps, metas = self.extract_feat(images), [sample.metainfo for sample in samples]
        proposals = self.rpn_head.predict(maps, samples, rescale=False)
        found = self.roi_head.predict_bbox(maps, metas, proposals, self.test_cfg.rcnn)
        if self.roi_head.with_mask:
            rois = bbox2roi([own.bboxes for own in found])
            logits = self.roi_head._mask_forward(maps, rois)["mask_preds"]
            for own, part in zip(found, logits.split([len(own) for own in found]), strict=True):
                own.chances = part[range(len(own)), own.labels].sigmoid()
        return found


def _pasted(chances: Tensor, box: Tensor, height: int, width: int, threshold: float) -> Record:
    """Stretch a mask's cells over its box, and encode it without drawing the rest of the image."""
    part, (rows, columns) = _do_paste_mask(chances[None, None], box[None], height, width)
    top, left = int(rows.start), int(columns.start)
    return encode_in_box((part[0] >= threshold).numpy(), top, left, height, width)
