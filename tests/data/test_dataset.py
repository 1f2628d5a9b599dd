import re
import shutil

import pytest
from PIL import Image

from locodet import UserError
from locodet.data import check_data
from locodet.data.layout import Split, find_split
from locodet.data.scenes import generate_scenes
from tests.support import edit_json


def lay_out(root, annotation_file, image_folder):
    (root / image_folder).mkdir(parents=True, exist_ok=True)
    (root / annotation_file).parent.mkdir(exist_ok=True)
    (root / annotation_file).touch()
    return Split(root / annotation_file, root / image_folder)


@pytest.fixture
def root(scenes, tmp_path):
    return shutil.copytree(scenes, tmp_path / "copy")


@pytest.mark.parametrize(
    ("annotation_file", "image_folder"),
    [
        ("annotations/instances_val2017.json", "val2017"),
        ("annotations/instances_val2014.json", "images/val2014"),
        ("annotations/instances_Validation.json", "images/Validation"),
        ("annotations/val.json", "images"),
        ("valid.json", "valid"),
        ("valid/_annotations.coco.json", "valid"),
    ],
)
def test_layouts(tmp_path, annotation_file, image_folder):
    expected = lay_out(tmp_path, annotation_file, image_folder)
    lay_out(tmp_path, "annotations/captions_val2017.json", "test")
    lay_out(tmp_path, "test/_annotations.coco.json", "test")
    assert find_split(tmp_path, "val") == expected


def test_a_missing_or_ambiguous_split_is_not_guessed(tmp_path):
    for year in (2014, 2017):
        lay_out(tmp_path, f"annotations/instances_train{year}.json", f"train{year}")
    with pytest.raises(UserError, match=r"train2014\.json, .*train2017\.json"):
        find_split(tmp_path, "train")
    with pytest.raises(UserError, match="no val split"):
        find_split(tmp_path, "val")


def test_real_data(real_data, capsys):
    coco, facades = (check_data(real_data / name) for name in ("coco-mini", "facades"))
    assert "Training leaves out" not in capsys.readouterr().err  # the fitted protocols do not
    assert "200 images, 1670 instances (23 crowd)" in coco
    assert "100 images, 808 instances (7 crowd)" in coco
    assert sum(map(int, re.findall(r"(\d+) images? ha(?:s|ve) no annotation", coco))) == 5
    assert sum(map(int, re.findall(r"(\d+) instances", facades))) == 16474
    assert facades.count("10 of 10 classes") == 2


def test_a_single_file_is_checked_with_its_images_where_they_can_be_found(root, tmp_path):
    file = shutil.copy(root / "annotations/instances_val.json", tmp_path / "elsewhere.json")
    (root / "val/val_00002.jpg").unlink()
    assert "pass --images" in check_data(file)
    for arguments in ([root / "annotations/instances_val.json"], [file, root / "val"]):
        with pytest.raises(UserError, match=r"image 2 \(val_00002.jpg\) is missing"):
            check_data(*arguments)


def test_missing_broken_resized_and_turned_images_are_named(root):
    first, second, third = sorted((root / "val").iterdir())
    exif = Image.Exif()
    exif[274] = 6
    first.unlink()
    second.write_bytes(second.read_bytes()[:2000])
    Image.new("RGB", (384, 256)).save(third, exif=exif)
    with pytest.raises(
        UserError, match=r"3 of the 3.*image 1 .*missing.*not a readable.*is 256x384 but"
    ):
        check_data(root)


def test_training_images_in_the_validation_split_are_refused(root):
    shutil.copy(root / "train/train_00005.jpg", root / "val/val_00002.jpg")
    with pytest.raises(UserError, match=r"1 of the 3 .* also a training image.*val_00002"):
        check_data(root)


def test_a_class_that_only_validation_knows_is_refused(root):
    file = root / "annotations/instances_val.json"
    edit_json(file, lambda content: content["categories"][0].update(name="Disc"))
    with pytest.raises(UserError, match="does not list: Disc"):
        check_data(root)


def test_scenes_follow_their_seed_and_splits_differ(scenes, tmp_path):
    generate_scenes(tmp_path, train=8, val=3)
    for file in scenes.glob("annotations/*"):
        assert file.read_bytes() == (tmp_path / "annotations" / file.name).read_bytes()
    assert len({path.read_bytes() for path in scenes.glob("*/*.jpg")}) == 11
