import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from locodet import UserError
from locodet.data import import_data
from locodet.data.checks.label_maps import check_semantic_data
from locodet.data.label_maps import IGNORED, MapFiles, find_semantic_data
from locodet.data.reading import Reading
from tests.segmentation.support import generate_stripes
from tests.support import edit_json


@pytest.fixture
def root(tmp_path):
    return generate_stripes(tmp_path / "ade", train=3, val=2)


def described(root, **options):
    reading = Reading(**options)
    return check_semantic_data(find_semantic_data(root, reading), root, reading).described


def edit_map(path, change):
    Image.fromarray(change(np.array(Image.open(path)))).save(path)


def test_ade20k_ignores_0_and_counts_from_1(root):
    data = find_semantic_data(root, Reading())
    assert data.classes == ["red, crimson", "<b>green", "blue", "unused"]
    labels = data.splits["val"].read_labels(0)
    assert (labels[0, 0], labels[50, 0], labels[50, -1]) == (IGNORED, 0, 1)


def test_an_import_of_the_same_maps_keeps_0_as_a_class(root, tmp_path):
    names = ["edge", "red", "green", "blue"]
    folders = {"images": root / "images", "labels": root / "annotations"}
    out = import_data(root, tmp_path / "out", format="class-masks", classes=names, **folders)
    data = find_semantic_data(out, Reading())
    assert (data.layout, data.classes) == ("label maps", names)
    stored = np.array(Image.open(root / "annotations/validation/001.png"))
    assert (data.splits["val"].read_labels(1) == stored).all()
    edit_json(out / "labels/classes.json", lambda content: content.pop("classes"))
    with pytest.raises(UserError, match="damaged"):
        find_semantic_data(out, Reading())


def test_instances_are_painted_by_name_with_small_ones_on_top_and_crowds_ignored(tmp_path):
    def square(category, start, end, crowd=0):
        outline = [start, start, end, start, end, end, start, end]
        return {"image_id": 1, "category_id": category, "segmentation": [outline], "iscrowd": crowd}

    for role, (cat, dog) in (("train", (1, 2)), ("val", (7, 3))):
        (tmp_path / role).mkdir()
        Image.new("RGB", (40, 40), role == "val").save(tmp_path / role / "a.png")
        content = {
            "images": [{"id": 1, "file_name": "a.png", "width": 40, "height": 40}],
            "annotations": [square(dog, 8, 12), square(cat, 5, 20), square(dog, 15, 30, crowd=1)],
            "categories": [{"id": cat, "name": "cat"}, {"id": dog, "name": "dog"}],
        }
        (tmp_path / f"{role}.json").write_text(json.dumps(content))
    data = find_semantic_data(tmp_path, Reading())
    assert data.classes == ["background", "cat", "dog"]
    for split in data.splits.values():
        assert split.read_labels(0).diagonal()[[2, 6, 10, 17, 25]].tolist() == [0, 1, 2, 1, IGNORED]


@settings(max_examples=20)
@given(st.integers(0, 2**32 - 1), st.sampled_from(["L", "P", "RGB", "RGBA", "I;16"]))
def test_a_map_reads_alike_however_it_was_saved(tmp_path_factory, seed, mode):
    values = np.random.default_rng(seed).choice([0, 3, 200, 255], (5, 7)).astype(np.uint8)
    path = tmp_path_factory.mktemp("map") / "a.png"
    picture = Image.fromarray(values.astype(np.uint16) if mode == "I;16" else values)
    picture.convert(mode).save(path)
    meanings = {0: 2, 3: 0, 200: 1, 255: IGNORED}
    labels = MapFiles(path.parent, [], [path], meanings).read_labels(0)
    assert labels.tolist() == [[meanings[value] for value in row] for row in values.tolist()]


def test_the_hash_follows_the_labels_and_not_the_way_of_saving(root):
    before = described(root)
    names = root / "objectInfo150.txt"
    names.write_text(names.read_text().replace("\n", "\r\n") + "\r\n\r\n", "utf-8-sig")
    path = root / "annotations/validation/000.png"
    Image.open(path).convert("RGB").save(path)
    path.with_name("._000.png").write_bytes(b"from a Mac")
    assert described(root) == before
    edit_map(path, lambda values: values[:, ::-1])
    assert described(root)["val"].sha256 != before["val"].sha256


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), "but not both: 001"),
        (lambda path: path.write_bytes(b""), "Cannot read"),
        (lambda path: edit_map(path, lambda v: v[::2]), "is 151x100, but its map .* is 151x50"),
        (lambda path: edit_map(path, lambda v: v * 60), "no class: 120, 180"),
        (lambda path: edit_map(path, lambda v: v.astype("u2") + 256), "no class: 256"),
        (lambda path: edit_map(path, lambda v: np.dstack([v, v, 0 * v])), "holds colours"),
        (lambda path: (path.parents[2] / "objectInfo150.txt").unlink(), "0 may be a class"),
    ],
)
def test_bad_maps_are_refused_before_training(root, spoil, message):
    described(root)  # what has passed before must not hide the fault
    spoil(root / "annotations/training/001.png")
    with pytest.raises(UserError, match=message):
        described(root)


def test_shared_images_and_options_without_effect_are_refused(root):
    with pytest.raises(UserError, match="boxes is for COCO files"):
        described(root, boxes="corners")
    images = root / "images"
    (images / "validation/000.jpg").write_bytes((images / "training/000.jpg").read_bytes())
    with pytest.raises(UserError, match="also a training image"):
        described(root)
