import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from locodet.common.errors import UserError
from locodet.data.importing.importer import import_data
from locodet.data.splits import draw_positions
from tests.importing import support
from tests.importing.support import NAMES, content_of, photo, write

CATEGORIES = [{"id": index, "name": name} for index, name in enumerate(NAMES)]


@settings(max_examples=20)
@given(support.data_sets(), st.sampled_from(["", "D:\\work\\", "../old/"]))
def test_objects_come_back(data, prefix):
    with support.folders() as (src, out):
        files = {role: {"images": [], "annotations": [], "categories": CATEGORIES} for role in data}
        for role, stem, width, height, objects in support.each_scene(data):
            photo(src / f"{role}_pictures" / f"{stem}.jpg", width, height)
            key, size = len(files[role]["images"]), {"width": width, "height": height}
            files[role]["images"].append({"id": key, "file_name": f"{prefix}{stem}.jpg", **size})
            files[role]["annotations"] += [
                {"image_id": key, "category_id": NAMES.index(name), "bbox": box}
                for name, *box in objects
            ]
            write(src / f"my_{role}.json", files[role])
        assert support.read_back(import_data(src, out), masks=False) == data


@pytest.fixture
def content(src):
    ids = range(30, 40)
    for key in ids:
        photo(src / "images" / f"{key}.jpg")
    return {
        "info": {"year": 2020},
        "images": [{"id": key, "file_name": f"{key}.jpg", "license": 3} for key in ids],
        "annotations": [{"id": key, "image_id": key, "bbox": [1, 2, 3, 4]} for key in ids],
        "categories": CATEGORIES,
    }


def test_one_file_is_divided_by_the_rule_of_splits_with_its_records_kept(src, out, content):
    write(src / "result.json", content)
    import_data(src / "result.json", out, val=3, seed=4)
    drawn = sorted(draw_positions(range(30, 40), 3, 4))
    for role, positions in (("val", drawn), ("train", sorted(set(range(10)) - set(drawn)))):
        kept = {key: [content[key][i] for i in positions] for key in ("images", "annotations")}
        assert content_of(out, role) == {**content, **kept}


def test_an_annotation_of_no_image_is_refused(src, out, content):
    content["annotations"][2]["image_id"] = 7
    write(src / "result.json", content)
    with pytest.raises(UserError, match="position 2 is for the image 7"):
        import_data(src, out)


@pytest.mark.parametrize(
    "names, message", [(("train", "val"), "Both splits hold"), (("a", "b"), "Several COCO files")]
)
def test_doubtful_pairs_of_files_are_refused(src, out, content, names, message):
    for name in names:
        write(src / f"{name}.json", content)
    with pytest.raises(UserError, match=message):
        import_data(src, out)
