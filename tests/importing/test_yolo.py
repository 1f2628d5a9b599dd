import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from locodet.common.errors import UserError
from locodet.data.importing.importer import import_data
from tests.importing import support
from tests.importing.support import NAMES, all_objects, content_of, photo, write

LAYOUTS = {
    "ultralytics": ("images/{role}", "labels/{role}"),
    "roboflow": ("{role}/images", "{role}/labels"),
    "darknet": ("data/{letter}", "data/{letter}"),
}


@settings(max_examples=25)
@given(support.data_sets(), st.sampled_from(sorted(LAYOUTS)), st.booleans())
def test_objects_come_back(data, layout, polygons):
    with support.folders() as (src, out):
        lists = {"train": "", "val": ""}
        for role, stem, width, height, objects in support.each_scene(data):
            images, labels = (path.format(role=role, letter=role[0]) for path in LAYOUTS[layout])
            photo(src / images / f"{stem}.jpg", width, height)
            lists[role] += f"C:\\elsewhere\\{role[0]}\\{stem}.jpg\r\n"
            lines = []
            for name, x, y, w, h in objects:
                points = [[x + w / 2, y + h / 2], [w, h]]
                if polygons:
                    points = [*support.outline(x, y, w, h), [x, y + 1]]
                values = (np.array(points) / (width, height)).ravel()
                lines.append(" ".join(map(str, [NAMES.index(name), *values])))
            write(src / labels / f"{stem}.txt", "\n".join(lines))
        if layout == "darknet":
            write(src / "obj.names", "\n".join(NAMES))
            write(src / "train.txt", lists["train"])
            write(src / "valid.txt", lists["val"])
        else:
            train, val = (LAYOUTS[layout][0].format(role=role) for role in support.ROLES)
            text = f"train: ../{train}\nval: /content/{val}\nnames: [{', '.join(NAMES)}]\n"
            write(src / "data.yaml", text + "task: segment" * polygons)
        assert support.read_back(import_data(src, out), masks=polygons) == data


def labelled(src, text, yaml="names: [cat]"):
    write(src / "data.yaml", yaml)
    for index in range(5):
        photo(src / "images" / f"{index}.jpg", 100, 100)
        write(src / "labels" / f"{index}.txt", text)
    return src


@pytest.mark.parametrize(
    "line, message",
    [
        ("0 .5 .5 .2 .2 .93", "confidence"),
        ("0 .1 .1 .5 .1 .5 .6 .93", "confidence"),
        ("0 50 50 20 20", "may be pixels"),
        ("1 .5 .5 .2 .2", "class 1 has no name"),
        ("0.5 .5 .5 .2 .2", "whole number"),
        ("0 .5 .5 nan .2", "not a number"),
        ("0 .5 .5 -.2 .2", "negative"),
        ("0;.5;.5;.2;.2", "spaces"),
        ("0 1.3 .5 .2 .2", "outside"),
        ("0 .5 .5 .2 .2 .45 .45 .55 .52 .5 .58", "keypoints"),
        ("0 .5 .5 .2 .2 .45 .45 1 .55 .52 1", "keypoints"),
    ],
)
def test_bad_lines_are_refused(src, out, line, message):
    with pytest.raises(UserError, match=rf"0\.txt, line 2: .*{message}"):
        import_data(labelled(src, f"\n{line}"), out, format="yolo")
    assert not out.exists()


@pytest.mark.parametrize(
    "line, yaml",
    [
        ("0 .5 .5 .2 .2 .45 .45 2 .55 .52 1", "names: [cat]\nkpt_shape: [2, 3]"),
        ("0 .5 .4 .6 .5 .5 .6 .4 .5", "names: [cat]"),
        ("0 0,5 0,5 0,2 0,2", "names: {0: cat}"),
    ],
    ids=["pose", "oriented", "decimal commas"],
)
def test_lines_that_give_only_a_box(src, out, line, yaml):
    import_data(labelled(src, line, yaml), out)
    found = [(item["bbox"], item.get("segmentation")) for item in all_objects(out)]
    assert found == [([40, 40, 20, 20], None)] * 5


