"""``loco predict`` and ``load_model`` give what the run scored, from its folder alone."""

import json
import shutil

import numpy as np
import pytest
import torch
from mmdet.apis import DetInferencer, inference_detector, init_detector
from PIL import Image
from pycocotools import mask as coco_mask

from locodet import UserError, load_model
from locodet.cli import main
from locodet.data.layout import find_split
from locodet.detection.config import load_config
from locodet.inference import predict
from locodet.inference.loading import run_folder
from locodet.results import read_result
from locodet.scoring import score
from tests.inference.conftest import DETECTORS, PROBES
from tests.support import ROOT, edit_json, load


def first_image(folder, data):
    """Its path, and the run's own boxes for it as corners, scores and any masks, best first."""
    split = find_split(data, "val")
    image = json.loads(split.annotation_file.read_text())["images"][0]
    files = [json.loads(path.read_text()) for path in sorted(folder.glob("predictions.*.json"))]
    found = [parts for parts in zip(*files, strict=True) if parts[0]["image_id"] == image["id"]]
    found.sort(key=lambda parts: -parts[0]["score"])
    boxes = np.array([parts[0]["bbox"] for parts in found])
    boxes[:, 2:] += boxes[:, :2]
    masks = [coco_mask.decode(parts[1]["segmentation"]) for parts in found if len(parts) > 1]
    return split.image_folder / image["file_name"], boxes, [p[0]["score"] for p in found], masks


def share_found(boxes, among, within=0.05):
    return (abs(boxes[:, None] - among).max(2).min(1) < within).mean()


@pytest.mark.parametrize("name", DETECTORS)
def test_a_detector_finds_what_its_run_scored(trained, name):
    folder, data = trained(name)
    path, boxes, scores, masks = first_image(folder, data)
    model = load_model(folder, threshold=0)
    assert model.classes == read_result(folder)["classes"] and len(boxes) > 5
    for image in (path, Image.open(path), np.array(Image.open(path))):
        found = model(image)
        assert share_found(boxes, found["boxes"]) > 0.95
        assert found["scores"][:5] == pytest.approx(scores[:5], abs=1e-4)
    if masks:
        assert abs(found["masks"].sum() - np.sum(masks)) <= 0.02 * np.sum(masks)
    else:
        assert found["masks"] is None


@pytest.mark.parametrize("name", PROBES)
def test_a_probe_gives_the_maps_that_its_run_scored(trained, name, tmp_path):
    folder, data = trained(name)
    predict(folder, data / "images/validation", tmp_path)
    for recorded in sorted((folder / "predictions").iterdir()):
        expected, stem = np.array(Image.open(recorded)), recorded.stem[-3:]
        assert (np.array(Image.open(tmp_path / f"labels/{stem}.png")) == expected).mean() > 0.999
    found = load_model(folder)(data / f"images/validation/{stem}.jpg")
    assert (found["labels"] == expected).mean() > 0.999
    assert json.loads((tmp_path / "classes.json").read_text())["classes"][0] == "red, crimson"


def test_the_command_writes_a_file_that_scores_as_the_run_did(trained, tmp_path):
    folder, data = trained("resnet")
    split = find_split(data, "val")
    command = ["predict", str(folder), str(split.image_folder), "--out", str(tmp_path)]
    assert main([*command, "--threshold", "0"]) == 0
    written = json.loads((tmp_path / "predictions.json").read_text())["annotations"]
    assert len(written) == len(json.loads((folder / "predictions.bbox.json").read_text()))
    for kind, metric in (("bbox", "bbox_ap"), ("segm", "mask_ap")):
        figure = score(split.annotation_file, tmp_path / "predictions.json", kind)["ap"]
        assert figure == pytest.approx(read_result(folder)["metrics"][metric], abs=0.1)


