"""``check-data`` reads every layout that an evaluation reads, and refuses what that refuses."""

import json
import re

import numpy as np
import pytest
from PIL import Image

from locodet import UserError
from locodet.data import check_data, import_data, prepare_cityscapes
from tests.data.frames import generate_frames
from tests.importing.support import save
from tests.segmentation.support import generate_stripes

DAMAGE = {
    "Cannot read the image": lambda path: path.write_bytes(b""),
    "but its map": lambda path: Image.new("L", (10, 10), 1).save(path),
    "values that are no class: 77": lambda path: Image.open(path).point(lambda _: 77).save(path),
}


@pytest.mark.parametrize("fault", DAMAGE)
@pytest.mark.parametrize("layout", ["ADE20K", "label maps"])
def test_label_maps(tmp_path, layout, fault):
    root = generate_stripes(tmp_path / "data")
    first = root / "annotations/training/000.png"
    if layout == "label maps":
        root = import_data(root, tmp_path / "out", format="class-masks")
        first = root / "labels/train/000.png"
    said = check_data(root, groups="none", show=tmp_path / "shown")
    assert f"train, as {layout}: 8 images" in said and "11 pictures" in said
    DAMAGE[fault](first)
    with pytest.raises(UserError, match=fault):
        check_data(root, groups="none")


def test_cityscapes_before_and_after_it_is_prepared(tmp_path):
    root = generate_frames(tmp_path / "data")
    for path in root.glob("gtFine/*/*/*instanceIds.png"):
        ids = np.asarray(Image.open(path))
        labels = np.where(ids >= 1000, ids // 1000, ids).astype(np.uint8)
        save(path.with_name(path.name.replace("instanceIds", "labelIds")), labels)
    assert "val, as Cityscapes" in check_data(root, groups="none")
    prepare_cityscapes(root)
    assert "instancesonly_filtered_gtFine_val.json" in check_data(root, groups="none")
    save(next(root.glob("gtFine/val/*/*instanceIds.png")), np.zeros((4, 4), np.uint16))
    with pytest.raises(UserError, match="does not have the size of its photo"):
        check_data(root, groups="none")


def test_class_folders(tmp_path):
    chance = np.random.default_rng(0)
    for role in ("train", "val"):
        for number in range(8):
            pixels = chance.integers(0, 255, (16, 16, 3), np.uint8)
            save(tmp_path / f"{role}/{'ab'[number % 2]}/{number}.png", pixels)
    assert "val/: 8 images, 2 of 2 classes used" in check_data(tmp_path, groups="none")
    for number in (0, 2, 4):
        (tmp_path / f"train/a/{number}.png").write_text("damaged")
    with pytest.raises(UserError, match="Too many images cannot be read"):
        check_data(tmp_path, groups="none")


def test_a_count_of_one_is_written_in_the_singular(tmp_path, capsys):
    item = {"id": 1, "image_id": 1, "category_id": 1, "bbox": [2, 2, 20, 20]}
    image = {"id": 1, "file_name": "a.png", "width": 32, "height": 32}
    content = {"images": [image], "annotations": [item], "categories": [{"id": 1, "name": "cell"}]}
    for shade, role in enumerate(("train", "valid")):
        save(tmp_path / role / "a.png", np.full((32, 32), 100 * shade, np.uint8))
        (tmp_path / role / "_annotations.coco.json").write_text(json.dumps(content))
    said = check_data(tmp_path) + capsys.readouterr().err
    assert "1 image, 1 instance (0 crowd), 1 of 1 class used" in said
    assert not re.findall(r"\b1 (?:\w+ )?(?:images|instances|classes|objects|annotations)", said)
