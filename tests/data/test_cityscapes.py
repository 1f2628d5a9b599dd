import json

import numpy as np
import pytest
from PIL import Image
from pycocotools import mask as coco_mask

from locodet import UserError
from locodet.data import check_data, prepare_cityscapes
from tests.data.frames import CAR, PERSON, generate_frames


def test_instances_groups_and_ignored_classes(cityscapes):
    content = json.loads(next(cityscapes.glob("annotations/*_val.json")).read_text())
    assert [item["name"] for item in content["categories"]] == [
        *("person", "rider", "car", "truck", "bus", "train", "motorcycle", "bicycle")
    ]
    first = [item for item in content["annotations"] if item["image_id"] == 1]
    kinds = [(item["category_id"], item["iscrowd"]) for item in first]
    assert kinds == [(CAR, 1), (PERSON, 0), (PERSON, 0), (CAR, 0), (CAR, 0)]
    ids = np.array(Image.open(next(cityscapes.glob("gtFine/val/aachen/*_000000_*"))))
    assert np.array_equal(coco_mask.decode(first[4]["segmentation"]), ids == CAR * 1000 + 1)
    assert (first[2]["bbox"], first[2]["area"]) == ([2, 2, 6, 6], 36)


def test_another_folder_becomes_a_data_root_and_the_original_is_left_alone(tmp_path):
    root = generate_frames(tmp_path / "original")
    with pytest.raises(UserError, match="loco prepare-cityscapes"):
        check_data(root)
    before = sorted(root.rglob("*"))
    train, _ = prepare_cityscapes(root, tmp_path / "prepared")
    prepare_cityscapes(root, tmp_path / "prepared")  # the same contents again
    assert "8 images, 40 instances (8 crowd)" in check_data(tmp_path / "prepared")
    assert sorted(root.rglob("*")) == before
    train.write_text("{}")
    with pytest.raises(UserError, match="--overwrite"):
        prepare_cityscapes(root, tmp_path / "prepared")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda file: file.unlink(), "not both: ulm/ulm_000001"),
        (lambda file: file.write_bytes(file.read_bytes()[:99]), "Cannot read .*ulm_000001"),
        (lambda file: Image.new("L", (192, 96)).save(file), "16-bit"),
    ],
)
def test_damage_is_named_and_nothing_is_written(tmp_path, damage, message):
    damage(next(generate_frames(tmp_path).glob("gtFine/val/ulm/*")))
    with pytest.raises(UserError, match=message):
        prepare_cityscapes(tmp_path)
    assert not (tmp_path / "annotations").exists()
