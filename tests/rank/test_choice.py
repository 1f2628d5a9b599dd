import shutil
from pathlib import Path

import pytest

from locodet.common.progress import transcribed
from locodet.rank.run import choose_protocol
from tests.support import ROOT, edit_json

MAPS = ROOT / "tests/formats/segmentation/stripes"


def chosen(root, gpus, options=None, folder=Path("nowhere")):
    with transcribed() as lines:
        protocol = choose_protocol(root, options or {}, gpus, folder)
    assert f"Protocol: {protocol}, because" in " ".join(lines)
    return protocol, " ".join(lines)


@pytest.mark.parametrize(
    ("unmasked", "ending", "reason"),
    [
        (slice(0), "masks", "every object has a mask"),
        (slice(1), "boxes", "masks are missing for 1 of"),
        (slice(None), "boxes", "the objects have no masks"),
    ],
)
def test_masks_decide_the_task_and_the_device_the_protocol(
    unmasked, ending, reason, scenes, tmp_path
):
    root = shutil.copytree(scenes, tmp_path / "data")
    for role in ("train", "val") if unmasked.stop is None else ("val",):
        edit_json(
            root / f"annotations/instances_{role}.json",
            lambda content: [item.pop("segmentation") for item in content["annotations"][unmasked]],
        )
    protocol, said = chosen(root, 0)
    assert protocol == f"loco_rank_cpu_{ending}"
    assert reason in said and "no GPU" in said
    assert chosen(root, 8)[0] == f"loco_rank_gpu_{ending}"


def test_label_maps_get_the_probe(cityscapes, tmp_path):
    assert [chosen(MAPS, gpus)[0] for gpus in (0, 1)] == ["segment:rank_cpu", "segment:rank_gpu"]
    assert chosen(cityscapes, 0)[0] == "loco_rank_cpu_masks"
    (tmp_path / "gtFine").mkdir()
    assert chosen(tmp_path, 0)[0] == "segment:rank_cpu"


def test_a_folder_goes_on_with_the_protocol_that_a_release_picked(scenes, tmp_path):
    assert chosen(MAPS, 1, folder=ROOT / "tests/formats/rank")[0] == "segment:quick"
    (tmp_path / "loco_small_frozen/random/seed0").mkdir(parents=True)
    protocol, said = chosen(scenes, 0, folder=tmp_path)
    assert protocol == "loco_small_frozen" and "--protocol loco_rank_cpu_masks" in said
    (tmp_path / "loco_rank_cpu_masks/random/seed0").mkdir(parents=True)
    assert chosen(scenes, 0, folder=tmp_path)[0] == "loco_rank_cpu_masks"


def test_settings_that_were_written_for_a_release_get_its_protocol(scenes, monkeypatch):
    general = {"reading.boxes": "from-masks", "max_detections": 200, "steps": 5}
    assert chosen(scenes, 0, general)[0] == "loco_rank_cpu_masks"
    assert chosen(MAPS, 0, {"learning_rate": 0.1})[0] == "segment:quick"
    own = {"train_cfg.max_epochs": 1}
    assert [chosen(scenes, n, own)[0] for n in (0, 1)] == ["loco_quick_frozen", "loco_small_frozen"]
    monkeypatch.setattr("locodet.detection.run.LARGE_SET", 8)
    assert chosen(scenes, 1, own)[0] == "loco_custom_frozen"
