"""Work that release d545f58 left half-finished goes on, and pools with new work."""

import json
import shutil
from pathlib import Path

import pytest
import yaml

import pretrain
from locodet.detection import train
from locodet.results import make_table, read_result
from locodet.sweep import run_sweep
from tests.formats.test_version_1 import RECIPE
from tests.support import load

RUNS = Path("unfinished/quick/pretraining")


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "v1", tmp_path / "v1"))


def test_a_run_resumes_on_a_backbone_that_is_converted_again():
    """The fingerprint covers the backbone file's bytes, so those must come out the same."""
    before = load(RUNS / "seed1/last.pth")
    assert (before["meta"]["iter"], before["steps"]) == (1, 3)
    result = train(
        "loco_quick_frozen",
        backbone="pretraining/last.pth",
        data_root="scenes",
        work_dir=RUNS / "seed1",
        seed=1,
        resume=True,
        cfg_options=yaml.safe_load(Path("unfinished/plan.yaml").read_text())["options"],
    )
    assert (result["training"]["resumed"], result["training"]["steps"]) == (True, 3)
    assert result["fingerprint"] == before["run"]["fingerprint"]
    assert result["backbone"]["pretraining"]["unfinished"]
    [row] = json.loads(make_table("unfinished", "json"))["rows"]  # the old record has no recipe
    assert (row["n"], row["unfinished"]) == (2, "1 of 2 epochs")


def test_a_sweep_resumes_and_its_old_and_new_runs_share_a_row():
    finished = (RUNS / "seed0/result.json").read_bytes()
    listing = run_sweep("unfinished/plan.yaml", dry_run=True)
    assert listing.splitlines()[-1] == "3 runs: skip 1, resume 1, run 1."

    run_sweep("unfinished/plan.yaml")

    assert (RUNS / "seed0/result.json").read_bytes() == finished
    resumed = [read_result(RUNS / f"seed{seed}")["training"]["resumed"] for seed in (1, 2)]
    assert resumed == [True, False]
    [row] = json.loads(make_table("unfinished", "json"))["rows"]
    assert row["seeds"] == "seed 0, seed 1, seed 2"


def test_a_pretraining_resumes_and_keeps_its_log():
    recipe = pretrain.load_recipe("loco_quick", RECIPE)
    first_line = Path("pretraining/metrics.jsonl").read_text()
    resumed = load(pretrain.train(recipe, "scenes/train", "pretraining"))
    assert resumed["step"] == 2
    assert Path("pretraining/metrics.jsonl").read_text().startswith(first_line)
    assert resumed["recipe"] == load(pretrain.train(recipe, "scenes/train", "whole"))["recipe"]
