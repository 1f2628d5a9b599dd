import json
import random

import numpy as np
import pytest
import torch
from mmdet.evaluation import CocoMetric
from pycocotools import mask as coco_mask

from locodet import UserError
from locodet.cli import main
from locodet.data.annotations import read_annotations
from locodet.data.fields import encoded_mask
from locodet.detection.metric import ExactCocoMetric
from locodet.scoring import score
from locodet.scoring.coco import coco_scores


def image_ids(truth):
    return [image["id"] for image in truth.images]


def as_predictions(truth):
    images = {image["id"]: image for image in truth.images}
    return [
        {**a, "score": 1.0, "segmentation": encoded_mask(a["segmentation"], images[a["image_id"]])}
        for a in truth.annotations
    ]


@pytest.fixture
def truth(scenes):
    return read_annotations(scenes / "annotations/instances_val.json")


@pytest.mark.parametrize(("kind", "expected"), [("bbox", 50.45806987), ("segm", 31.95452759)])
def test_the_reference_values_and_every_figure_of_pycocotools(real_data, capsys, kind, expected):
    files = [
        real_data / "coco-eval/instances_val2014_100.json",
        real_data / f"coco-eval/instances_val2014_fake{kind}100_results.json",
    ]
    assert main(["score", *map(str, files), "--iou-type", kind, "--json"]) == 0
    found, reference = (
        json.loads(capsys.readouterr().out),
        score(*files, kind, scorer="pycocotools"),
    )
    assert found["ap"] == pytest.approx(expected, abs=1e-7)
    by_class = found.pop("per_class")
    assert by_class == pytest.approx(reference.pop("per_class"), abs=1e-9)
    assert found == pytest.approx(reference, abs=1e-9)
    present = [value for value in by_class.values() if value is not None]
    assert sum(present) / len(present) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("kind", ["bbox", "segm"])
def test_the_scorers_agree_on_ties_crowds_and_empty_masks(real_data, kind):
    truth = read_annotations(real_data / "coco-mini/annotations/instances_val2017.json")
    chance, found = random.Random(0), []
    for item in as_predictions(truth) * 3:
        x, y, width, height = item["bbox"]
        box = [x + chance.random() * width / 3, y, width * chance.choice([0, 1, 1, 1]), height]
        size = item["segmentation"]["size"]
        as_mask = coco_mask.frPyObjects(np.array([box]), *size)[0]
        mask = chance.choice([item["segmentation"], as_mask])
        found.append({**item, "bbox": box, "segmentation": mask, "score": chance.randint(1, 4) / 4})
    fast, reference = (
        coco_scores(truth, found, kind, image_ids(truth), name)
        for name in ("hotcoco", "pycocotools")
    )
    assert 5 < reference[0]["ap"] < 95
    for ours, expected in zip(fast, reference, strict=True):
        assert ours == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"category_id": 0}, "detection 1: the ground truth has no category 0"),
        ({"image_id": 99}, "has no image 99"),
        ({"score": float("nan")}, "not a finite number"),
        ({"segmentation": {"size": [2, 2], "counts": [4]}}, "its mask has size"),
    ],
)
def test_predictions_that_a_scorer_would_skip_are_refused(scenes, truth, tmp_path, change, message):
    (tmp_path / "p.json").write_text(json.dumps([{**truth.annotations[0], "score": 1, **change}]))
    with pytest.raises(UserError, match=message):
        score(scenes / "annotations/instances_val.json", tmp_path / "p.json", "segm")


def test_boxes_score_without_masks_and_nothing_scores_0_with_a_warning(scenes, tmp_path, capsys):
    content = json.loads((scenes / "annotations/instances_val.json").read_text())
    for item in content["annotations"]:
        item.update(segmentation=[], area=None, score=1)
    (tmp_path / "t.json").write_text(json.dumps(content))
    for found, expected in ((content["annotations"], 100), ([], 0)):
        (tmp_path / "p.json").write_text(json.dumps(found))
        assert score(tmp_path / "t.json", tmp_path / "p.json", "bbox")["ap"] == pytest.approx(
            expected
        )
    assert "no detections" in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["bbox", "segm"])
