"""Pairing by pattern: stated, guessed, and offered in a refusal."""

import shlex

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from locodet import UserError
from locodet.cli.parser import main
from locodet.data import import_data
from tests.importing import support
from tests.importing.support import all_objects, content_of, photo, save, write
from tests.importing.test_maps import squares

NAMES = {"train": ["a1", "b2", "c3"], "val": ["a1", "d4"]}
AFFIXES = st.sampled_from(["", "_L", "-sat", " (2)", ".v1", "_[x]"])


def lay_out(src, images, labels, names=NAMES):
    """Each map has as many objects as its name's place says, so a wrong pair shows."""
    for split, own in names.items():
        for place, name in enumerate(own, start=1):
            photo(src / images.format(split=split, name=name))
            save(src / labels.format(split=split, name=name), squares(*[1] * place))
    return src


def require_right_pairs(out):
    for role, names in NAMES.items():
        content = content_of(out, role)
        assert len(content["images"]) == len(names)
        for image in content["images"]:
            count = sum(item["image_id"] == image["id"] for item in content["annotations"])
            assert names[count - 1] in image["file_name"]


@settings(max_examples=20)
@given(AFFIXES, AFFIXES, st.sampled_from(["", "x_"]), st.sampled_from(["", "y-"]), st.booleans())
def test_constant_affixes_pair_whether_stated_or_not(end, map_end, start, map_start, is_stated):
    images = f"img/{{split}}/{start}{{name}}{end}.jpg"
    labels = f"gt/{{split}}/{map_start}{{name}}{map_end}.png"
    with support.folders() as (src, out):
        options = {"images": images, "labels": labels} if is_stated else {}
        import_data(lay_out(src, images, labels), out, format="class-masks", **options)
        require_right_pairs(out)


@pytest.mark.parametrize(
    "images, labels",
    [
        ("{split}/{name}.png", "{split}annot/{name}.png"),
        ("{split}/{name}.png", "{split}_labels/{name}_L.png"),
        ("{split}/{name}.bmp", "{split}/{name}.png"),
        ("{split}/{name}.png", "{split}/{name}.tif"),
        ("{split}/{name}.png", "{split}/{name}_truth.png"),
        ("x/{split}/{name}.png", "y/{split}/{name}.png"),
    ],
)
@pytest.mark.parametrize("is_stated", [False, True])
def test_maps_are_found_wherever_they_lie(src, out, images, labels, is_stated):
    options = {"images": images, "labels": labels} if is_stated else {}
    import_data(lay_out(src, images, labels), out, format="class-masks", **options)
    require_right_pairs(out)


@pytest.mark.parametrize(
    "images, labels",
    [
        ("{split}_{name}_photo.png", "{split}_{name}.png"),
        ("{split}/{name}/{name}.png", "{split}/{name}/truth.png"),
    ],
)
def test_what_only_a_pattern_can_say(src, out, images, labels):
    import_data(
        lay_out(src, images, labels), out, format="class-masks", images=images, labels=labels
    )
    require_right_pairs(out)


def test_a_wildcards_folders_must_correspond(src, out):
    for tile, count in (("Tile 1", 1), ("Tile 2", 2)):
        for name in "abc":
            photo(src / tile / f"photos/{name}.jpg")
            save(src / tile / f"truth/{name}.png", squares(*[1] * count))
    options = {"images": "*/photos/{name}.jpg", "labels": "*/truth/{name}.png"}
    assert len(all_objects(import_data(src, out, format="class-masks", **options))) == 9


@pytest.mark.parametrize("second", ["masks/{split}/{name}_b.png", "labels/{split}/{name}.png"])
def test_the_command_in_a_refusal_works(src, out, second):
    first = "gt/{split}/{name}_a.png" if "_b" in second else "gt/{split}/{name}.png"
    for labels in (first, second):
        lay_out(src, "img/{split}/{name}.jpg", labels)
    with pytest.raises(UserError, match=r"(?s)a1\.jpg.*a1.*png.*pairs 5 of them") as refusal:
        import_data(src, out, format="class-masks")
    assert not main(shlex.split(str(refusal.value).splitlines()[-1])[1:])
    require_right_pairs(out)


def test_a_refusal_names_the_format_that_would_work(src, out):
    for name in "abcde":
        photo(src / f"{name}.jpg")
        write(src / f"{name}.txt", "0 .5 .5 .2 .2")
    with pytest.raises(UserError, match=r"(?s)Images \(5\): a\.jpg.*--format yolo$"):
        import_data(src, out, format="voc")


@pytest.mark.parametrize(
    "pattern, message",
    [("img/{id}.jpg", "has {id}"), ("img/{name}.tif", "train/a1.jpg"), ("no/{name}.jpg", "exist")],
)
def test_a_pattern_that_fits_nothing_is_refused(src, out, pattern, message):
    lay_out(src, "img/{split}/{name}.jpg", "gt/{split}/{name}.png")
    with pytest.raises(UserError, match=message):
        import_data(src, out, images=pattern, format="class-masks")


def test_a_dry_run_reads_a_few_maps_and_writes_nothing(src, out, capsys):
    for number in range(40):
        photo(src / f"images/{number}.jpg")
        save(src / f"masks/{number}.png", squares(1, 1, 2))
    import_data(src, out, format="class-masks", classes=["a=1", "b=2"], dry_run=True)
    said = capsys.readouterr().err
    assert "train: 32 images" in said and "images/0.jpg with masks/0.png" in said
    assert "in 24 of the images: a (48), b (24)" in said and not out.exists()
