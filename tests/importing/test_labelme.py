import base64
import io
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from locodet.common.errors import UserError
from locodet.data.importing.importer import import_data
from tests.importing import support
from tests.importing.support import all_objects, outline, photo, write


def shape(kind, points, label="cat", **more):
    return {"label": label, "shape_type": kind, "points": points, **more}


def drawn(kind, name, x, y, w, h):
    if kind == "rectangle":
        return [shape(kind, [[x + w, y], [x, y + h]], name)]
    if kind == "group":
        halves = outline(x, y, 1, h), outline(x + 1, y, w - 1, h)
        return [shape("polygon", half, name, group_id=x // 10) for half in halves]
    if kind == "mask":
        file = io.BytesIO()
        Image.new("L", (w, h), 1).save(file, "PNG")
        mask = base64.b64encode(file.getvalue()).decode()
        return [shape(kind, [[x, y], [x + w - 1, y + h - 1]], name, mask=mask)]
    return [shape(kind, outline(x, y, w, h), name, group_id=None)]


def labelled(src, shapes, **more):
    for index in range(5):
        photo(src / f"{index}.jpg")
        write(src / f"{index}.json", {"shapes": shapes, "imagePath": "x.jpg", **more})
    return src


@settings(max_examples=25)
@given(support.data_sets(), st.sampled_from(["polygon", "rectangle", "group", "mask"]))
def test_objects_come_back(data, kind):
    with support.folders() as (src, out):
        for role, stem, width, height, objects in support.each_scene(data):
            photo(src / role / f"{stem}.png", width, height)
            shapes = [part for item in objects for part in drawn(kind, *item)]
            content = {"shapes": shapes, "imageWidth": width, "imageHeight": height}
            write(src / role / f"{stem}.json", content)
        assert support.read_back(import_data(src, out), masks=kind != "rectangle") == data


def test_circles_are_filled_and_lines_are_counted(src, out, capsys):
    shapes = [shape("circle", [[20, 10], [20, 2]]), shape("linestrip", outline(1, 1, 9, 9))]
    import_data(labelled(src, shapes), out)
    found = all_objects(out)
    assert [item["bbox"] for item in found] == [[12, 2, 16, 16]] * 5
    assert found[0]["area"] == pytest.approx(64 * math.pi, rel=0.05)
    assert "have no area and were left out (5)" in capsys.readouterr().err


@pytest.mark.parametrize(
    "shapes, more, message",
    [
        ([shape("cuboid", outline(1, 1, 5, 5))], {}, "shape 1: a 'cuboid'"),
        ([shape("polygon", [1, 2, 3])], {}, "pairs"),
        ([shape("polygon", outline(1, 1, 5, 5), None)], {}, "no name"),
        ([shape("polygon", outline(1, 1, 5, 1e9))], {}, "far outside"),
        ([shape("mask", [[1, 1], [2, 2]], mask="?")], {}, "cannot be decoded"),
        ([], {"imageWidth": 80, "imageHeight": 40}, "resized"),
    ],
)
def test_bad_files_are_refused(src, out, shapes, more, message):
    with pytest.raises(UserError, match=rf"0\.json.*{message}"):
        import_data(labelled(src, shapes, **more), out)
