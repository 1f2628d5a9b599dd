"""Splits and classes, as each tool states them, and the account of all other files."""

import pytest

from locodet import UserError
from locodet.data import check_data, import_data
from tests.importing.support import all_objects, content_of, photo, stems_of, write

ROW = "0 .5 .5 .2 .2"
VOC = (
    "<annotation><object><name>{}</name><bndbox><xmin>10</xmin><ymin>8</ymin><xmax>30</xmax>"
    "<ymax>12</ymax></bndbox>{}</object></annotation>"
)


def yolo(folder, stems="abcde", row=ROW, images="images", labels="labels"):
    for stem in stems:
        photo(folder / images / f"{stem}.jpg", 100, 100)
        write(folder / labels / f"{stem}.txt", row)
    return folder


def split_yolo(folder, train="abc", val="de"):
    for role, stems in {"train": train, "val": val}.items():
        yolo(folder, stems, images=f"images/{role}", labels=f"labels/{role}")


def voc(folder, extra="", names=("dog",)):
    for number, stem in enumerate("abcde"):
        photo(folder / f"JPEGImages/{stem}.jpg", 40, 40)
        write(folder / f"Annotations/{stem}.xml", VOC.format(names[number % len(names)], extra))
    return folder


def names_of(out):
    return [each["name"] for each in content_of(out, "val")["categories"]]


@pytest.mark.parametrize(
    "files",
    [
        {"set.yaml": "nc: 1\ntrain: one.txt\nval: two.txt"},
        {"set.yaml": "names: [cat]\ntrain: one.txt\nvalidation: two.txt"},
        {"cfg/my.data": "# mine\nclasses= 1\ntrain  = data/one.txt\nvalid = data/two.txt\n"},
        {
            "my.data": "train=one.txt\r\nvalid=test.txt\r\n",
            "test.txt": "images/a.jpg\nimages/e.jpg",
        },
        {"train_list.txt": "b\nc\nd", "val_list.txt": "a\ne"},
    ],
)
def test_the_stated_split_is_kept(src, out, files):
    lists = {"one.txt": "./images/b.jpg\n./images/c.jpg\nd.jpg", "two.txt": "a.jpg\ne.jpg"}
    for name, text in {**lists, **files}.items():
        write(src / name, text)
    assert stems_of(import_data(yolo(src), out), "val") == ["a", "e"]


def test_obj_data_chooses_among_lists_of_classes(src, out):
    write(src / "obj.data", "train = train.txt\nnames = data/mine.names")
    for name, text in {
        "train.txt": "a\nb\nc\nd\ne",
        "mine.names": "nut",
        "coco.names": "x",
    }.items():
        write(src / name, text)
    assert names_of(import_data(yolo(src), out)) == ["nut"]


@pytest.mark.parametrize("path", ["../datasets/cats", "cats", "{root}/datasets/cats"])
def test_path_leads_to_the_data_and_to_no_other(tmp_path, out, path):
    split_yolo(tmp_path / "datasets/cats")
    split_yolo(tmp_path / "datasets/dogs", "fg", "h")
    split_yolo(tmp_path / "code", "ij", "k")
    text = f"path: {path.format(root=tmp_path)}\ntrain: images/train\nval: images/val\nnames: [cat]"
    write(tmp_path / "code/cats.yaml", text)
    import_data(tmp_path / "code/cats.yaml", out)
    assert (stems_of(out, "train"), stems_of(out, "val")) == (["a", "b", "c"], ["d", "e"])


def test_a_path_that_leads_nowhere_is_named(src, out, capsys):
    split_yolo(src)
    write(src / "data.yaml", "path: /no/such/set\ntrain: images/train\nval: images/val\nnames: [a]")
    assert stems_of(import_data(src, out), "val") == ["d", "e"]
    assert "Warning: `path: /no/such/set`" in capsys.readouterr().err


def test_splits_beside_the_descriptions_folder(tmp_path, out):
    split_yolo(tmp_path / "set")
    write(tmp_path / "set/cfg/a.yaml", "train: ../images/train\nval: ../images/val\nnames: [a]")
    assert stems_of(import_data(tmp_path / "set/cfg/a.yaml", out), "val") == ["d", "e"]


def test_a_folder_of_backgrounds_is_kept(src, out):
    split_yolo(src)
    photo(src / "images/empty/sky.jpg")
    photo(src / "images/later/unseen.jpg")
    write(src / "data.yaml", "train: [images/train, images/empty]\nval: images/val\nnames: [a]")
    assert stems_of(import_data(src, out), "train") == ["a", "b", "c", "sky"]


@pytest.mark.parametrize(
    "row",
    [
        f"{ROW}\n0 0.50 0.5 0.2 0.2",
        "0,.5,.5,.2,.2",
        "0, 0.5, 0.5, 0.2, 0.2",
        "0 .5 .5 .2 .2 .4 .4 .6 .4 .6 .6\n1 .2 .2 .2 .2 .1 .1 .3 .1 .3 .3 .1 .3",
    ],
    ids=["repeated", "commas", "commas and spaces", "box and polygon"],
)
def test_rows_as_other_tools_write_them(src, out, row):
    write(src / "data.yaml", "names: [a, b]")
    import_data(yolo(src, row=row), out)
    assert [o["bbox"] for o in all_objects(out) if o["category_id"] == 1] == [[40, 40, 20, 20]] * 5


