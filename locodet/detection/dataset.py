"""A ``CocoDataset`` whose labels follow the class names.

mmdet 3.3 selects categories by name but numbers them in file order. Labels shift silently when two
files order their categories differently, or when a name appears twice, as in Roboflow's exports.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any

from mmdet.datasets import CocoDataset
from mmdet.registry import DATASETS

from locodet.common.errors import UserError
from locodet.data.annotations import read_annotations


@DATASETS.register_module()
class CocoDatasetByName(CocoDataset):
    def load_data_list(self) -> list[dict[str, Any]]:
        coco = read_annotations(Path(self.ann_file))
        ids = coco.category_ids(self.metainfo["classes"])
        self.cat_ids = ids
        self.cat2label = {category: label for label, category in enumerate(ids)}
        self.cat_img_map = defaultdict(list)
        by_image = defaultdict(list)
        for annotation in coco.annotations:
            by_image[annotation["image_id"]].append(annotation)
            self.cat_img_map[annotation["category_id"]].append(annotation["image_id"])
        return [
            self.parse_data_info(
                {
                    "raw_img_info": {**image, "img_id": image["id"]},
                    "raw_ann_info": by_image[image["id"]],
                }
            )
            for image in coco.images
        ]

    def filter_data(self) -> list[dict[str, Any]]:
        """With ``filter_crowd_only``, as mmdet's ``CityscapesDataset`` filters."""
        kept = super().filter_data()
        if (self.filter_cfg or {}).get("filter_crowd_only"):
            return [r for r in kept if not all(item["ignore_flag"] for item in r["instances"])]
        return kept

    def prepare_data(self, idx: int) -> Any:
        try:
            return super().prepare_data(idx)
        except AssertionError as error:  # how mmcv 2.1 reports a damaged image
            if "failed to load image" not in str(error):
                raise
            path = self.get_data_info(idx)["img_path"]
            raise UserError(f"The image {path} is damaged. Restore it.") from error
