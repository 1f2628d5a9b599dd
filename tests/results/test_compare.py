import json
from dataclasses import replace

import numpy as np
import pytest

from locodet import UserError
from locodet.cli import main
from locodet.common.files import sha256_of
from locodet.data.annotations import parse_annotations, read_annotations
from locodet.data.predictions import read_predictions
from locodet.results import compare
from locodet.results.comparison.gap import MetricGap, verdict
from locodet.results.comparison.validation_groups import validation_groups
from locodet.results.records.result import read_run
from locodet.results.records.tasks import metric_named
from locodet.results.statistics.bootstrap import resampling_weights
from locodet.results.statistics.intervals import combined
from locodet.scoring.coco import coco_matches, coco_scores
from locodet.tasks.detection import Detections, by_class, weighted_ap, write_evaluated
from tests.results.support import rendered
from tests.support import edit_json


def generated_truth(rng, images):
    """Rectangles of two classes, some of them crowds. A third class has none."""
    objects = [
        {
            "image_id": image,
            "category_id": int(rng.integers(1, 3)),
            "iscrowd": int(rng.random() < 0.1),
            **rectangle(rng.uniform([0, 0, 15, 15], [50, 50, 40, 40])),
        }
        for image in range(images)
        for _ in range(rng.integers(0, 5))
    ]
    return {
        "images": [{"id": i, "file_name": "a", "width": 99, "height": 99} for i in range(images)],
        "annotations": objects,
        "categories": [{"id": i, "name": n} for i, n in enumerate(["a|b", "c", "unused"], 1)],
    }


def rectangle(box):
    x, y, w, h = box.tolist()
    return {"bbox": [x, y, w, h], "segmentation": [[x, y, x + w, y, x + w, y + h, x, y + h]]}


def detect(rng, truth, error):
    return [
        {**item, **rectangle(np.abs(rng.normal(item["bbox"], error))), "score": rng.random()}
        for item in truth["annotations"]
        for _ in range(rng.choice(3, p=[0.1, 0.7, 0.2]))
    ]


def mean_ap(truth, found, kind, weights):
    ids = [image["id"] for image in truth.images]
    classes = by_class(coco_matches(truth, found, kind, ids), len(ids))
    return np.nanmean([weighted_ap(matches, weights) for matches in classes.values()], axis=0)


@pytest.mark.parametrize("kind", ["bbox", "segm"])
def test_a_resample_scores_as_pycocotools_scores_the_copied_images(kind):
    rng = np.random.default_rng(0)
    truth = generated_truth(rng, 25)
    found, weights = detect(rng, truth, 2.5), resampling_weights(25, 4, seed=0)
    ours = mean_ap(parse_annotations(truth, None), found, kind, weights)
    for counts, value in zip(weights.astype(int), ours, strict=True):
        drawn = list(enumerate(np.repeat(range(25), counts)))
        objects, detections = (
            [{**x, "image_id": new} for new, old in drawn for x in items if x["image_id"] == old]
            for items in (truth["annotations"], found)
        )
        copied = parse_annotations({**truth, "annotations": objects}, None)
        expected, _ = coco_scores(copied, detections, kind, range(25), "pycocotools")
        assert value == pytest.approx(expected["ap"], abs=1e-9)
    assert len(set(ours)) == 5


def test_the_set_itself_has_its_usual_score_on_real_annotations(real_data):
    folder = real_data / "coco-eval"
    truth = read_annotations(next(folder.glob("*instances_val2014_100*")))
    found = read_predictions(next(folder.glob("*bbox*")), truth, masks=False)
    assert mean_ap(truth, found, "bbox", np.ones((1, 100))) == pytest.approx(50.45806987, abs=1e-6)


@pytest.fixture
def add_scored(add_run, tmp_path):
    rng = np.random.default_rng(3)
    content = generated_truth(rng, 60)
    (file := tmp_path / "data/val.json").parent.mkdir()
    file.write_text(json.dumps(content))
    truth = read_annotations(file)

    def add(method, error, seed=0):
        folder = add_run(f"{method}/{seed}", method=method, seed=seed)
        found, metrics = detect(rng, content, error), {}
        for kind, metric in (("bbox", "bbox_ap"), ("segm", "mask_ap")):
            (folder / f"predictions.{kind}.json").write_text(json.dumps(found))
            metrics[metric] = coco_scores(truth, found, kind, range(60), "pycocotools")[0]["ap"]

        def change(record):
            record["metrics"].update(metrics)
            record["annotations"]["val"].update(file="val.json", sha256=sha256_of(file))

        edit_json(folder / "result.json", change)
        write_evaluated(folder, str(file.parent), list(range(60)))
        return folder.parent

    return add


