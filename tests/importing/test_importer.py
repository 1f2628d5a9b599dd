import pytest

from locodet.common.errors import UserError
from locodet.data.importing.importer import import_data
from locodet.data.importing.recognise import recognise_format
from locodet.data.splits import draw_positions
from tests.importing.support import content_of, photo, stems_of, write

NAMES = [f"{folder}/{index}.jpg" for folder in "ab" for index in range(5)]


@pytest.fixture(autouse=True)
def labelled(src):
    for name in NAMES:
        photo(src / "images" / name)
        write(src / "labels" / name.replace("jpg", "txt"), f"{'ab'.index(name[0])} .5 .5 .2 .2")


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_drawn_split_and_equal_stems_in_different_folders(src, out):
    import_data(src, out, val="60%", seed=3)
    content = content_of(out, "val")
    names = [image["file_name"] for image in content["images"]]
    assert sorted(names) == sorted(NAMES[position] for position in draw_positions(NAMES, 6, 3))
    classes = [item["category_id"] for item in content["annotations"]]
    assert classes == ["ab".index(name[0]) + 1 for name in names]


def test_only_other_contents_need_overwrite(src, out):
    source = snapshot(src)
    first = snapshot(import_data(src, out))
    assert snapshot(import_data(src, out)) == first
    with pytest.raises(UserError, match="--overwrite"):
        import_data(src, out, val=5)
    assert snapshot(out) == first
    import_data(src, out, val=5, overwrite=True)
    assert len(snapshot(out / "train")) == len(stems_of(out, "train")) == 5
    assert snapshot(src) == source


def test_the_users_files_are_never_replaced(src, out):
    write(out / "annotations/val.json", "mine")
    with pytest.raises(UserError, match=r"did not write.*annotations/val\.json"):
        import_data(src, out, overwrite=True)
    assert snapshot(out) == {out / "annotations/val.json": b"mine"}


@pytest.mark.parametrize("name", ["train/mine.jpg", "labels/mine.txt"])
def test_the_users_files_that_are_not_in_the_way_are_kept(src, out, name):
    write(out / name, "mine")
    import_data(src, out, overwrite=True)
    import_data(src, out, val=5, overwrite=True)
    assert (out / name).read_text() == "mine"


def test_nothing_is_written_among_the_sources(src):
    for out in (src, src / "imported", src.parent):
        with pytest.raises(UserError, match="one inside the other"):
            import_data(src, out, overwrite=True)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"format": "yolov8"}, "Did you mean 'yolo'"),
        ({"format": "voc"}, "No image .* has the name of a label file"),
        ({"val": "100%"}, "none of the 10 images"),
        ({"val": "1%"}, "another --val"),
        ({"labels": "nowhere"}, "--labels nowhere does not exist"),
        ({"labels": "labels/a"}, "several images"),
        ({"classes": ["a", "a"]}, "two classes"),
    ],
)
def test_bad_options_are_refused(src, out, options, message):
    with pytest.raises(UserError, match=message):
        import_data(src, out, **options)
    assert not out.exists()


def test_two_formats_are_not_chosen_between(src, out):
    write(src / "xml" / "0.xml", "<annotation></annotation>")
    with pytest.raises(UserError, match="voc, yolo"):
        import_data(src, out)


def test_recognising_never_raises(src):
    (src / "images" / "loop").symlink_to(src / "images")
    write(src / "images" / "notes.json", "{")
    assert recognise_format(src) == "yolo"
    for path in (src / "images", src / "missing", src / "images" / NAMES[0]):
        assert recognise_format(path) is None
