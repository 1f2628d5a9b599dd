import json
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from locodet.common.errors import UserError
from locodet.data.importing.importer import import_data
from locodet.data.importing.recognise import MASKS, recognise_format
from tests.importing import support
from tests.importing.support import NAMES, all_objects, photo, save

COLOURS = np.array([[0, 0, 0], [200, 0, 0], [0, 90, 0], [9, 9, 250]], np.uint8)
PLACES = [
    ("images/{role}/{stem}.png", "masks/{role}/{stem}.png"),
    ("{role}/{stem}.jpg", "{role}/{stem}.png"),
    ("{role}/{stem}.png", "{role}/{stem}_mask.png"),
]


def with_palette(indices, colours=COLOURS):
    picture = Image.fromarray(indices)
    picture.putpalette(colours.tobytes())
    return picture


def labelled(src, *maps, suffix="png"):
    for index in range(5):
        photo(src / "images" / f"{index}.jpg")
        save(src / "masks" / f"{index}.{suffix}", maps[index % len(maps)])
    return src


def squares(*values):
    label_map = np.zeros((20, 40), np.uint8)
    for position, value in enumerate(values):
        label_map[2:5, 3 * position : 3 * position + 2] = value
    return label_map


@settings(max_examples=20)
@given(support.data_sets(), st.sampled_from(PLACES), st.sampled_from([1, 9000]))
def test_instances_come_back(data, places, step):
    with support.folders() as (src, out):
        for role, stem, width, height, objects in support.each_scene(data):
            ids = np.zeros((height, width), np.uint16)
            for number, (_, x, y, w, h) in enumerate(objects, start=1):
                ids[y : y + h, x : x + w] = number * step
            objects[:] = sorted(("cell", *item[1:]) for item in objects)
            photo(src / places[0].format(role=role, stem=stem), width, height)
            save(src / places[1].format(role=role, stem=stem), ids)
        import_data(src, out, format="instance-masks", classes=["cell"])
        assert support.read_back(out, masks=True) == data


@settings(max_examples=25)
@given(support.data_sets(), st.sampled_from(PLACES), st.sampled_from(["index", "palette", "rgb"]))
def test_classes_come_back(data, places, kind):
    with support.folders() as (src, out):
        expected = {}
        for role, stem, width, height, objects in support.each_scene(data):
            indices = expected[role, stem] = np.zeros((height, width), np.uint8)
            for name, x, y, w, h in objects:
                indices[y : y + h, x : x + w] = NAMES.index(name) + 1
            stored = {"index": indices, "palette": with_palette(indices), "rgb": COLOURS[indices]}
            photo(src / places[0].format(role=role, stem=stem), width, height)
            save(src / places[1].format(role=role, stem=stem), stored[kind])
        classes = ["background", *NAMES]
        if kind == "rgb":
            classes = [f"{name}=#{bytes(COLOURS[1 + i]).hex()}" for i, name in enumerate(NAMES)]
        import_data(src, out, format="class-masks", classes=classes)
        assert support.read_back(out, masks=True) == data
        for (role, stem), indices in expected.items():
            assert np.array_equal(Image.open(out / "labels" / role / f"{stem}.png"), indices)
        listed = json.loads((out / "labels" / "classes.json").read_text())["classes"]
        assert [item["name"] for item in listed] == ["background", *NAMES]


@pytest.mark.parametrize(
    "values, kept, count", [((255, 255), [0, 1], 10), ((1, 255), [0, 1, 255], 5)]
)
def test_255_is_ignored_unless_the_maps_are_black_and_white(src, out, values, kept, count):
    import_data(labelled(src, squares(*values)), out, format="class-masks")
    assert np.unique(Image.open(next((out / "labels" / "val").iterdir()))).tolist() == kept
    assert len(all_objects(out)) == count


def test_renumbered_palettes_are_read_by_colour(src, out):
    maps = with_palette(squares(1, 2)), with_palette(squares(2, 1), COLOURS[[0, 2, 1]])
    import_data(labelled(src, *maps), out, format="class-masks")
    assert len({(item["bbox"][0], item["category_id"]) for item in all_objects(out)}) == 2


