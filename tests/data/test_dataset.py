import shutil

import pytest
from PIL import Image

from locodet import UserError
from locodet.data._dataset import read_dataset, shared_images
from locodet.data._layout import Split, find_split
from locodet.data._scenes import generate_scenes
from tests.support import edit_json


def read(root):
    splits = {role: find_split(root, role) for role in ("train", "val")}
    files = read_dataset(splits)
    assert shared_images(splits, files) == 0
    return files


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


@pytest.mark.parametrize(
    ("name", "counts"), [("facades", (407, 108, 16474, 10)), ("coco-mini", (200, 100, 2478, 80))]
)
def test_real_data(real_data, name, counts):
    train, val = read(real_data / name).values()
    objects = len(train.annotations) + len(val.annotations)
    assert (len(train.images), len(val.images), objects, len(train.categories)) == counts


def test_missing_broken_resized_and_turned_images_are_named(root):
    first, second, third = sorted((root / "val").iterdir())
    exif = Image.Exif()
    exif[274] = 6
    first.unlink()
    second.write_bytes(second.read_bytes()[:2000])
    Image.new("RGB", (384, 256)).save(third, exif=exif)
    with pytest.raises(UserError, match=r"3 of the 3.*missing.*not a readable.*is 256x384 but"):
        read(root)


def test_training_images_in_the_validation_split_are_refused(root):
    shutil.copy(root / "train/train_00005.jpg", root / "val/val_00002.jpg")
    with pytest.raises(UserError, match=r"1 of the 3 .* also training images.*val_00002"):
        read(root)


def test_a_class_that_only_validation_knows_is_refused(root):
    file = root / "annotations/instances_val.json"
    edit_json(file, lambda content: content["categories"][0].update(name="Disc"))
    with pytest.raises(UserError, match="does not list: Disc"):
        read(root)


def test_scenes_follow_their_seed_and_splits_differ(scenes, tmp_path):
    generate_scenes(tmp_path, train=8, val=3)
    assert read(tmp_path) == read(scenes)
    assert len({path.read_bytes() for path in scenes.glob("*/*.jpg")}) == 11