def test_the_truth_scores_100_though_an_annotation_has_id_0(scenes, tmp_path, kind):
    content = json.loads((scenes / "annotations/instances_val.json").read_text())
    for annotation in content["annotations"]:
        annotation["id"] -= 1
    (tmp_path / "a.json").write_text(json.dumps(content))
    truth = read_annotations(tmp_path / "a.json")
    assert coco_scores(truth, as_predictions(truth), kind, image_ids(truth))[0][
        "ap"
    ] == pytest.approx(100)


def test_classes_and_images_are_scored_apart(truth):
    stars = [p for p in as_predictions(truth) if p["category_id"] == truth.categories["star"]]
    by_class = coco_scores(truth, stars, "bbox", image_ids(truth))[1]
    assert by_class == pytest.approx({"disc": 0, "triangle": 0, "star": 100})
    first = [p for p in as_predictions(truth) if p["image_id"] == 1]
    assert coco_scores(truth, first, "bbox", [1])[0]["ap"] == pytest.approx(100)
    assert coco_scores(truth, first, "bbox", image_ids(truth))[0]["ap"] < 60


@pytest.mark.parametrize("kind", ["bbox", "segm"])
def test_no_detections_score_0_and_absent_sizes_have_no_score(truth, kind):
    summary, _ = coco_scores(truth, [], kind, image_ids(truth))
    assert (summary["ap"], summary["ap50"], summary["ap_large"]) == (0, 0, None)


def test_no_objects_is_an_error(truth):
    with pytest.raises(UserError, match="undefined"):
        coco_scores(truth, [], "bbox", [99])


def test_the_metric_equals_mmdets_up_to_its_rounding(real_data):
    file = real_data / "coco-mini/annotations/instances_val2017.json"
    truth = read_annotations(file)
    ours, stock = ExactCocoMetric(str(file)), CocoMetric(str(file), ["bbox", "segm"])
    ours.dataset_meta = stock.dataset_meta = {"classes": list(truth.categories)}
    ids = list(truth.categories.values())
    torch.manual_seed(0)
    for image in truth.images:
        objects = [a for a in truth.annotations if a["image_id"] == image["id"]]
        boxes = torch.tensor([a["bbox"] for a in objects]).reshape(-1, 4)
        boxes[:, 2:] += boxes[:, :2]
        masks = torch.zeros(len(objects), image["height"], image["width"], dtype=torch.bool)
        for mask, annotation in zip(masks, objects, strict=True):
            decoded = coco_mask.decode(encoded_mask(annotation["segmentation"], image))
            mask[:] = torch.from_numpy(decoded).roll(2, 1)
        found = {
            "bboxes": boxes + torch.rand(len(objects), 1) * 5,
            "scores": torch.rand(len(objects)),
            "labels": torch.tensor([ids.index(a["category_id"]) for a in objects], dtype=int),
            "masks": masks,
        }
        sample = {"pred_instances": found, "img_id": image["id"], "ori_shape": masks.shape[1:]}
        for metric in (ours, stock):
            metric.process({}, [sample])

    found, expected = ours.evaluate(100), stock.evaluate(100)

    names = {"": "", "50": "_50", "75": "_75", "_small": "_s", "_medium": "_m", "_large": "_l"}
    for kind, stock_kind in (("bbox", "bbox"), ("mask", "segm")):
        assert 30 < found[f"coco/{kind}_ap"] < 95
        for name, stock_name in names.items():
            wanted = 100 * expected[f"coco/{stock_kind}_mAP{stock_name}"]
            assert found[f"coco/{kind}_ap{name}"] == pytest.approx(wanted, abs=0.0501)
