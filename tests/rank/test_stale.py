"""Edited images, a failed ranking and a second one in the same folder leave nothing stale."""

import json
import shutil

import numpy as np
import pytest
import yaml
from PIL import Image

from locodet import RunError, UserError
from locodet.common.ownership import MANIFEST
from locodet.rank import rank_backbones, rank_plan
from locodet.results.records.pooling import load_runs
from locodet.sweep import run_sweep
from locodet.sweep.cell import Cell
from locodet.sweep.folder import only_ranking, sharing_folder
from tests.importing.test_descriptions import split_yolo
from tests.segmentation.support import generate_stripes, tiny_probe
from tests.support import edit_json

pytestmark = pytest.mark.slow


@pytest.fixture
def bitmaps(tmp_path):
    """Images whose files keep their size, whatever they show."""
    root = generate_stripes(tmp_path / "data", val=6)
    for path in root.glob("images/*/*.jpg"):
        Image.open(path).save(path.with_suffix(".bmp"))
        path.unlink()
    return root


def invert(path):
    size = path.stat().st_size
    Image.fromarray(255 - np.array(Image.open(path))).save(path)
    assert path.stat().st_size == size


def test_runs_on_edited_images_neither_resume_nor_pool(bitmaps, tmp_path):
    def conditions(*names):
        return len({run.condition for run in load_runs([tmp_path / name for name in names])[0]})

    before = tiny_probe("quick", bitmaps, tmp_path / "before", {"steps": 2})
    shutil.copytree(tmp_path / "before", tmp_path / "released")

    def as_released(record):
        record["seed"] = 5
        for facts in record["annotations"].values():
            del facts["images_sha256"]

    edit_json(tmp_path / "released/result.json", as_released)
    assert conditions("before", "released") == 1

    invert(bitmaps / "images/training/000.bmp")
    with pytest.raises(UserError, match="images have been edited"):
        tiny_probe("quick", bitmaps, tmp_path / "before", {"steps": 2}, resume=True)
    after = tiny_probe("quick", bitmaps, tmp_path / "after", {"steps": 2})
    assert after["fingerprint"] == before["fingerprint"]  # as releases compute it
    assert conditions("before", "after") == 2


def test_a_ranking_notices_edits_and_does_not_outlive_its_runs(bitmaps, tmp_path, capsys):
    plan, out, image = tmp_path / "p.yaml", tmp_path / "out", bitmaps / "images/training/000.bmp"
    values = dict(backbones=["random:resnet18-w8", "random:resnet18-w16"], options={"steps": 2})
    values.update(protocols=["segment:quick"], data_root=str(bitmaps), out=str(out))
    plan.write_text(yaml.safe_dump(values))
    first = rank_plan(plan)
    summaries = ["ranking.json", "ranking.md", "report.html", "table.md"]
    assert sorted(json.loads((out / MANIFEST).read_text())["files"]) == summaries
    (out / MANIFEST).unlink()  # as a release left it

    whole = image.read_bytes()
    image.write_bytes(whole[:100].ljust(len(whole), b"\1"))
    assert "rerun (inputs changed) 2" in run_sweep(plan, dry_run=True)
    image.write_bytes(whole[:100])  # its header is sound, so the runs start, and fail
    with pytest.raises(RunError, match="2 of 2 runs failed"):
        rank_plan(plan)
    assert not any((out / name).exists() for name in summaries)

    image.write_bytes(whole)
    capsys.readouterr()
    assert rank_plan(plan) == first
    assert "Running" not in capsys.readouterr().err  # the first runs came back


def test_a_folder_has_one_ranking_and_its_sweeps_must_agree(tmp_path):
    with only_ranking(tmp_path), pytest.raises(UserError, match="Another ranking"):
        only_ranking(tmp_path).__enter__()

    def sweep(contents):
        return sharing_folder(tmp_path, [Cell("", "a", None, fingerprint="f", contents=contents)])

    with sweep("one"), sweep("one"), pytest.raises(UserError, match="other inputs for a"):
        sweep("two").__enter__()
    with sweep("two"):
        assert len(list(tmp_path.glob(".locks/.sweeps/*.json"))) == 1


def test_a_ranking_imports_its_source_and_follows_its_edits(tmp_path, capsys):
    source, out = tmp_path / "parts", tmp_path / "out"
    split_yolo(source)
    (source / "data.yaml").write_text("train: images/train\nval: images/val\nnames: [nut]")
    for number, path in enumerate(source.glob("images/*/*")):
        Image.effect_noise((100, 100), 50 + number).save(path)
    for root, rows in ((source, 1), (source / "data.yaml", 2)):
        (source / "labels/val/d.txt").write_text(
            "\n".join(f"0 .{n + 2} .5 .2 .2" for n in range(rows))
        )
        rank_backbones(["random", "random:resnet18-w8"], root, out, seeds=[0], dry_run=True)
        assert "run  loco_rank_cpu_boxes/random/seed0" in capsys.readouterr().err
        imported = json.loads((out / "data/parts/annotations/val.json").read_text())
        assert len(imported["annotations"]) == 1 + rows
    (source / "labels/val/d.txt").write_text("7 .5 .5 .2 .2")
    with pytest.raises(UserError, match=r"(?s)class 7 has no name.*loco import-data"):
        rank_backbones(["random", "random:resnet18-w8"], source, out)
