import shutil

import pytest

from locodet.common.progress import transcribed
from locodet.data.reading import Reading
from locodet.rank.run import choose_protocol
from tests.support import ROOT, edit_json


def chosen(root, gpus):
    with transcribed() as lines:
        protocol = choose_protocol(root, Reading(), gpus)
    assert f"Protocol: {protocol}, because" in " ".join(lines)
    return protocol, " ".join(lines)


@pytest.mark.parametrize(
    ("unmasked", "ending", "reason"),
    [
        (slice(0), "frozen", "every object has a mask"),
        (slice(1), "boxes", "masks are missing for 1 of"),
        (slice(None), "boxes", "the objects have no masks"),
    ],
)
def test_masks_decide_the_task_and_the_device_and_size_the_protocol(
    unmasked, ending, reason, scenes, tmp_path, monkeypatch
):
    root = shutil.copytree(scenes, tmp_path / "data")
    for role in ("train", "val") if unmasked.stop is None else ("val",):
        edit_json(
            root / f"annotations/instances_{role}.json",
            lambda content: [item.pop("segmentation") for item in content["annotations"][unmasked]],
        )
    protocol, said = chosen(root, 0)
    assert protocol == f"loco_quick_{ending}"
    assert reason in said and "no GPU" in said and "Warning" not in said
    assert chosen(root, 1)[0] == f"loco_small_{ending}"
    monkeypatch.setattr("locodet.detection.run.LARGE_SET", 8)
    assert chosen(root, 8)[0] == f"loco_custom_{ending}"
    assert "hours or days" in chosen(root, 0)[1]


def test_label_maps_get_the_probe(cityscapes, tmp_path):
    maps = ROOT / "tests/formats/segmentation/stripes"
    assert [chosen(maps, gpus)[0] for gpus in (0, 1)] == ["segment:quick", "segment:linear"]
    assert chosen(cityscapes, 0)[0] == "loco_quick_frozen"
    (tmp_path / "gtFine").mkdir()
    assert chosen(tmp_path, 0)[0] == "segment:quick"
