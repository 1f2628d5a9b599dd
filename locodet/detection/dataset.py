"""A ``CocoDataset`` that reads annotations and images as the checks do.

Its labels follow the class names. mmdet 3.3 selects categories by name but numbers them in file
order, so labels shift silently when two files order their categories differently, or when a name
appears twice, as in Roboflow's exports.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mmdet.datasets import CocoDataset
from mmdet.registry import DATASETS

from locodet.common.errors import UserError
from locodet.data.checks.images import with_found_images
from locodet.data.compact import load_compact
from locodet.data.fields import Record
from locodet.data.images.decoding import PixelRange, read_rgb
from locodet.data.objects import why_untrainable
from locodet.data.reading import Reading

POSITION = "position_in_file"


class _LoadImage:
    """Takes the place of mmcv's ``LoadImageFromFile``, with the decoder that the checks use."""

    def __init__(self, pixel_range: PixelRange | None, to_float32: bool) -> None:
        self._pixel_range, self._dtype = pixel_range, np.float32 if to_float32 else np.uint8

    def __call__(self, sample: dict[str, Any]) -> dict[str, Any]:
        image = read_rgb(Path(sample["img_path"]), self._pixel_range)
        if image.size != (sample["width"], sample["height"]):
            raise UserError(f"The image {sample['img_path']} no longer has its annotated size.")
        bgr = np.ascontiguousarray(np.asarray(image)[:, :, ::-1], self._dtype)
        return {**sample, "img": bgr, "img_shape": bgr.shape[:2], "ori_shape": bgr.shape[:2]}


@DATASETS.register_module()
class CocoDatasetByName(CocoDataset):
    """``reading`` is the config's. With ``find_images``, images are also sought by base name."""

    def __init__(
        self,
        *args: Any,
        pipeline: Sequence[Any] = (),
        reading: Mapping[str, Any] | None = None,
        find_images: bool = False,
        **options: Any,
    ) -> None:
        self._reading, self._find_images = Reading.of(reading), find_images
        super().__init__(*args, pipeline=[self._with_our_decoder(s) for s in pipeline], **options)

    def _with_our_decoder(self, step: Any) -> Any:
        """A loader that is set to do more, such as read from another backend, stays mmcv's."""
        if isinstance(step, dict) and step.get("type") == "LoadImageFromFile":
            stated = {name for name, value in step.items() if value is not None}
            if stated <= {"type", "to_float32"}:
                return _LoadImage(self._reading.pixel_range, step.get("to_float32", False))
        return step

    def load_data_list(self) -> list[dict[str, Any]]:
        """List the images. Their instances are unpacked on demand, by ``get_data_info``."""
        self._compact = load_compact(Path(self.ann_file), self._reading)
        coco, stored_ids = self._compact.outline, self._compact.category_ids
        if self._find_images:
            coco = with_found_images(coco, Path(self.data_prefix["img"]))
        self.cat_ids = coco.category_ids(self.metainfo["classes"])
        self.cat2label = {category: label for label, category in enumerate(self.cat_ids)}
        self.cat_img_map = defaultdict(list)
        for image, classes in zip(coco.images, self._compact.classes, strict=True):
            for place in classes:
                self.cat_img_map[stored_ids[place]].append(image["id"])
        return [
            {**self._parsed(image, []), POSITION: position}
            for position, image in enumerate(coco.images)
        ]

    def get_data_info(self, idx: int) -> dict[str, Any]:
        record = super().get_data_info(idx)
        record["instances"] = self._instances(record.pop(POSITION))
        return record

    def filter_data(self) -> list[dict[str, Any]]:
        """With ``filter_crowd_only``, as mmdet's ``CityscapesDataset`` filters."""
        kept = super().filter_data()
        if (self.filter_cfg or {}).get("filter_crowd_only"):
            return [
                record
                for record in kept
                if not all(item["ignore_flag"] for item in self._instances(record[POSITION]))
            ]
        return kept

    def _instances(self, position: int) -> list[dict[str, Any]]:
        image, objects = self._compact.outline.images[position], self._compact.objects_of(position)
        usable = [item for item in objects if not why_untrainable(item, image)]
        return self._parsed(image, usable)["instances"]

    def _parsed(self, image: Record, objects: list[Record]) -> dict[str, Any]:
        return self.parse_data_info(
            {"raw_img_info": {**image, "img_id": image["id"]}, "raw_ann_info": objects}
        )
