"""docs/reference-results.md and the README show what the committed records give."""

import re
import runpy

import pytest

from locodet.results import read_result
from locodet.sweep.plan import read_plan
from tests.support import ROOT

FOLDER = ROOT / "docs/reference-results"
PAGE = (ROOT / "docs/reference-results.md").read_text()
README = (ROOT / "README.md").read_text()


@pytest.fixture(scope="module")
def show():
    return runpy.run_path(str(FOLDER / "show.py"))


def test_the_page_has_each_table_as_its_records_give_it_and_no_other(show):
    results = PAGE.partition("\n## Method\n")[0]
    names = re.findall(r"(?m)^python docs/reference-results/show\.py (\w+)", results)
    assert {*names, "readme"} == {*show["TABLES"]}
    tables = [show["TABLES"][name]() for name in names]
    for name, table in zip(names, tables, strict=True):
        assert f"show.py {name}\n```\n\n{table}" in results
    assert "".join(re.findall(r"(?m)^\|.*\n", results)) == "".join(tables)


def test_the_readme_has_the_ranking_of_its_command_and_the_records_figures(show):
    sources = " ".join(show["SOURCES"][folder] for folder in show["IN_THE_README"])
    assert f"loco rank {sources} --data-root facades/" in README
    assert show["TABLES"]["readme"]() in README

    runs = ["fitted/nuclei/dinov2-small", "fitted/nuclei/resnet18.a1_in1k", "nuclei/dinov2-small"]
    runs += ["fitted/facades/dinov2-small", "fitted/facades/resnet18.a1_in1k"]
    scores = [read_result(FOLDER / "records" / run / "seed0")["metrics"]["mask_ap"] for run in runs]
    quoted = README.partition("- On small nuclei")[2].partition("\n- ")[0]
    assert re.findall(r"\d+\.\d+", quoted) == [f"{value:.1f}" for value in scores]


def test_the_records_are_the_plans_first_backbones_with_every_run_and_no_departure(show):
    plan = read_plan(FOLDER / "plan.yaml")
    assert [(b.folder, b.source) for b in plan.backbones] == list(show["SOURCES"].items())
    assert show["RECORDED"] == list(show["SOURCES"])[: len(show["RECORDED"])]
    for protocol in plan.protocols:
        for folder in show["RECORDED"]:
            for seed in protocol.seeds:
                record = read_result(FOLDER / "records" / protocol.folder / folder / f"seed{seed}")
                assert (record["seed"], record["departures"]) == (seed, [])
                assert record["protocol"] == protocol.config.replace(":", "_")
