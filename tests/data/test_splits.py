import hashlib
import json
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pycocotools.coco import COCO

from locodet import UserError
from locodet.data import make_splits
from locodet.data.annotations import read_annotations
from locodet.data.splits import Sampler
from tests.support import ROOT, edit_json, python


def write(path, ids):
    images = [{"id": key, "file_name": f"{key}.jpg", "width": 9, "height": 9} for key in ids]
    shape = {"category_id": 1, "bbox": [1, 1, 4, 4], "segmentation": [[1, 1, 5, 1, 5, 5]]}
    annotations = [{"id": n, "image_id": key, **shape} for n, key in enumerate(ids)]
    categories = [{"id": 1, "name": "a"}]
    path.write_text(json.dumps(dict(images=images, annotations=annotations, categories=categories)))
    return path


def drawn(path, count, seed):
    return [str(image["id"]) for image in Sampler(path).draw(count, seed)["images"]]


@given(st.data(), st.lists(st.integers(0, 10**12) | st.uuids().map(str), min_size=2, unique=True))
def test_splits_are_exact_nested_and_independent_of_order_and_spelling(tmp_path_factory, data, ids):
    folder, seed = tmp_path_factory.getbasetemp(), data.draw(st.integers(0, 2**40))
    small, large = sorted(data.draw(st.integers(1, len(ids))) for _ in range(2))
    file = write(folder / "a.json", ids)
    other = write(folder / "b.json", list(map(str, data.draw(st.permutations(ids)))))
    assert len(set(drawn(file, large, seed))) == large
    assert set(drawn(file, small, seed)) <= set(drawn(file, large, seed))
    assert drawn(other, large, seed) == drawn(file, large, seed)


def test_the_draw_never_changes(tmp_path):
    """From a shell: for i in $(seq 100); do echo $(printf 0:$i | sha256sum) $i; done | sort"""
    assert drawn(write(tmp_path / "a.json", range(1, 101)), 5, 0) == ["15", "44", "46", "87", "99"]


def test_each_image_has_the_same_chance(tmp_path):
    sampler = Sampler(write(tmp_path / "a.json", range(20)))
    counts = Counter(
        image["id"] for seed in range(1000) for image in sampler.draw(5, seed)["images"]
    )
    assert len(counts) == 20
    assert 200 < min(counts.values()) <= max(counts.values()) < 300  # 250, give or take 14


def test_splits_of_coco_are_whole_coco_files_with_unedited_records(real_data, tmp_path):
    source = real_data / "coco-mini/annotations/instances_train2017.json"
    arguments = [source, "--out", tmp_path, "--sizes", "12.9%", 100]
    done = python("-X", "importtime", ROOT / "tools/make_splits.py", *arguments)
    assert done.returncode == 0, done.stderr
    assert " torch" not in done.stderr
    assert "Missing classes: " in done.stderr and "without annotations" in done.stderr
    names = {f"n{size}_seed{seed}.json" for size in (25, 100) for seed in range(5)}
    assert {path.name for path in tmp_path.iterdir()} == names

    whole, part = COCO(source), COCO(tmp_path / "n25_seed3.json")
    assert len(part.imgs) == 25
    for key, image in part.imgs.items():
        assert (image, part.imgToAnns[key]) == (whole.imgs[key], whole.imgToAnns[key])
    for key in ("info", "licenses", "categories"):
        assert part.dataset[key] == whole.dataset[key]
    origin = {
        "source_images": 200,
        "source_sha256": hashlib.sha256(source.read_bytes()).hexdigest(),
    }
    assert part.dataset["split"] == {"seed": 3, "size": 25, **origin}


@pytest.mark.parametrize(
    ("sizes", "seeds", "message"),
    [
        ([2, 11], [0], "11 images, and .* has 10"),
        (["5%"], [0], "would have 0 images"),
        (["0.1"], [0], "number of images or a percentage"),
        ([2], [0, -1], "seed is a whole number"),
    ],
)
def test_mistakes_write_nothing(tmp_path, sizes, seeds, message):
    with pytest.raises(UserError, match=message):
        make_splits(write(tmp_path / "a.json", range(10)), tmp_path / "out", sizes, seeds)
    assert not (tmp_path / "out").exists()


def test_a_split_is_not_replaced_resplit_or_edited_unnoticed(tmp_path):
    source = write(tmp_path / "a.json", range(10))
    assert make_splits(source, tmp_path, [3], [0]) == make_splits(source, tmp_path, [3], [0])
    with pytest.raises(UserError, match="--overwrite"):
        make_splits(write(source, range(11)), tmp_path, [3], [0])
    [split] = make_splits(source, tmp_path, [3], [0], overwrite=True)
    with pytest.raises(UserError, match="a split already"):
        make_splits(split, tmp_path, [2])
    edit_json(split, lambda content: content["images"].append({**content["images"][0], "id": 99}))
    with pytest.raises(UserError, match="has been edited"):
        read_annotations(split)
