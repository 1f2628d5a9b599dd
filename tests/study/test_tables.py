"""docs/study.md shows what its commands print from the committed records."""

import json
import re

import pytest
import yaml

from locodet.results import read_result
from tests.support import ROOT, loco, python

STUDY = ROOT / "docs/study"
RECORDS = STUDY / "records"
RESULTS = (ROOT / "docs/study.md").read_text().partition("\n## Findings\n")[2].partition("\n## ")[0]
COMMANDS = re.findall(r"^(?:loco table|python docs/study/tables\.py) .*", RESULTS, re.M)
BACKBONES = ("simclr", "gim", "loco", "random")


def table_rows(text):
    return [line for line in text.splitlines() if line.startswith("|")]


def record(name):
    return json.loads((RECORDS / name).read_text())


def test_the_page_has_each_commands_output_after_it_and_no_other_table():
    assert len(COMMANDS) == 3
    printed = []
    for command in COMMANDS:
        program, *arguments = command.split()
        done = {"loco": loco, "python": python}[program](*arguments, cwd=ROOT)
        assert done.returncode == 0, done.stderr
        assert f"{command}\n```\n\n{done.stdout}" in RESULTS
        printed += table_rows(done.stdout)
    assert table_rows(RESULTS) == printed


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("untrained", "| Facades, a tenth | Box AP | **-2.74** [-4.26, -1.22] |"),
        ("checks", "| SimCLR | 6e-08 | 0.22 |"),
        ("classes", "| Facade | A tenth | 13.1 | 17.8 | 27.8 | 42.3 |"),
    ],
)
def test_the_tables_that_the_page_only_names_are_printed(name, row):
    assert f"`{name}`" in RESULTS
    assert row in python(STUDY / "tables.py", name).stdout


@pytest.mark.parametrize("plan", ["facades.yaml", "longer.yaml"])
def test_every_run_of_a_plan_has_a_record(plan):
    content = yaml.safe_load((STUDY / plan).read_text())
    for protocol in content["protocols"]:
        splits = [f"split{seed}_" for seed in content["split_seeds"]]
        planned = splits if "split_size" in protocol else [""]
        for backbone in BACKBONES:
            runs = sorted((RECORDS / "facades" / protocol["name"] / backbone).iterdir())
            assert [run.name for run in runs] == [f"{split}seed0" for split in planned]
            assert {read_result(run)["method"] for run in runs} == {backbone}


def test_the_intervals_over_images_belong_to_the_recorded_runs():
    pairs = record("over_images.json")
    assert len(pairs) == 6
    for pair, gaps in pairs.items():
        a, b = (record(f"facades/all/{side}/seed0/result.json") for side in pair.split(" - "))
        for metric in ("bbox_ap", "mask_ap"):
            expected = [a["metrics"][metric], b["metrics"][metric]]
            assert [gaps[metric]["a"], gaps[metric]["b"]] == pytest.approx(expected)


def test_each_figure_in_the_readme_is_that_of_its_row():
    readme = " ".join((ROOT / "README.md").read_text().split())
    study = readme.partition("(docs/study.md)")[2].partition(" - ")[0]
    quoted = re.findall(r"(\d+\.\d+) (?:with (\w+)|untrained)", study)
    assert len(quoted) == len(re.findall(r"\d+\.\d+", study)) == len(BACKBONES)
    for figure, name in quoted:
        run = read_result(RECORDS / "facades/all" / (name.lower() or "random") / "seed0")
        assert figure == f"{run['metrics']['mask_ap']:.1f}"


def test_the_reference_page_counts_the_runs_that_score_higher_on_separate_shots():
    runs = json.loads((RECORDS / "separate_shots.json").read_text())["runs"]
    higher = sum(
        scores["mask_ap"] > read_result(RECORDS / "facades" / run)["metrics"]["mask_ap"]
        for run, scores in runs.items()
    )
    page = (ROOT / "docs/reference-results.md").read_text()
    assert f"{higher} of {len(runs)} runs score higher" in page