def test_outlines_of_255_are_no_instance(src, out):
    import_data(labelled(src, squares(1, 2, 255)), out, format="instance-masks")
    assert len(all_objects(out)) == 10


NOISE = np.random.default_rng(0).integers(0, 200, (20, 40), np.uint8)


@pytest.mark.parametrize(
    "label_map, options, message",
    [
        (squares(1, 2), {"format": None}, "could be objects or classes"),
        (squares(1, 2), {"classes": ["cat", "dog"]}, "background comes first"),
        (squares(128, 255), {}, "255 could be a class"),
        (squares(1)[:10], {}, "resized"),
        (NOISE, {}, "smoothed"),
        (COLOURS[squares(1, 2)], {"classes": ["cat", "dog"]}, "no order"),
        (COLOURS[squares(1, 2)], {"classes": ["cat=#c80000"]}, "No class is named for #005a00"),
        (squares(255, 255), {"format": "instance-masks"}, "--format class-masks"),
        (squares(1, 2), {"format": "instance-masks", "classes": ["a", "b"]}, "one class"),
    ],
)
def test_doubtful_maps_are_refused(src, out, label_map, options, message):
    with pytest.raises(UserError, match=message):
        import_data(labelled(src, label_map), out, **{"format": "class-masks", **options})
    assert not out.exists()


def test_jpeg_maps_are_refused(src, out):
    with pytest.raises(UserError, match="JPEG"):
        import_data(labelled(src, squares(255), suffix="jpg"), out, format="class-masks")


@pytest.mark.parametrize(
    "maps, expected",
    [
        ([squares(*range(1, count)) for count in (4, 7, 12)], "instance-masks"),
        ([squares(1, 1, 2, 2, 2)], "class-masks"),
        ([squares(1, 1, 5), squares(3, 3, 5, 5)], "class-masks"),
        ([squares(*range(1, 12))], MASKS),
    ],
)
def test_maps_are_recognised_only_on_good_evidence(src, maps, expected):
    assert recognise_format(labelled(src, *maps)) == expected


def test_real_nuclei(real_data, out):
    import_data(real_data / "nuclei", out)
    counts = [len(support.content_of(out, role)["annotations"]) for role in support.ROLES]
    assert counts == [7121, 2422]


def counts_of(out):
    names = {each["id"]: each["name"] for each in support.content_of(out, "val")["categories"]}
    return Counter(names[item["category_id"]] for item in all_objects(out))


def test_maps_of_ones_and_of_white_are_one_class(src, out):
    import_data(labelled(src, squares(255), squares(1), squares(255)), out, format="class-masks")
    assert counts_of(out) == {"1": 5}


@pytest.mark.parametrize("stray", [1, 7, 254])
def test_a_stray_value_does_not_make_white_ignored(src, out, stray):
    labelled(src, *[squares(255)] * 4, squares(255, stray))
    with pytest.raises(UserError, match=rf"255 seems to be a class, but others hold {stray}, as"):
        import_data(src, out, format="class-masks")
    import_data(src, out, format="class-masks", classes=["cell=255", "ignore=other"])
    assert counts_of(out) == {"cell": 5}


def test_ignoring_most_of_the_foreground_is_doubted(src, out, capsys):
    import_data(labelled(src, squares(1, 255, 255, 255)), out, format="class-masks")
    assert "75% of the pixels outside the background are ignored" in capsys.readouterr().err


def test_white_is_an_outline_in_all_maps_or_in_none(src, out):
    maps = squares(1, 3, 255), squares(1, 2, 255), squares(255), squares(2, 255)
    import_data(labelled(src, *maps), out, format="instance-masks", val=2)
    assert len(all_objects(out)) == 7
    labelled(src, squares(127, 255), squares(85, 170, 255), squares(255))
    import_data(src, out, format="instance-masks", overwrite=True)
    assert len(all_objects(out)) == 11