def test_a_real_gap_is_told_from_zero_and_one_seed_has_no_interval(add_scored, capsys):
    worse, better = add_scored("worse", 4), add_scored("better", 1)
    gap = compare(worse, better)["metrics"]["mask_ap"]
    assert gap["over_images"][0] < gap["difference"] < gap["over_images"][1] < 0
    assert gap["over_seeds"] is None
    assert "B is ahead. One seed cannot" in gap["verdict"]
    assert np.mean([c["difference"] for c in gap["per_class"].values()]) == pytest.approx(
        gap["difference"]
    )

    assert main(["compare", str(worse), str(better)]) == 0
    grid, _ = rendered(capsys.readouterr().out)
    assert grid[2][:3] == ["Mask AP", f"{gap['a']:.2f}", f"{gap['b']:.2f}"]
    assert {row[0] for row in grid[-2:]} == {"a|b", "c"}


def test_a_gap_within_the_noise_of_seeds_is_not_called_real(add_scored):
    for seed, error in enumerate([0.3, 0.5, 2.8]):
        a, b, c = add_scored("a", error, seed), add_scored("b", 2.5, seed), add_scored("c", 6, seed)
    add_scored("a", 1, seed=7)
    result = compare(a, b, resamples=200)
    gap = result["metrics"]["bbox_ap"]
    assert gap["over_images"][0] > 0 > gap["over_seeds"][0]
    assert gap["verdict"].endswith(
        "cannot be told from zero: it lies within the noise of the seeds."
    )
    assert result["remarks"] == ["Left out for want of a partner: seed 7 of A."]
    assert "over both" in compare(b, c, resamples=200)["metrics"]["bbox_ap"]["verdict"]
    assert "cannot be told" in compare(b, b, resamples=200)["metrics"]["bbox_ap"]["verdict"]


def test_a_gap_outside_each_noise_but_inside_their_sum_is_not_called_real(add_scored):
    for seed in range(3):
        a, b = add_scored("a", 2, seed), add_scored("b", 2.3, seed)
    gap = compare(a, b, resamples=200)["metrics"]["bbox_ap"]
    value, alone = gap["difference"], (gap["over_images"], gap["over_seeds"])
    assert value - gap["over_both"][0] == pytest.approx(np.hypot(*(value - x[0] for x in alone)))

    ends = [0.2, 1.8]
    close = MetricGap(1, 0, 1, ends, over_seeds=ends, over_both=combined(1, ends, ends))
    assert "seeds together" in verdict(close, metric_named("mask_ap"))


def test_detections_have_their_images_groups_and_a_trivial_guess(add_scored, tmp_path):
    run = read_run(add_scored("a", 1) / "0/result.json")
    predictions = Detections(run, None)
    assert predictions.trivial_guess("mask_ap", np.ones((1, 60))).scores[0] < 1

    def centre(content):
        box = {"category_id": 1, **rectangle(np.array([20, 20, 50, 50]))}
        content["annotations"] = [{"image_id": image, **box} for image in range(60)]
        content["annotations"].append({"image_id": 0, **box, "category_id": 2})  # too rare to guess
        for image in content["images"]:
            image["file_name"] = f"video{image['id'] // 20}_{image['id']}.jpg"
        content["images"].reverse()

    edit_json(file := tmp_path / "data/val.json", centre)
    run.record.annotations["val"] = replace(run.record.annotations["val"], sha256=sha256_of(file))
    predictions = Detections(run, None)
    assert predictions.trivial_guess("mask_ap", np.ones((1, 60))).scores[0] == pytest.approx(50)
    groups = validation_groups(run, predictions, None)
    assert groups.numbers.tolist() == [0] * 20 + [1] * 20 + [2] * 20
    assert "60 of the files are missing" in groups.assumption


def test_what_cannot_be_compared_is_refused(add_scored, add_run, tmp_path):
    a, b = add_scored("a", 1), add_scored("b", 2)
    with pytest.raises(UserError, match="2 backbones or protocols"):
        compare(tmp_path, b)
    with pytest.raises(UserError, match="scored on different images"):
        compare(a, add_run("elsewhere"))

    moved = (tmp_path / "data").rename(tmp_path / "moved")
    with pytest.raises(UserError, match="--data-root"):
        compare(a, b)
    assert compare(a, b, data_root=moved, resamples=100)["images"] == 60
    (a / "0/predictions.bbox.json").write_bytes((b / "0/predictions.bbox.json").read_bytes())
    with pytest.raises(UserError, match=r"scores .* but .*result\.json says"):
        compare(a, b, data_root=moved)
    edit_json(moved / "val.json", lambda content: content["annotations"].pop())
    with pytest.raises(UserError, match="its hash differs"):
        compare(a, b, data_root=moved)