def test_a_row_that_cannot_be_read_is_named_beside_a_description(src, out):
    write(src / "data.yaml", "names: [cat]")
    with pytest.raises(UserError, match=r"a\.txt, line 1: 'cat' is not a number"):
        import_data(yolo(src, row="cat .5 .5 .2 .2"), out)


def test_every_class_without_a_name_is_listed(src, out):
    rows = "\n".join(f"{number} .5 .5 .2 .2" for number in range(7))
    with pytest.raises(UserError, match=r"Without a name: 1, 2, 3, 4, 5, 6\."):
        import_data(yolo(src, row=rows), out, classes=["cat"])
    with pytest.raises(UserError, match=r"lacks 'a', 'b', 'c', 'd'\."):
        import_data(voc(src / "voc", names="abcde"), out, classes=["e"])


@pytest.mark.parametrize("line", ["JPEGImages/{0}.jpg Annotations/{0}.xml", "{0}.jpg,{0}.xml"])
def test_lists_with_two_columns_and_lists_that_agree(src, out, line):
    for role, stems in {"train": "abc", "valid": "de"}.items():
        write(src / f"{role}.txt", "\n".join(map(line.format, stems)))
        write(src / f"ImageSets/Main/{role}.txt", "\n".join(stems))
    assert stems_of(import_data(voc(src), out), "val") == ["d", "e"]
    write(src / "ImageSets/Main/valid.txt", "d")
    with pytest.raises(UserError, match="split lists, which differ"):
        import_data(src, out, overwrite=True)
    assert stems_of(import_data(src, out, val=src / "valid.txt", overwrite=True), "val") == [*"de"]


def test_every_file_is_used_or_counted(src, out, capsys):
    write(voc(src) / "folds/my_split.json", {"held": ["a"]})
    write(src / "label_list.txt", "dog")
    for name in ("notes/1.md", "notes/2.md", "LICENSE"):
        write(src / name, "text")
    import_data(src, out)
    said = capsys.readouterr().err
    assert "Not used (3 files): 2 .md files in notes, LICENSE." in said
    assert "were not understood: folds/my_split.json." in said
    assert "may be stated in my_split.json" in said and "has no validation split" not in said


@pytest.mark.parametrize(
    "extra",
    [
        "<attributes><attribute><name>rotation</name><value>90.0</value></attribute></attributes>",
        "<rotation>270</rotation>",
    ],
)
def test_a_rotation_in_voc_is_applied(src, out, extra):
    import_data(voc(src, extra), out)
    assert [item["bbox"] for item in all_objects(out)] == [[18, 0, 4, 20]] * 5


def test_an_angle_of_unknown_unit_is_named(src, out, capsys):
    import_data(voc(src, "<angle>1.57</angle>"), out)
    assert "`angle`, which was not applied (5)" in capsys.readouterr().err


def test_a_rotation_in_coco_and_labelme_is_applied(tmp_path, capsys):
    turned = {"attributes": {"rotation": 90.0}}
    images = [{"id": n, "file_name": f"{n}.jpg", "width": 40, "height": 40} for n in range(5)]
    objects = [
        {"image_id": n, "category_id": 1, "bbox": [10, 8, 20, 4], **turned} for n in range(5)
    ]
    content = {"images": images, "annotations": objects, "categories": [{"id": 1, "name": "pen"}]}
    write(tmp_path / "coco/all.json", content)
    shape = {"label": "pen", "shape_type": "rectangle", "points": [[10, 8], [30, 12]], **turned}
    for number in range(5):
        write(tmp_path / f"labelme/{number}.json", {"shapes": [shape]})
        for kind in ("coco", "labelme"):
            photo(tmp_path / f"{kind}/{number}.jpg", 40, 40)
    for kind in ("coco", "labelme"):
        out = import_data(tmp_path / kind, tmp_path / f"{kind}-out")
        assert [item["bbox"] for item in all_objects(out)] == [[18, 0, 4, 20]] * 5
    check_data(tmp_path / "coco/all.json")
    assert "5 annotations have a rotation, which is not applied" in capsys.readouterr().err


def test_numbered_classes_are_doubted_and_can_be_joined(src, out, capsys):
    import_data(voc(src, names=("cow-1", "cow_2", "cow3")), out)
    assert "cow-1, cow3, cow_2 differ only by a number" in capsys.readouterr().err
    assert names_of(import_data(src, out, classes=["cow"], overwrite=True)) == ["cow"]
    assert len(all_objects(out)) == 5


def test_a_list_that_names_no_image_is_not_taken_for_no_split(src, out, capsys):
    write(voc(src) / "val.txt", "elsewhere/x.jpg")
    import_data(src, out)
    assert "a validation split may be stated in val.txt" in capsys.readouterr().err