@pytest.mark.parametrize("kind", ["class-masks", "instance-masks"])
@pytest.mark.parametrize("resize", [Image.Resampling.NEAREST, Image.Resampling.BILINEAR])
def test_a_few_blended_values_are_doubted(src, out, capsys, kind, resize):
    large = np.zeros((30, 60), np.uint8)
    large[4:26, 4:22], large[10:20, 10:16], large[5:24, 32:55] = 1, 2, 3
    import_data(labelled(src, Image.fromarray(large).resize((40, 20), resize)), out, format=kind)
    assert ("smooth resize" in capsys.readouterr().err) == (resize == Image.Resampling.BILINEAR)


def test_specks_are_counted_and_can_be_left_out(src, out, capsys):
    label_map = squares(1)
    label_map[10, 10] = label_map[14:16, 20:22] = 1
    import_data(labelled(src, label_map), out, format="class-masks")
    assert "Warning: 10 of 15 objects have at most 4 pixels" in capsys.readouterr().err
    import_data(src, out, format="class-masks", min_area=5, overwrite=True)
    assert len(all_objects(out)) == 5


def test_the_alpha_channel_is_read_or_named(src, out, capsys):
    pixels = np.zeros((20, 40, 4), np.uint8)
    pixels[..., 3] = squares(255, 255)
    import_data(labelled(src, pixels), out, format="class-masks")
    assert [item["area"] for item in all_objects(out)] == [6] * 10
    pixels[..., :3], pixels[..., 3] = 255, squares(100, 200)
    import_data(labelled(src, pixels), out, format="class-masks", overwrite=True)
    assert "an alpha channel that says more than their colours" in capsys.readouterr().err


@pytest.mark.parametrize(
    "name, text, in_colour",
    [
        ("masks/_classes.csv", "Pixel Value, Class\n0, background\n1, a door\n,\n2, bin", False),
        ("labels.txt", "_background_\na door\nbin\n", False),
        ("labelmap.txt", "# label:color\nbackground:0,0,0::\nbin:0,90,0::\na door:200,0,0::", True),
        ("class_dict.csv", "name,r,g,b\nbackground,0,0,0\na door,200,0,0\nbin,0,90,0", True),
        ("label_colors.txt", "0 0 0 background\n200 0 0\ta door\n0 90 0 bin", True),
    ],
)
def test_other_tools_lists_name_the_classes(src, out, name, text, in_colour):
    support.write(src / name, text)
    import_data(labelled(src, COLOURS[squares(1, 2, 2)] if in_colour else squares(1, 2, 2)), out)
    assert counts_of(out) == {"a door": 5, "bin": 10}


def test_a_blank_map_may_have_another_size(src, out):
    import_data(
        labelled(src, *[squares(1)] * 4, np.zeros((9, 9), np.uint8)),
        out,
        format="class-masks",
        val=2,
    )
    assert len(all_objects(out)) == 4
    assert {Image.open(path).size for path in out.glob("labels/*/*.png")} == {(40, 20)}


@pytest.mark.parametrize(
    "classes, expected",
    [
        (["low=1-4", "high=other"], {"low": 15, "high": 10}),
        (["odd=1,3,9", "ignore=other"], {"odd": 15}),
        (["all=1-255"], {"all": 25}),
    ],
)
def test_ranges_and_other_values(src, out, classes, expected):
    import_data(labelled(src, squares(1, 3, 4, 9, 200)), out, format="class-masks", classes=classes)
    assert counts_of(out) == expected


def test_ranges_read_grey_jpeg_maps(src, out):
    labelled(src, squares(255, 255), suffix="jpg")
    import_data(src, out, format="class-masks", classes=["background=0-127", "cell=128-255"])
    assert [item["area"] for item in all_objects(out)] == [6] * 10


def test_every_value_without_a_class_is_listed(src, out):
    with pytest.raises(UserError, match=r"named for 2,4,6,8,10,12,14,16,18,20,22,24, as"):
        import_data(
            labelled(src, squares(*range(2, 25, 2))), out, format="class-masks", classes=["a=1"]
        )
