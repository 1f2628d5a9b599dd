import pytest

from locodet.data.annotations import parse_annotations, read_annotations
from locodet.scoring.coco import error_gains

LEFT, RIGHT, OTHER = [0, 0, 40, 40], [100, 0, 40, 40], [0, 100, 40, 40]


def gains(path, *detections):
    """Class 1 has the objects LEFT and RIGHT, and class 2 has OTHER, which is always found."""
    objects = [(1, LEFT), (1, RIGHT), (2, OTHER)]
    content = {
        "images": [{"id": "a", "file_name": "a.jpg", "width": 300, "height": 300}],
        "annotations": [{"image_id": "a", "category_id": c, "bbox": box} for c, box in objects],
        "categories": [{"id": 1, "name": "one"}, {"id": 2, "name": "two"}],
    }
    found = [
        {"image_id": "a", "category_id": c, "bbox": box, "score": 0.9 - place / 10}
        for place, (c, box) in enumerate([(2, OTHER), *detections])
    ]
    return error_gains(parse_annotations(content, path, masks=False), found, ["a"])


HALF, THIRD = 50 * 50 / 101, 50 * 50 / 101 / 3  # of the precision, on 50 of 101 recalls


@pytest.mark.parametrize(
    ("kind", "detections", "gain"),
    [
        ("Class", [(1, LEFT), (2, RIGHT)], HALF),
        ("Place", [(1, LEFT), (1, [120, 0, 40, 40])], HALF),
        ("Missed", [(1, LEFT)], HALF),
        ("Background", [(1, LEFT), (1, [200, 200, 40, 40]), (1, RIGHT)], THIRD),
        ("Duplicate", [(1, LEFT), (1, LEFT), (1, RIGHT)], THIRD),
        ("Both", [(1, LEFT), (1, [20, 100, 40, 40]), (1, RIGHT)], THIRD),
    ],
)
def test_one_error_costs_ap50_under_its_own_kind_alone(kind, detections, gain, tmp_path):
    ap50, found = gains(tmp_path, *detections)
    assert ap50 == pytest.approx(100 - gain)
    assert found == pytest.approx({**dict.fromkeys(found, 0), kind: gain})


def test_a_detector_that_finds_nothing_scores_zero(scenes):
    truth = read_annotations(scenes / "annotations/instances_val.json")
    assert error_gains(truth, [], [1, 2, 3])[0] == 0
