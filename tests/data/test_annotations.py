import contextlib
import copy
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pycocotools import mask as coco_mask

from locodet import UserError
from locodet.data.annotations import read_annotations
from locodet.data.fields import encoded_mask

CLEAN = {
    "images": [{"id": 7, "file_name": "a/é.jpg", "width": 20, "height": 10}],
    "categories": [{"id": 2, "name": "café"}, {"id": 5, "name": "tree"}],
    "annotations": [
        {
            "id": 1,
            "image_id": 7,
            "category_id": 2,
            "bbox": [1, 1, 4, 5],
            "segmentation": [[1, 1, 5, 1, 5, 6, 1, 6]],
            "area": 20,
            "iscrowd": 0,
        }
    ],
}
FIELDS = [(table, key) for table, records in CLEAN.items() for key in records[0]]
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=6) | st.dictionaries(st.sampled_from(["size", "counts"]), inner)
    ),
    max_leaves=8,
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("annotations") / "a.json"

    def read(change=lambda content: None, encoding="utf-8"):
        content = copy.deepcopy(CLEAN)
        change(content)
        text = json.dumps(content, ensure_ascii=False).replace("\u0301", "\\u0301")  # for cp1252
        path.write_bytes(text.encode(encoding))
        return read_annotations(path)

    return read


def setting(table, **values):
    return lambda content: content[table][0].update(values)


def test_a_clean_file_is_read_as_it_is(read):
    found = read()
    assert (found.images, found.annotations) == (CLEAN["images"], CLEAN["annotations"])
    assert found.categories == {"café": 2, "tree": 5}


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    changes=st.sets(
        st.sampled_from(
            [
                setting("images", id="7", width=20.0, height="10"),
                setting("images", file_name="a\\é.jpg"),
                setting("categories", name=" cafe\u0301 "),
                setting("annotations", id=0, category_id="2", iscrowd=False),
                setting("annotations", area=0, bbox=["1", 1.0, 4, 5]),
                setting("annotations", segmentation=[["1", 1, 5, 1, 5, 6, 1, 6]]),
                setting("annotations", segmentation=[1, 1, 5, 1, 5, 6, 1, 6]),
                setting("annotations", segmentation=[[1, 1], [5, 1], [5, 6], [1, 6]]),
                setting("annotations", segmentation=[[[1, 1], [5, 1], [5, 6], [1, 6]]]),
                setting("annotations", bbox=[]),
                lambda content: content["categories"].append(dict(content["categories"][1])),
                lambda content: content["annotations"][0].pop("area"),
                lambda content: content["annotations"][0].pop("iscrowd"),
                lambda content: content["categories"].append({"id": 0, "name": "café"}),
            ]
        )
    ),
)
def test_files_as_tools_save_them_equal_the_clean_one(read, encoding, changes):
    assert read(lambda content: [change(content) for change in changes], encoding) == read()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: content.pop("images"), "no list 'images'"),
        (lambda content: content["annotations"].clear(), "has no annotations"),
        (
            lambda content: content["images"].append({**CLEAN["images"][0], "width": 9}),
            "two images have the id",
        ),
        (lambda content: content["images"][0].pop("width"), "image 7: it has no 'width'"),
        (lambda content: content["categories"][1].update(id=2), "two categories have the id 2"),
        (setting("categories", name=None), "category 2: its name is None"),
        (setting("categories", name=" "), "Give the class a name"),
        (setting("annotations", segmentation={"size": [10, 20], "counts": "é"}), "damaged"),
        (setting("annotations", image_id=8), "annotation 1: no image has the id 8"),
        (setting("annotations", category_id=3), "annotation 1: no category has the id 3"),
        (setting("annotations", segmentation=[]), "has no masks.*loco_quick_boxes"),
        (setting("annotations", segmentation=[[]]), "needs a mask"),
        (setting("annotations", segmentation=[[1, 2, 3]]), "odd number"),
        (setting("annotations", segmentation={"size": [20, 10], "counts": [200]}), "has size"),
        (setting("annotations", segmentation={"size": [10, 20], "counts": [5]}), "add up"),
        (setting("annotations", bbox=[1, 1, float("nan"), 2]), "not a finite number"),
        (setting("annotations", bbox=[5, 5, -4, 2]), "negative"),
    ],
)
def test_faults_are_named(read, change, message):
    with pytest.raises(UserError, match=message):
        read(change)


def test_two_used_categories_with_one_name_are_ambiguous(read):
    def change(content):
        content["categories"][1]["name"] = "café"
        content["annotations"].append({**content["annotations"][0], "id": 2, "category_id": 5})

    with pytest.raises(UserError, match="2 and 5 are both named 'café'"):
        read(change)


def test_a_guessed_code_page_is_announced(read):
    assert "read as Windows-1252" in read(encoding="cp1252").warnings[0]


def test_many_faults_are_listed_and_counted(read):
    def change(content):
        [good] = content["annotations"]
        content["annotations"] += [{**good, "id": f"a{n}", "bbox": [1]} for n in range(12)]

    with pytest.raises(UserError, match=r"(?s)annotation 'a0': bbox.*'a9'.*and 2 more"):
        read(change)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"segmentation": [[1, 1, 5, 5]]}, "degenerate polygon"),
        ({"segmentation": [[1, 1, 5, 1, 5, 6], [1, 1, 1, 1, 3, 2, 5, 3]]}, "degenerate polygon"),
        ({"bbox": [1, 1, 0.5, 5]}, "below one pixel"),
        ({"bbox": [20, 1, 4, 5]}, "outside the image"),
        ({"bbox": [20 - 1e-14, 1, 4, 5]}, "outside the image"),
    ],
)
def test_what_mmdet_would_drop_is_kept_and_named(read, values, message):
    found = read(setting("annotations", id=41, **values))
    [warning] = found.warnings
    assert message in warning and warning.endswith(": 41")
    assert len(found.annotations) == 1
    assert read().warnings == []


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    with (tmp_path / "a.json").open("wb") as file:
        file.truncate(5 * 2**30)  # takes no space
    with pytest.raises(UserError, match=r"5\.0 GiB, and the limit"):
        read_annotations(tmp_path / "a.json")


@pytest.mark.parametrize(("table", "key"), FIELDS)
@given(value=JSON)
def test_any_value_gives_a_usable_file_or_a_clear_error(read, table, key, value):
    with contextlib.suppress(UserError):
        found = read(setting(table, **{key: value}))
        [annotation], [image] = found.annotations, found.images
        assert annotation["image_id"] == image["id"]
        assert annotation["category_id"] in found.categories.values()
        json.dumps(annotation, allow_nan=False)


def test_a_polygon_of_two_points_is_an_empty_mask():
    assert coco_mask.area(encoded_mask([[1, 1, 5, 5]], CLEAN["images"][0])) == 0
