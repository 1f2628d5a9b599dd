"""docs/study.md shows what its commands print from the committed records."""

import importlib
import re

import pytest

from tests.support import ROOT, loco, python

PAGE = (ROOT / "docs/study.md").read_text()
RESULTS = PAGE.partition("\n## Method\n")[0]
SCRIPT = "python docs/reference-results/show_study.py"


def table_rows(text):
    return [line for line in text.splitlines() if line.startswith("|")]


@pytest.fixture(scope="module")
def printed():
    """The output of each command on the page."""
    outputs = {}
    for command in re.findall(rf"(?m)^(?:loco table|{SCRIPT}) .*", RESULTS):
        program, *arguments = command.split()
        done = {"loco": loco, "python": python}[program](*arguments, cwd=ROOT)
        assert done.returncode == 0, done.stderr
        outputs[command] = done.stdout
    return outputs


def test_the_page_has_each_commands_output_after_it_and_no_other_table(printed):
    assert len(printed) == 3
    for command, output in printed.items():
        assert f"{command}\n```\n\n{output}" in RESULTS
    assert table_rows(RESULTS) == table_rows("".join(printed.values()))


def test_each_figure_in_the_readme_is_that_of_its_row(printed):
    means = dict(re.findall(r"(?m)^\| (\w+) .* (\d+\.\d) ±", printed[f"{SCRIPT} facades"]))
    readme = " ".join((ROOT / "README.md").read_text().split())
    study = readme.partition("(docs/study.md)")[2].partition(" ## ")[0]
    quoted = re.findall(r"(\d+\.\d+) (?:with (\w+)|untrained)", study)
    assert {name or "Untrained": figure for figure, name in quoted} == means
    assert len(re.findall(r"\d+\.\d+", study)) == len(means) == 4


def test_only_loco_and_simclr_can_be_told_from_the_untrained_network(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs/reference-results")
    pairs = importlib.import_module("show_study").facades_ranking().pairs
    told = {(pair.first, pair.second) for pair in pairs if pair.verdict != "cannot tell"}
    assert told == {("loco", "random_resnet18-w16"), ("simclr", "random_resnet18-w16")}
    assert "LoCo and SimCLR beat the untrained network" in " ".join(PAGE.split())