def test_names_are_kept_and_an_unreadable_image_is_named(trained, tmp_path, capsys):
    folder, data = trained("resnet")
    photo, source = Image.open(first_image(folder, data)[0]), tmp_path / "in"
    for name in ("a/x.png", "a/x.jpg", "b c/é.jpg"):
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        photo.save(source / name)
    (source / "a/broken.jpg").write_text("no image")
    for _ in range(2):  # the second time, its own pictures lie among the images
        out = predict(folder, source, source / "out")
    names = [
        each["file_name"] for each in json.loads((out / "predictions.json").read_text())["images"]
    ]
    assert names == ["a/x.jpg", "a/x.png", "b c/é.jpg"]
    pictures = sorted(path.relative_to(out / "pictures").as_posix() for path in out.rglob("*.jpg"))
    assert pictures == ["a/x.jpg.jpg", "a/x.png.jpg", "b c/é.jpg"]
    said = capsys.readouterr().err
    assert "broken.jpg" in said and f"Threshold: {read_result(folder)['threshold']:.2f}" in said
    (out / "predictions.json").write_text("mine")
    with pytest.raises(UserError, match="did not write"):
        predict(folder, source, out)


def test_a_released_run_gets_a_threshold_with_or_without_its_labels(trained, tmp_path):
    folder, data = trained("resnet")
    recorded = read_result(folder)
    shutil.copytree(folder, run := tmp_path / "run")
    edit_json(run / "result.json", lambda record: record.pop("threshold"))
    scores = [item["score"] for item in json.loads((run / "predictions.bbox.json").read_text())]
    by_count = sum(each >= load_model(run).threshold for each in scores)
    assert by_count == recorded["annotations"]["val"]["instances"]
    edit_json(run / "evaluated.json", lambda content: content.update(data_root=str(data)))
    assert load_model(run).threshold == pytest.approx(recorded["threshold"])


def test_what_releases_stored_predicts(tmp_path):
    stored, image = ROOT / "tests/formats", np.zeros((50, 70, 3), np.uint8)
    assert load_model(stored / "v1/run")(image)["masks"].shape[1:] == (50, 70)
    assert run_folder(stored / "rank") == stored / "rank/segment_quick/timm/seed0"
    shutil.copytree(stored / "segmentation/finished", run := tmp_path / "run")
    with pytest.raises(UserError, match=r"Copy that file, timm\.pth"):
        load_model(run)
    shutil.copy(stored / "v2/timm.pth", run)
    assert load_model(run)(image)["labels"].shape == (50, 70)


@pytest.mark.parametrize(
    "setting", [{"model.neck.type": "os.system"}, {"model.neck.norm_cfg": {"type": "os.system"}}]
)
def test_loading_runs_no_code(trained, tmp_path, setting):
    shutil.copytree(trained("resnet")[0], run := tmp_path / "run")
    (run / "resolved_config.py").write_text("raise SystemExit('the config was run')")
    load_model(run)
    checkpoint = load(run / "last.pth")
    checkpoint["run"]["settings"].update(setting)
    torch.save(checkpoint, run / "last.pth")
    with pytest.raises(UserError, match="could run code"):
        load_model(run)


@pytest.mark.parametrize("image", [np.zeros((3, 9, 9), np.uint8), np.full((9, 9, 3), 200.0), [1]])
def test_an_array_that_would_be_misread_is_refused(trained, image):
    with pytest.raises(UserError, match=r"shape|uint8|takes a path"):
        load_model(trained("resnet")[0])(image)


@pytest.mark.parametrize("name", ["vit", "tiled"])
def test_stock_mmdet_runs_it(trained, name, tmp_path):
    folder, data = trained(name)
    path, boxes, _, masks = first_image(folder, data)
    files = str(folder / "resolved_config.py"), str(folder / "last.pth")
    found = inference_detector(init_detector(*files, device="cpu"), str(path)).pred_instances
    assert share_found(boxes, found.bboxes.numpy()) > 0.9
    assert not masks or found.masks.shape == (len(found), *masks[0].shape)
    inferencer = DetInferencer(*files, device="cpu", show_progress=False)
    [same] = inferencer(str(path), out_dir=str(tmp_path), pred_score_thr=0)["predictions"]
    assert share_found(boxes, np.array(same["bboxes"])) > 0.9
    assert "test_dataloader" not in load_config(files[0])  # so it is no part of a fingerprint
