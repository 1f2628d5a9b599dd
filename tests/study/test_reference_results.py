"""docs/reference-results.md and the README show what the committed records give."""

import json
import math
import re
import runpy
from dataclasses import replace
from statistics import mean

import pytest

from locodet.results import make_table, read_result
from locodet.results.comparison.judging import summary_of
from locodet.results.comparison.ranking_text import describe_rankings
from locodet.results.records.pooling import load_runs
from locodet.results.report.opening import about_ranking
from locodet.tasks.detection import MASKS
from tests.support import ROOT

FOLDER = ROOT / "docs/reference-results"
RECORDS = FOLDER / "records"
PAGE = (ROOT / "docs/reference-results.md").read_text()
README = (ROOT / "README.md").read_text()

PRETRAINED = ("dinov2-small", "resnet18.a1_in1k")
# The records behind each printed ranking, best first.
AQUARIUM = [f"ranked/aquarium/{name}" for name in (*PRETRAINED, "random_resnet18")]
BEFORE_AND_AFTER = ["ranked/facades/dinov2-small", "adapted/facades/dinov2-small"]


@pytest.fixture(scope="module")
def show():
    return runpy.run_path(str(FOLDER / "show.py"))


def test_the_page_has_each_table_as_its_records_give_it_and_no_other(show):
    results = PAGE.partition("\n## Method\n")[0]
    names = re.findall(r"(?m)^python docs/reference-results/show\.py (\w+)", results)
    printed = {name: table() for name, table in show["TABLES"].items()}
    assert {*names} == {*printed}
    tables = [printed[name] for name in names]
    for name, table in zip(names, tables, strict=True):
        assert f"show.py {name}\n```\n\n{table}" in results
    assert "".join(re.findall(r"(?m)^\|.*\n", results)) == "".join(tables)


@pytest.mark.parametrize(
    ("name", "page", "paragraphs", "folders"),
    [
        ("aquarium", "README.md", 2, AQUARIUM),
        ("aquarium", "docs/ranking.md", 2, AQUARIUM),
        ("adapted", "docs/pretraining.md", 3, BEFORE_AND_AFTER),
    ],
)
def test_a_printed_ranking_is_that_of_the_recorded_runs(show, name, page, paragraphs, folders):
    ranking = show["printed_ranking"](name)
    start = "\n\n".join(describe_rankings([ranking]).split("\n\n")[:paragraphs])
    assert start in (ROOT / page).read_text()

    from_runs = show["unshared_ranking"]({folder: RECORDS / folder for folder in folders})
    unshared = {row.name: row.mean for row in from_runs.backbones}
    for row, folder in zip(ranking.backbones, folders, strict=True):
        runs = [read_result(run) for run in (RECORDS / folder).glob("seed*")]
        assert row.mean == pytest.approx(mean(run["metrics"][ranking.metric] for run in runs))
        assert row.unshared == pytest.approx(unshared[folder])


def test_the_page_on_tables_opens_with_the_table_of_the_recorded_runs():
    table = make_table([RECORDS / folder for folder in AQUARIUM], "md")
    assert table in (ROOT / "docs/results.md").read_text()


def test_the_page_on_detection_opens_with_the_scores_of_a_recorded_run():
    found = read_result(RECORDS / "ranked/facades/dinov2-small/seed0")["metrics"]
    line = "Box AP {bbox_ap:.1f} (AP50 {bbox_ap50:.1f}), mask AP {mask_ap:.1f}".format(**found)
    assert line in (ROOT / "docs/detection.md").read_text()


def test_the_readmes_command_names_the_backbones_of_its_ranking(show):
    (sources,) = re.findall(r"(?m)^loco rank (.*) --data-root aquarium/$", README)
    ranked = [row.name for row in show["printed_ranking"]("aquarium").backbones]
    assert sorted(sources.split()) == sorted(ranked)


def test_the_readme_quotes_the_pages_scores(show):
    scores = []
    for data in ("facades", "nuclei"):
        places = {name: RECORDS / "ranked" / data / name for name in PRETRAINED}
        means = {row.name: row.mean for row in show["unshared_ranking"](places).backbones}
        scores += [f"{means[name]:.1f}" for name in PRETRAINED]
    quoted = README.partition("- The best backbone depends")[2].partition("\n- ")[0]
    assert re.findall(r"\d+\.\d+", quoted) == scores


def test_only_a_weakened_verdict_is_reversed_by_a_change_of_the_protocol(show):
    behind = [own for own in show["changed_pairs"]() if own.unchanged.verdict.startswith("behind")]
    (turned,) = [own for own in behind if own.gap > 0]
    pair = turned.unchanged
    assert (turned.data, turned.change) == ("nuclei", "longer")
    assert (pair.first, pair.second) == ("resnet50.a1_in1k", "dinov2-small")
    assert pair.verdict == "behind with this detector"
    text = " ".join(PAGE.split())
    assert f"from {pair.gap:+.1f} to {turned.gap:+.1f}" in text
    assert f"one of {len(behind)} such checks" in text


