"""Annotations as tools really export them: each is read rightly, or stops with its cause."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from pycocotools import mask as coco_mask

from locodet import UserError
from locodet.cli import main
from locodet.data import check_data, make_splits
from locodet.data.annotations import parse_annotations, read_annotations
from locodet.data.fields import encoded_mask, misfits
from locodet.data.reading import Reading
from locodet.scoring import score
from tests.data.squares import (
    centres,
    compressed,
    corners,
    each,
    fractions,
    perfect_detections,
    pixels_of,
    squares,
    without_mask,
    write_set,
)


def by_row(item):
    return {"segmentation": compressed(pixels_of(item).T)}


def doubled(item):
    return {
        "bbox": [2 * v for v in item["bbox"]],
        "segmentation": [[2 * v for v in item["segmentation"][0]]],
    }


def scores(tmp_path, truth, detections, kind="bbox", **options):
    for name, content in (("truth", truth), ("found", detections)):
        (tmp_path / f"{name}.json").write_text(json.dumps(content))
    return score(tmp_path / "truth.json", tmp_path / "found.json", kind, **options)


def assert_is_clean(path, reading=None, masks=True):
    found, clean = (
        read_annotations(path, masks, Reading.of(reading)),
        parse_annotations(squares(8), path),
    )
    for item, expected in zip(found.annotations, clean.annotations, strict=True):
        assert item["bbox"] == pytest.approx(expected["bbox"])
        assert (item["area"], item["iscrowd"]) == pytest.approx((expected["area"], 0))
        if masks:
            assert np.array_equal(
                coco_mask.decode(encoded_mask(item["segmentation"], clean.images[0])),
                pixels_of(squares(8)["annotations"][item["id"] - 1]),
            )


def test_a_clean_set_has_no_faults_and_says_nothing(tmp_path, capsys):
    assert check_data(write_set(tmp_path)).endswith("\nNo faults.")
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("changes", "cause", "reading"),
    [
        ([corners], "look like corners.*--boxes corners", {"boxes": "corners"}),
        ([centres], "--boxes centres", {"boxes": "centres"}),
        ([by_row], "along rows.*--masks by-row", {"masks": "by-row"}),
        (
            [lambda a: {"bbox": [v / 2 for v in a["bbox"]]}],
            "--boxes from-masks",
            {"boxes": "from-masks"},
        ),
        ([lambda a: {"iscrowd": 1}], "iscrowd 1.*--crowds-as-objects", {"crowds_as_objects": True}),
        (
            [centres, lambda a: {"bbox": fractions(a["bbox"])}],
            "--boxes centres",
            {"boxes": "centres"},
        ),
        ([corners, without_mask], "beyond their image.*--boxes corners", {"boxes": "corners"}),
        (
            [centres, without_mask, lambda a: {"bbox": fractions(a["bbox"])}],
            "fractions",
            {"boxes": "centres"},
        ),
    ],
)
def test_an_ambiguous_fault_stops_and_the_named_option_mends_it(tmp_path, changes, cause, reading):
    root = write_set(tmp_path, lambda content: [each(change)(content) for change in changes])
    with pytest.raises(UserError, match=cause):
        check_data(root)
    assert "Usable, with 0 warnings" in check_data(root, reading=reading)
    assert_is_clean(root / "annotations/train.json", reading, masks=without_mask not in changes)


@pytest.mark.parametrize(
    ("change", "note"),
    [
        (lambda a: {"bbox": fractions(a["bbox"])}, "scaled the box"),
        (
            lambda a: {"segmentation": [fractions(a["segmentation"][0])], "area": 0.1},
            "scaled the polygons",
        ),
        (lambda a: {"segmentation": a["segmentation"][0]}, "rewrote polygons"),
        (
            lambda a: {"segmentation": np.reshape(a["segmentation"], (-1, 2)).tolist()},
            "rewrote polygons",
        ),
        (lambda a: {"bbox": [0, 0, 0, 0]}, "took the box from the mask"),
        (lambda a: {"bbox": None}, "took the box from the mask"),
        (lambda a: {"id": a["category_id"]}, "renumbered"),
    ],
)
def test_an_unambiguous_fault_is_repaired_and_named(tmp_path, capsys, change, note):
    root = write_set(tmp_path, each(change))
    before = (root / "annotations/train.json").read_bytes()
    assert "No faults" not in check_data(root)
    assert note in capsys.readouterr().err
    assert_is_clean(root / "annotations/train.json")
    assert (root / "annotations/train.json").read_bytes() == before


def test_labels_of_larger_images_stop_unless_overridden(tmp_path):
    root = write_set(tmp_path, each(doubled))
    with pytest.raises(UserError, match=r"beyond their image.*larger.*--boxes as-is"):
        check_data(root)
    assert "No faults" not in check_data(root, reading={"boxes": "as-is"})


def list_twice(content):
    content["images"].append({**content["images"][0], "id": 99})


def lvis_fields(content):
    content["images"][0]["neg_category_ids"] = []


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (
            lambda c: c["annotations"][2].update(bbox=[60, 40, 9, 9]),
            "1 of 16 boxes does not fit its mask: annotation 3",
        ),
        (
            lambda c: c["annotations"][2].update(bbox=[0] * 4, segmentation=[]),
            "neither box nor mask, and will be dropped: 3",
        ),
        (lambda c: c["annotations"][2].update(segmentation=[]), "1 annotation has no mask"),
        (each(lambda a: {"iscrowd": a["category_id"] - 1}), "only crowds, and so no AP: b"),
        (list_twice, "listed twice"),
        (
            lambda c: c["annotations"].append({**c["annotations"][0], "id": 99}),
            "of another, which lowers",
        ),
        (lvis_fields, "not LVIS's AP"),
    ],
)
def test_a_warning_is_no_clean_bill(tmp_path, capsys, change, warning):
    assert "No faults" not in check_data(write_set(tmp_path, change))
    assert warning in capsys.readouterr().err


def test_something_must_be_left_to_train_on(tmp_path):
    def tiny(content):
        each(lambda a: {"bbox": [1, 1, 5, 5], "segmentation": []})(content)
        for image in content["images"]:
            image.update(width=20, height=20)

    def save(pixels, path):
        Image.fromarray(pixels[:20, :20]).save(path)
        return path

    with pytest.raises(UserError, match="no training image is left"):
        check_data(write_set(tmp_path / "a", tiny, save))
    with pytest.raises(UserError, match="no object is left to train on"):
        check_data(
            write_set(tmp_path / "b", each(lambda a: {"bbox": [3, 3, 0.5, 9], "segmentation": []}))
        )


def test_a_tools_paths_are_found_only_where_that_is_unambiguous(tmp_path):
    def storage_paths(content):
        for image in content["images"]:
            image["file_name"] = f"..\\upload\\3\\{image['file_name']}"

    root = write_set(tmp_path / "a", storage_paths)
    assert "2 repairs" in check_data(root)
    (root / "val/copy").mkdir()
    (root / "val/copy/val1.png").write_bytes((root / "val/val1.png").read_bytes())
    with pytest.raises(UserError, match=r"val1\.png\) is missing"):
        check_data(root)

    def namesakes(content):
        content["images"][1]["file_name"] = f"other/{content['images'][0]['file_name']}"

    with pytest.raises(UserError, match=r"other/train1\.png\) is missing"):
        check_data(write_set(tmp_path / "b", namesakes))


@given(st.lists(st.tuples(st.integers(0, 2**32 - 1), st.integers(-2, 2)), min_size=1, max_size=8))
def test_compressed_runs_fit_exactly_their_own_size(cases):
    masks = []
    for seed, error in cases:
        rng = np.random.default_rng(seed)
        height, width = rng.integers(3, 200, size=2).tolist()
        pixels = (rng.random((height, width)) < rng.choice([0, 0.001, 0.5, 1])).astype(np.uint8)
        counts = coco_mask.encode(np.asfortranarray(pixels))["counts"].decode()
        masks.append({"size": [height, width + error], "counts": counts})
    assert misfits([None, *masks]) == [1 + i for i, (_, error) in enumerate(cases) if error]


@pytest.mark.parametrize("counts", ["O1P1", "P1P", "oooooooooooo0", "P1"])
def test_damaged_runs_are_found(counts):
    """The first has a negative run, though its sum is right."""
    assert misfits([{"size": [4, 8], "counts": counts}]) == ([] if counts == "P1" else [0])


def test_runs_of_another_size_are_refused_in_truth_and_detections(tmp_path):
    truth, wrong = squares(2), {"segmentation": compressed(np.ones((70, 96), np.uint8))}
    detections = perfect_detections(truth)
    detections[1].update(wrong)
    with pytest.raises(UserError, match="detection at position 1 do not add up"):
        scores(tmp_path, truth, detections, "segm", scorer="pycocotools")
    truth["annotations"][2].update(wrong)
    with pytest.raises(UserError, match="annotation 3 do not add up"):
        scores(tmp_path, truth, [], "segm")


def test_a_crowded_image_warns_and_a_higher_limit_scores_it(tmp_path, capsys):
    truth = squares(1)
    places = [(6 * (n % 15), 6 * (n // 15)) for n in range(150)]
    truth["annotations"] = [
        {"id": n, "image_id": 1, "category_id": 1, "bbox": [x, y, 5, 5]}
        for n, (x, y) in enumerate(places)
    ]
    detections = perfect_detections(truth)
    assert scores(tmp_path, truth, detections)["ap"] == pytest.approx(66.3, abs=0.1)
    assert "limit of 100 detections" in capsys.readouterr().err
    for scorer in ("hotcoco", "pycocotools"):
        found = scores(tmp_path, truth, detections, scorer=scorer, max_detections=150)
        assert [
            found[key] for key in ("ap", "ap_small", "ar100", "max_detections")
        ] == pytest.approx([100, 100, 100 / 1.5, 150])
    assert capsys.readouterr().err == ""


def test_a_limit_that_is_never_reached_changes_no_figure(real_data):
    files = [next((real_data / "coco-eval").glob(pattern)) for pattern in ("*_100.json", "*bbox*")]
    usual, raised = score(*files, "bbox"), score(*files, "bbox", max_detections=300)
    assert raised.pop("per_class") == pytest.approx(usual.pop("per_class"))
    assert raised == pytest.approx({**usual, "max_detections": 300})


def test_scoring_needs_no_file_names(tmp_path):
    truth = squares(2)
    for image in truth["images"]:
        del image["file_name"]
    assert scores(tmp_path, truth, perfect_detections(truth))["ap"] == pytest.approx(100)


def test_detections_as_a_whole_file_are_matched_by_their_names(tmp_path):
    truth, found = squares(3), squares(3)
    found["annotations"] = perfect_detections(found)
    for record in (*found["images"], *found["categories"]):
        record["id"] = 4 - record["id"]
    each(lambda a: {"image_id": 4 - a["image_id"], "category_id": 4 - a["category_id"]})(found)
    assert scores(tmp_path, truth, found, "segm")["ap"] == pytest.approx(100)
    found["categories"][0]["name"] = "1"
    with pytest.raises(UserError, match="no category 'named 1'"):
        scores(tmp_path, truth, found)
    with pytest.raises(UserError, match="Give the ground truth first"):
        scores(tmp_path, truth, truth)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("gbk", ["猫", "自行车"]),
        ("shift_jis", ["表", "ねこ"]),
        ("gbk", ["A类", "B类"]),
        ("cp1251", ["кот", "я"]),
    ],
)
def test_class_names_in_a_code_page_are_asked_for_and_then_read(tmp_path, encoding, names):
    content = squares(2)
    for category, name in zip(content["categories"], names, strict=True):
        category["name"] = name
    (file := tmp_path / "a.json").write_bytes(
        json.dumps(content, ensure_ascii=False).encode(encoding)
    )
    with pytest.raises(UserError, match=f"--encoding.*{encoding}: '{names[0]}'"):
        check_data(file)
    assert f"  {names[1]}\n" in check_data(file, reading={"encoding": encoding})
    [split] = make_splits(file, tmp_path, [1], [0], reading={"encoding": encoding})
    assert list(read_annotations(split).categories) == names


def test_a_split_keeps_the_right_records_when_some_are_dropped(tmp_path):
    content = squares(4)
    content["annotations"].insert(0, {"id": 99, "image_id": 1, "category_id": 1})
    content["images"].insert(0, content["images"][0])
    (tmp_path / "a.json").write_text(json.dumps(content))
    [split] = make_splits(tmp_path / "a.json", tmp_path, [2], [0])
    drawn = json.loads(split.read_text())
    ids = [image["id"] for image in drawn["images"]]
    assert drawn["annotations"] == [a for a in squares(4)["annotations"] if a["image_id"] in ids]


def test_show_draws_the_labels_where_training_will_see_them(tmp_path):
    root = write_set(tmp_path / "data", each(corners))
    assert (
        main(["check-data", str(root), "--boxes", "corners", "--show", str(tmp_path / "show")]) == 0
    )
    assert len(list((tmp_path / "show").iterdir())) == 12
    with Image.open(next((tmp_path / "show").glob("val*_val1.jpg"))) as picture:
        coloured = np.asarray(picture.convert("HSV"))[..., 1] > 80  # the images are grey
    objects = sum(pixels_of(item) for item in squares(4, 1)["annotations"][:2]) > 0
    assert coloured[objects].mean() > 0.5
    assert coloured[~objects].mean() < 0.15


def test_a_guessed_code_page_is_no_clean_bill(tmp_path):
    content = squares(2)
    content["categories"][0]["name"] = "ação"
    (tmp_path / "a.json").write_bytes(json.dumps(content, ensure_ascii=False).encode("cp1252"))
    assert "ação\n" in check_data(tmp_path / "a.json")
    assert "with 1 warning" in check_data(tmp_path / "a.json")


@pytest.mark.parametrize(
    ("place", "warning"),
    [
        (lambda x, y: [x, y, 30, 30], None),
        (lambda x, y: [x + 15, y + 15, 30, 30], "--boxes centres"),
        (lambda x, y: [x / 3, y / 3, x / 3 + 30, y / 3 + 30], "--boxes corners"),
        (lambda x, y: [x / 6.4, y / 4.8, 30 / 6.4, 30 / 4.8], "percentages"),
    ],
)
def test_small_boxes_without_masks_in_another_form_are_a_warning(tmp_path, capsys, place, warning):
    content, rng = squares(300), np.random.default_rng(0)
    for image in content["images"]:
        image.update(width=640, height=480)
    each(lambda a: {"bbox": place(*rng.uniform(0, [610, 450])), "segmentation": []})(content)
    (tmp_path / "a.json").write_text(json.dumps(content))
    assert ("No faults." in check_data(tmp_path / "a.json")) == (warning is None)
    assert (warning or "") in capsys.readouterr().err


def test_masks_that_cannot_serve(tmp_path, capsys):
    def fractions_for_one_class(item):
        return (
            {"segmentation": [fractions(item["segmentation"][0])]}
            if item["category_id"] == 2
            else {}
        )

    def none_in_validation(content):
        if len(content["images"]) == 4:
            each(without_mask)(content)

    with pytest.raises(UserError, match="no polygon encloses anything"):
        check_data(
            write_set(tmp_path / "a", each(lambda a: {"segmentation": [corners(a)["bbox"]]}))
        )
    with pytest.raises(UserError, match="run from 0 to 1, unlike the others"):
        check_data(write_set(tmp_path / "b", each(fractions_for_one_class)))
    assert "1 warning" in check_data(write_set(tmp_path / "c", none_in_validation))
    assert "val.json, there are no masks" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "kind", "form"),
    [
        (corners, "bbox", "corners"),
        (centres, "bbox", "boxes that start at their centre"),
        (lambda a: {"bbox": fractions(a["bbox"])}, "bbox", "fractions"),
        (lambda a: {"segmentation": [fractions(a["segmentation"][0])]}, "segm", "fractions"),
        (by_row, "segm", "run lengths along rows"),
    ],
)
def test_detections_in_another_form_are_a_warning(tmp_path, capsys, change, kind, form):
    detections = [{**item, **change(item)} for item in perfect_detections(squares(5))]
    assert scores(tmp_path, squares(5), detections, kind)["ap"] < 20
    assert f"would score far higher as {form}" in capsys.readouterr().err