def test_a_triangle_is_a_polygon(src, out):
    import_data(labelled(src, "0 .1 .1 .9 .1 .9 .8"), out)
    assert all_objects(out)[0]["segmentation"] == [[10, 10, 90, 10, 90, 80]]


def test_files_without_partners_are_counted(src, out, capsys):
    labelled(src, "0 .5 .5 .2 .2")
    photo(src / "images" / "empty.jpg")
    write(src / "labels" / "gone.txt", "0 .5 .5 .2 .2")
    write(src / "labels" / "._0.txt", "\0")
    import_data(src, out)
    said = capsys.readouterr().err
    assert "kept as background, as YOLO does (1)" in said
    assert "label files with no image were left out (1)" in said
    assert "empty" in support.stems_of(out, "train") + support.stems_of(out, "val")


def test_validating_on_the_training_images_is_not_kept(src, out):
    import_data(labelled(src, "0 .5 .5 .2 .2", "names: [cat]\ntrain: images\nval: images"), out)
    assert [len(support.stems_of(out, role)) for role in support.ROLES] == [4, 1]


def test_names_in_a_code_page_need_the_encoding(src, out):
    labelled(src, "0 .5 .5 .2 .2", yaml="")
    write(src / "classes.txt", "汽车\n", "gbk")
    with pytest.raises(UserError, match="--encoding"):
        import_data(src, out)
    import_data(src, out, encoding="gbk")
    assert support.content_of(out, "val")["categories"] == [{"id": 1, "name": "汽车"}]


def test_lists_of_classes_must_agree(src, out):
    labelled(src, "0 .5 .5 .2 .2", yaml="")
    write(src / "classes.txt", "cat\ndog")
    write(src / "labels" / "classes.txt", "dog\ncat")
    with pytest.raises(UserError, match="lists of classes differ"):
        import_data(src, out)


def test_folder_names_decide_where_the_paths_in_data_yaml_lead_nowhere(src, out):
    write(src / "data.yaml", "names: [cat]\ntrain: ../train/images\nval: ../valid/images")
    for role in support.ROLES:
        photo(src / "images" / role / f"{role}.jpg")
        write(src / "labels" / role / f"{role}.txt", "0 .5 .5 .2 .2")
    assert support.stems_of(import_data(src, out), "val") == ["val"]


@pytest.mark.parametrize("unlabelled, setting", [(6, ""), (1, "skip_if_label_file_missing: true")])
def test_unfinished_labelling_gives_no_background(src, out, unlabelled, setting):
    labelled(src, "0 .5 .5 .2 .2", f"names: [cat]\n{setting}")
    for index in range(unlabelled):
        photo(src / "images" / f"later{index}.jpg")
    import_data(src, out)
    assert sum(len(support.stems_of(out, role)) for role in support.ROLES) == 5


@pytest.mark.parametrize(
    "text", ["# my classes\ncat\ndog", "## v2\n\ncat  # 0\n# pets\ndog # 1\n", "cat\ndog\n# end"]
)
def test_comments_do_not_rename_classes(tmp_path, text):
    for number in range(5):
        photo(tmp_path / f"src/{number}.png", 40 + number)
        write(tmp_path / f"src/{number}.txt", "1 .5 .5 .2 .2")
    write(tmp_path / "src/classes.txt", text)
    out = import_data(tmp_path / "src", tmp_path / "out")
    assert [each["name"] for each in content_of(out, "val")["categories"]] == ["cat", "dog"]


@pytest.mark.parametrize("role, is_named", [("test", False), ("valid", True)])
def test_the_account_is_of_the_splits_that_are_kept(src, out, capsys, role, is_named):
    write(src / "data.yaml", "names: [cat]")
    for split in ("train", "valid", "test"):
        photo(src / split / "images" / f"{split}.jpg", 100, 100)
        faults = "\n0 .5 .5 0 0\n0 .2 .2 .01 .01" if split == role else ""
        write(src / split / "labels" / f"{split}.txt", "0 .5 .5 .2 .2" + faults)
    import_data(src, out, dry_run=True)
    said = capsys.readouterr().err
    assert ("objects with no area" in said) == is_named
    assert ("1 of 3 objects has at most 4 pixels" in said) == is_named
    assert f"cat ({2 + is_named})" in said
