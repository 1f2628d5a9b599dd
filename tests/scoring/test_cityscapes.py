import copy
import json

import numpy as np
import pytest
from PIL import Image
from pycocotools import mask as coco_mask

from locodet.compat.cityscapes import official
from locodet.scoring import score
from tests.data.frames import CAR, PERSON


@pytest.fixture
def truth(cityscapes):
    return json.loads(next(cityscapes.glob("annotations/*_val.json")).read_text())


@pytest.fixture
def scored(cityscapes, tmp_path):
    def scored(found):
        (tmp_path / "p.json").write_text(json.dumps(found))
        file = next(cityscapes.glob("annotations/*_val.json"))
        return score(file, tmp_path / "p.json", "segm", cityscapes=cityscapes / "gtFine/val")

    return scored


def test_the_truth_scores_100_and_only_coco_counts_tiny_objects(truth, scored):
    found = [{**item, "score": 1} for item in truth["annotations"] if not item["iscrowd"]]
    assert [scored(found)[key] for key in ("cityscapes_ap", "ap")] == pytest.approx([100, 100])
    scores = scored([item for item in found if item["area"] > 100])
    assert scores["cityscapes_ap"] == pytest.approx(100)
    assert scores["ap"] < 80


def test_nothing_or_only_ignored_detections_score_0(truth, scored):
    groups = [{**item, "score": 1} for item in truth["annotations"] if item["iscrowd"]]
    assert scored([])["cityscapes_ap"] == scored(groups)["cityscapes_ap"] == 0


def test_the_scores_equal_those_of_the_official_entry_point(
    cityscapes, truth, scored, tmp_path, monkeypatch
):
    chance, found = np.random.default_rng(0), []
    lists = {image["id"]: tmp_path / f"{image['id']}.txt" for image in truth["images"]}
    for index, item in enumerate(truth["annotations"] * 2):
        mask = np.roll(coco_mask.decode(item["segmentation"]), chance.integers(9, size=2), (0, 1))
        label = int(chance.choice([item["category_id"]] * 4 + [CAR, PERSON]))
        encoded, confidence = coco_mask.encode(np.asfortranarray(mask)), chance.random()
        encoded["counts"] = encoded["counts"].decode()
        found.append({**item, "category_id": label, "score": confidence, "segmentation": encoded})
        Image.fromarray(mask).save(tmp_path / f"{index}.png")
        with lists[item["image_id"]].open("a") as file:
            print(f"{index}.png", label, confidence, file=file)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(official, "writeDict2JSON", lambda *_: None)  # fails on NumPy 2.4's counts
    args = copy.copy(official.args)
    vars(args).update(
        predictionPath=str(tmp_path), gtInstancesFile="gt.json", JSONOutput=False, quiet=True
    )
    frames = sorted(map(str, cityscapes.glob("gtFine/val/*/*")))
    expected = official.evaluateImgLists(list(map(str, lists.values())), frames, args)["averages"]

    scores = scored(found)
    assert 5 < scores["cityscapes_ap"] < 80
    assert scores["cityscapes_ap"] == pytest.approx(100 * expected["allAp"], abs=1e-9)
    assert scores["cityscapes_ap50"] == pytest.approx(100 * expected["allAp50%"], abs=1e-9)
