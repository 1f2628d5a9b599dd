import pytest
from hypothesis import given, settings
from PIL import ExifTags, Image

from locodet.common.errors import UserError
from locodet.data.importing.importer import import_data
from tests.importing import support
from tests.importing.support import all_objects, photo, write


def element(name, *corners, extra=""):
    box = "<xmin>{}</xmin><ymin>{}</ymin><xmax>{}</xmax><ymax>{}</ymax>".format(*corners)
    return f"<object><name>{name}</name>{extra}<bndbox>{box}</bndbox></object>"


def document(objects, width=40, height=20):
    size = f"<size><width>{width}</width><height>{height}</height></size>"
    return f"<annotation>{size}{objects}</annotation>"


def labelled(src, text, encoding="utf-8"):
    for index in range(5):
        photo(src / f"{index}.jpg")
        write(src / f"{index}.xml", text, encoding)
    return src


@settings(max_examples=20)
@given(support.data_sets())
def test_objects_come_back(data):
    data = {role: {role[0] + stem: data[role][stem] for stem in data[role]} for role in data}
    with support.folders() as (src, out):
        for role, stem, width, height, objects in support.each_scene(data):
            photo(src / "JPEGImages" / f"{stem}.jpg", width, height)
            text = "".join(
                element(name, x + 1, y + 1, x + w, y + h) for name, x, y, w, h in objects
            )
            write(src / "Annotations" / f"{stem}.xml", document(text, width, height))
            write(src / "ImageSets" / "Main" / f"{role}.txt", "\n".join(data[role]))
        assert support.read_back(import_data(src, out), masks=False) == data


def test_corners_from_zero_difficult_objects_and_parts(src, out):
    part = element("hand", 1, 1, 2, 2).replace("object", "part")
    text = element("cat", 0, 2, 10, 8, extra=part)
    text += element("cat", 5, 5, 9, 9, extra="<difficult>1</difficult>")
    import_data(labelled(src, document(text)), out)
    found = [(item["bbox"], item["iscrowd"]) for item in all_objects(out)]
    assert found == [([0, 2, 10, 6], 0), ([5, 5, 4, 4], 1)] * 5


def test_a_declared_encoding_is_used(src, out):
    text = '<?xml version="1.0" encoding="GBK"?>' + document(element("汽车", 1, 1, 5, 5))
    import_data(labelled(src, text, "gbk"), out)
    assert support.content_of(out, "val")["categories"][0]["name"] == "汽车"


@pytest.mark.parametrize(
    "text, message",
    [
        (document(element("cat", 1, 1, 5, 5), 80, 40), "resized"),
        (document(element("cat", 9, 1, 5, 5)), "object 1: xmax"),
        (document(element("", 1, 1, 5, 5)), "no name"),
        (document(element("cat", 0.1, 0.1, 0.5, 0.5)), "0 to 1"),
        (document("<object><name>cat</name></object>"), "no <bndbox>"),
        (document("")[:-3], "not valid XML"),
        ('<!DOCTYPE a [<!ENTITY n "cat">]>' + document(element("&n;", 1, 1, 5, 5)), "DOCTYPE"),
    ],
)
def test_bad_files_are_refused(src, out, text, message):
    with pytest.raises(UserError, match=rf"0\.xml.*{message}"):
        import_data(labelled(src, text), out)
    assert not out.exists()


def test_labels_that_ignore_the_rotation_are_refused(src, out):
    labelled(src, document(element("cat", 1, 1, 5, 5)))
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    photo(src / "3.jpg", exif=exif)
    with pytest.raises(UserError, match=r"3\.xml.*EXIF"):
        import_data(src, out)


def test_a_class_outside_the_given_ones_is_refused(src, out):
    with pytest.raises(UserError, match="Did you mean 'cat'"):
        import_data(labelled(src, document(element("catt", 1, 1, 5, 5))), out, classes=["cat"])
