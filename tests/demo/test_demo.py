import json

from PIL import Image

from locodet.data.scenes import generate_scenes
from locodet.demo import chain, run_demo
from locodet.results import read_result
from locodet.runs.request import RunRequest
from tests.support import load, loco


def test_the_demos_detector_learns_the_scenes(tmp_path):
    """At the demo's full size, but without its baseline, which would take as long again."""
    root = tmp_path / "scenes"
    generate_scenes(root, **chain._SCENES)
    photos = sorted((root / "train").iterdir())
    request = RunRequest(evaluation="detect", protocol=chain._CONFIG, data_root=str(root))
    chain._train_with_loco(photos, None, request, tmp_path)

    metrics = read_result(tmp_path / "loco")["metrics"]
    assert min(metrics["bbox_ap50"], metrics["mask_ap50"]) >= 85
    chain._draw([tmp_path / "loco"], root, tmp_path / "picture.png")
    with Image.open(tmp_path / "picture.png") as picture:  # photos are grey, masks are not
        loco_column = picture.crop((400, 30, 770, 780)).convert("HSV").getchannel("S")
    assert sum(loco_column.histogram()[50:]) > 0.05 * 370 * 750


def test_the_command_trains_both_detectors_and_can_be_run_again(tmp_path):
    folder = tmp_path / "runs/demo/generated-scenes"
    generate_scenes(folder / "generated-scenes", train=2, val=chain._SCENES["val"])  # it keeps them
    done = loco("demo", cwd=tmp_path, OMP_NUM_THREADS="2")

    assert done.returncode == 0, done.stderr
    results = {name: read_result(folder / name) for name in ("loco", "random")}
    for name, result in results.items():
        assert (result["method"], result["arch"]) == (name, "resnet18-w16")
        assert result["departures"] == []
        assert f"{result['metrics']['bbox_ap50']:.1f}" in done.stdout
    assert "generated scenes" in done.stdout
    assert "100%" in done.stderr and "finished already" not in done.stderr
    assert "100%" in (folder / "random/sweep.log").read_text()  # it ran in the background
    assert {"predictions.png", "report.html"} <= {file.name for file in folder.iterdir()}

    assert loco("demo", cwd=tmp_path).stdout == done.stdout
    assert read_result(folder / "loco") == results["loco"]


def test_a_large_data_set_is_cut_and_validation_images_are_not_pretrained_on(
    scenes, tmp_path, monkeypatch
):
    monkeypatch.setattr(chain, "_MOST_IMAGES", {"train": 2, "val": 2})
    run_demo(scenes, tmp_path)
    assert load(tmp_path / "pretraining/last.pth")["data"]["images"] == 2
    result = read_result(tmp_path / "loco")
    assert [item["run"] for item in result["departures"]] == [2, 2]
    found = json.loads((tmp_path / "loco/predictions.bbox.json").read_text())
    assert {item["image_id"] for item in found} <= {1, 2}


def test_a_demo_that_began_with_another_number_of_scenes_keeps_them(scenes, tmp_path):
    assert chain._training_scenes(scenes) == 8
    assert chain._training_scenes(tmp_path) == chain._SCENES["train"]
