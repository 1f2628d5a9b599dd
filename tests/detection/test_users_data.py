"""What passes the check trains as it was checked, with masks or with boxes alone."""

import json

import numpy as np
import pytest
import torch
import yaml
from PIL import Image

import pretrain
from locodet import UserError
from locodet.cli import main
from locodet.data import check_data
from locodet.detection import evaluate, train
from locodet.results import compare, make_report, read_result
from locodet.sweep import run_sweep
from tests.data.squares import corners, each, without_mask, write_set
from tests.results.support import rendered
from tests.support import TINY_RECIPE, TINY_RUN, assignments, load


def twelve_bit(pixels, path):
    Image.fromarray(pixels.astype(np.uint16) * 16).save(path)
    return path


def floats(pixels, path):
    Image.fromarray(pixels.astype(np.float32) / 255).save(path.with_suffix(".tiff"))
    return path.with_suffix(".tiff")


def rotated(suffix, **options):
    def save(pixels, path):
        exif = Image.Exif()
        exif[274] = 6
        Image.fromarray(np.rot90(pixels)).save(path.with_suffix(suffix), exif=exif, **options)
        return path.with_suffix(suffix)

    return save


def storage_paths(content):
    for image in content["images"]:
        image["file_name"] = f"/data/upload/3/{image['file_name']}"


def add_sliver_and_empty_record(content):
    x = 96 - 1e-14
    edge = {"bbox": [x, 5, 8, 8], "segmentation": [[x, 5, x + 8, 5, x + 8, 13, x, 13]], "area": 64}
    if len(content["images"]) == 8:
        content["annotations"].append({"id": 98, "image_id": 1, "category_id": 1, **edge})
    content["annotations"].append({"id": 99, "image_id": 1, "category_id": 1, "bbox": [0] * 4})