def test_a_ranking_allows_for_the_largest_shift_between_pretrained_backbones(show):
    shifts = [
        abs(own.gap - own.unchanged.gap)
        for own in show["changed_pairs"]()
        if "random_resnet18" not in (own.unchanged.first, own.unchanged.second)
    ]
    limit = math.ceil(max(shifts))
    assert {shift.points for shift in MASKS.gap_shifts.values()} == {limit}
    assert f"less than {limit} AP" in (ROOT / "docs/ranking.md").read_text()
    seen = set()
    for data in ("facades", "nuclei", "aquarium"):
        ranking = show["recorded_ranking"](data)
        assert f"by up to {limit} points of mask AP" in describe_rankings([ranking])
        for pair in ranking.pairs:
            if pair.interval[1] < 0:
                seen.add(pair.verdict)
                assert (pair.verdict == "behind") == (pair.gap <= -limit)
    assert seen == {"behind", "behind with this detector"}


def test_a_probes_ranking_says_nothing_of_a_detector(show):
    assert "detector" not in describe_rankings([show["recorded_ranking"]("nuclei-probe")])


@pytest.mark.parametrize(
    ("benchmark", "is_named"), [("nuclei", True), ("facades", False), ("nuclei-probe", False)]
)
def test_patches_are_named_where_a_vit_does_not_beat_the_untrained(show, benchmark, is_named):
    doubts = show["recorded_ranking"](benchmark).doubts
    assert any("one token for each patch" in doubt for doubt in doubts) == is_named


def test_the_report_has_the_caveat_of_a_narrow_win(show):
    def opening(data):
        places = {name: RECORDS / "ranked" / data / name for name in PRETRAINED}
        summaries = [
            replace(summary_of(name, load_runs([place])[0]), name=name)
            for name, place in places.items()
        ]
        return about_ranking(show["unshared_ranking"](places), summaries).text

    assert "dinov2-small wins with this detector, with" in opening("facades")
    assert "dinov2-small wins, with" in opening("aquarium")


def test_the_page_quotes_the_probes_scores_without_a_network():
    found = read_result(RECORDS / "ranked/nuclei-probe/resnet18.a1_in1k/seed0")["metrics"]
    colour, commonest = found["miou_colour_alone"], found["miou_commonest_class"]
    assert f"scores {colour:.1f} there, and the commonest class {commonest:.1f}." in PAGE
    found = read_result(RECORDS / "ranked/leaves-probe/random_resnet18/seed0")["metrics"]
    assert found["miou"] < found["miou_colour_alone"]
    assert f"the leaves, where colour alone scores {found['miou_colour_alone']:.1f}" in PAGE


def test_the_page_quotes_the_untrained_networks_longer_run(show):
    score = show["single_score"]("aquarium-longer", "random_resnet18")
    assert f"reaches a box AP of {score:.1f} on all" in PAGE


def test_the_page_quotes_the_recorded_times():
    fitted, quick = (
        json.loads((RECORDS / group / "resnet18.a1_in1k/seed0/seconds.json").read_text())
        for group in ("ranked/facades", "single/facades-quick")
    )
    assert f"took {fitted} s from an empty store, and the quick one {quick} s" in PAGE


def test_each_record_is_of_a_planned_run_with_its_protocol_and_seed():
    plan = runpy.run_path(str(FOLDER / "planned_runs.py"))
    planned = {run.name: run for run in (*plan["PLANNED"], *plan["SINGLE"])}
    folders = [record.parent for record in RECORDS.rglob("result.json")]
    assert folders
    for folder in folders:
        run, record = planned[folder.relative_to(RECORDS).as_posix()], read_result(folder)
        assert record["protocol"].removeprefix("segment_") == run.protocol
        assert record["seed"] == run.seed
        assert run.options or not record["departures"]


@pytest.mark.parametrize(
    ("benchmark", "metric"),
    [("facades", "mask_ap"), ("facades-probe", "miou"), ("aquarium", "bbox_ap")],
)
def test_the_page_quotes_what_leaving_out_shared_images_does(show, benchmark, metric):
    changes = [
        show["unshared_record"](run)["score"] - read_result(run)["metrics"][metric]
        for run in RECORDS.glob(f"ranked/{benchmark}/*/seed*")
        if run.parent.name != "random_resnet18"
    ]
    assert f"{min(changes):+.1f} to {max(changes):+.1f}" in " ".join(PAGE.split())


def test_every_reference_run_of_the_plan_has_its_record():
    planned = runpy.run_path(str(FOLDER / "planned_runs.py"))["PLANNED"]
    names = [run.name for run in planned if not run.is_adapted]
    assert [name for name in names if not (RECORDS / name / "result.json").exists()] == []


def test_the_probe_misses_the_planned_agreement_with_detection(show):
    assert all(float(row[-1]) < 0.8 for row in show["orders"]()[1:])

    def is_behind(benchmark, name):
        rows = show["recorded_ranking"](benchmark).backbones
        return next(row.behind for row in rows if row.name == name)

    assert is_behind("facades-probe", "resnet50.a1_in1k")
    assert not is_behind("facades", "resnet50.a1_in1k")
    assert is_behind("nuclei", "dinov2-small")
    assert not is_behind("nuclei-probe", "dinov2-small")
