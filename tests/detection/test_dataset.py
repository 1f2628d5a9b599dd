import json
from collections import Counter

from mmdet.datasets import CityscapesDataset, CocoDataset

from locodet.data.annotations import read_annotations
from locodet.detection.dataset import CocoDatasetByName


def records(kind, file, **options):
    dataset = kind(ann_file=str(file), data_prefix=dict(img=str(file.parent)), **options)
    return [dataset.get_data_info(index) for index in range(len(dataset))]


def test_coco_loads_exactly_as_in_stock_mmdet(real_data):
    file = real_data / "coco-mini/annotations/instances_train2017.json"
    options = dict(filter_cfg=dict(filter_empty_gt=True, min_size=32))
    ours = records(CocoDatasetByName, file, **options)
    assert 190 < len(ours) < 200
    assert ours == records(CocoDataset, file, **options)


def test_labels_follow_names_in_any_order_and_past_roboflows_twin(real_data):
    file = real_data / "facades/valid/_annotations.coco.json"
    content = json.loads(file.read_text())
    names = {category["id"]: category["name"] for category in content["categories"]}
    large = [item for item in content["annotations"] if min(item["bbox"][2:]) >= 1]
    classes = ["not in the file", *reversed(read_annotations(file).categories)]
    assert len(classes) == 11

    found = records(CocoDatasetByName, file, metainfo=dict(classes=classes))

    labels = Counter(classes[item["bbox_label"]] for r in found for item in r["instances"])
    assert labels == Counter(names[item["category_id"]] for item in large)


def test_frames_with_only_crowds_are_left_out_as_in_stock_mmdet(cityscapes, tmp_path):
    content = json.loads(next(cityscapes.glob("annotations/*train.json")).read_text())
    for item in content["annotations"]:
        item["iscrowd"] |= item["image_id"] == 1
    (file := tmp_path / "train.json").write_text(json.dumps(content))
    options = dict(
        metainfo=CityscapesDataset.METAINFO,
        filter_cfg=dict(filter_empty_gt=True, filter_crowd_only=True),
    )
    ours, stock = (
        [record["img_id"] for record in records(kind, file, **options)]
        for kind in (CocoDatasetByName, CityscapesDataset)
    )
    assert ours == stock == [image["id"] for image in content["images"][1:]]