@pytest.fixture(scope="module")
def clean_run(tiny_run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    tiny_run(folder / "run", data_root=write_set(folder / "data"))
    return folder / "run"


@pytest.mark.parametrize(
    ("spoilt", "options", "recorded"),
    [
        ({"save": twelve_bit}, {}, {"pixel_range": [0, 4095]}),
        ({"save": floats}, {}, {"pixel_range": [0, 1]}),
        ({"save": rotated(".webp", lossless=True)}, {}, {}),
        ({"save": rotated(".tiff")}, {}, {}),
        (
            {"change": each(corners)},
            {"reading.boxes": "corners"},
            {"repairs": ["read the box as corners, in 16 annotations"]},
        ),
        ({"change": each(lambda a: {"iscrowd": 1})}, {"reading.crowds_as_objects": True}, {}),
        ({"change": storage_paths}, {}, {}),
        ({"change": add_sliver_and_empty_record}, {}, {}),
    ],
)
def test_it_trains_and_scores_as_the_clean_set(
    tiny_run, clean_run, tmp_path, spoilt, options, recorded
):
    root, run = write_set(tmp_path / "data", **spoilt), tmp_path / "run"
    result, clean = tiny_run(run, options, data_root=root), read_result(clean_run)
    weights = (load(folder / "last.pth")["state_dict"] for folder in (run, clean_run))
    torch.testing.assert_close(*weights, rtol=0, atol=0)
    assert (result["metrics"], result["departures"]) == (clean["metrics"], clean["departures"])
    assert recorded.items() <= result["annotations"]["train"].items()
    reads_differently = bool(options or recorded)
    assert (result["settings_sha256"] != clean["settings_sha256"]) == reads_differently

    assert train(run / "resolved_config.py", resume=True) == result
    evaluate(
        "loco_quick_frozen",
        run / "last.pth",
        data_root=root,
        cfg_options=TINY_RUN,
        show_dir=tmp_path / "show",
    )
    name = "predictions.segm.json"
    assert (run / "test" / name).read_bytes() == (clean_run / name).read_bytes()
    assert compare(run, run, resamples=100)["metrics"]["mask_ap"]["difference"] == 0


def test_a_run_stops_where_the_check_does(tiny_run, tmp_path):
    with pytest.raises(UserError, match="--boxes corners"):
        tiny_run(tmp_path / "never", data_root=write_set(tmp_path / "a", each(corners)))
    with pytest.raises(UserError, match="no training image is left"):
        options = {"train_dataloader.dataset.filter_cfg.min_size": 65}
        tiny_run(tmp_path / "never", options, data_root=write_set(tmp_path / "b"))
    with pytest.raises(UserError, match=r"has no masks.*loco_quick_boxes"):
        tiny_run(tmp_path / "never", data_root=write_set(tmp_path / "c", each(without_mask)))
    with pytest.raises(UserError, match="Did you mean 'boxes'"):
        tiny_run(tmp_path / "never", {"reading.boxs": "corners"})


def test_pretraining_reads_12_bits_as_detection_does(tmp_path):
    recipe = pretrain.load_recipe("loco_quick", TINY_RECIPE)
    deep, plain = write_set(tmp_path / "a", save=twelve_bit), write_set(tmp_path / "b")
    found, expected = (
        load(pretrain.train(recipe, root / "train", root / "out")) for root in (deep, plain)
    )
    torch.testing.assert_close(found["encoder"], expected["encoder"], rtol=0, atol=0)
    assert (found["data"]["pixel_range"], "pixel_range" in expected["data"]) == ([0, 4095], False)
    with pytest.raises(UserError, match="read with --pixel-range 0 4095"):
        pretrain.train(recipe, deep / "train", deep / "out", pixel_range=(0, 65535))


def test_one_option_raises_the_limit_in_detector_and_scorer(backbone, tmp_path):
    options = {key: value for key, value in TINY_RUN.items() if "rpn" not in key}
    options["model.test_cfg.rcnn.score_thr"] = 0.0
    arguments = [
        "--backbone",
        backbone,
        "--data-root",
        write_set(tmp_path / "data"),
        "--work-dir",
        tmp_path / "run",
    ]
    arguments += ["--max-detections", 120, "--cfg-options", *assignments(options)]
    assert main(["train", "loco_quick_boxes", *map(str, arguments)]) == 0
    departures = {
        item["setting"]: item["run"] for item in read_result(tmp_path / "run")["departures"]
    }
    assert departures["val_evaluator.max_detections"] == 120
    assert len(json.loads((tmp_path / "run/predictions.bbox.json").read_text())) == 4 * 120
    compare(tmp_path / "run", tmp_path / "run", resamples=100)  # raises unless it scores the same


def test_boxes_alone_from_the_check_to_the_report(backbone, clean_run, tmp_path):
    root = write_set(tmp_path / "data", each(without_mask))
    assert check_data(root).endswith("it suits the protocols for boxes.\nNo faults.")
    plan = {
        "backbones": [str(backbone), "random:resnet18-w8"],
        "protocols": [{"config": "loco_quick_boxes", "name": "p", "split_size": 4}],
        "split_seeds": [0],
        "data_root": str(root),
        "options": TINY_RUN,
        "baseline": "random",
        "out": str(tmp_path / "out"),
    }
    (tmp_path / "plan.yaml").write_text(yaml.safe_dump(plan))

    grid, _ = rendered(run_sweep(tmp_path / "plan.yaml"))

    assert grid[0][-3:] == ["Runs", "Box AP", "vs random"]
    runs = [tmp_path / "out/p" / name / "split0_seed0" for name in ("loco", "random_resnet18-w8")]
    result = read_result(runs[0])
    assert (result["task"], list(result["per_class"])) == ("boxes", ["bbox_ap"])
    assert not any("mask" in key for key in load(runs[0] / "last.pth")["state_dict"])
    assert list(compare(*runs, resamples=100)["metrics"]) == ["bbox_ap"]
    page = make_report([*runs, clean_run], tmp_path / "report.html", paper=True).read_text()
    assert "Measured with Faster R-CNN" in page and "Measured with Mask R-CNN" in page
    assert page.count("data:image/jpeg") == 4 * (3 + 2) + 3 * 2  # and the features' photos
    evaluate(runs[0] / "resolved_config.py", runs[0] / "last.pth", show_dir=tmp_path / "show")
    assert len(list((tmp_path / "show").iterdir())) == 4
