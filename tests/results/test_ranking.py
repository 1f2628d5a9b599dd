from dataclasses import replace

import numpy as np
import pytest

from benchmarks.interval_coverage import in_rankings
from locodet import UserError
from locodet.results import read_result
from locodet.results.comparison.judging import (
    RESAMPLES,
    gap_interval,
    ranking_of,
    repeats_of,
    summary_of,
)
from locodet.results.comparison.ranking import BackboneScores, Setting
from locodet.results.comparison.ranking_text import describe_rankings
from locodet.results.records.pooling import load_runs
from locodet.results.records.predictions import TrivialGuess
from locodet.results.report.opening import about_ranking
from locodet.results.statistics.bootstrap import ImageGroups
from locodet.results.statistics.intervals import half_width_over_seeds, widened_for_all_pairs
from tests.results.support import AWKWARD, rendered
from tests.support import ROOT


@pytest.fixture
def rank(add_run):
    """Ranks backbones with these mask APs. Each has noise of its own over the images."""

    def ranked(aps, images=100, trivial=0, changes=None):
        summaries, scores = {}, {}
        for index, (name, values) in enumerate(aps.items()):
            own = (changes or {}).get(name, {})
            runs = [add_run(f"{index}/{s}", ap + 1, seed=s, **own) for s, ap in enumerate(values)]
            summaries[name] = replace(summary_of(name, load_runs(runs)[0]), name=name)
            noise = np.random.default_rng(index).normal(0, 0.2, RESAMPLES)
            scores[name] = BackboneScores(
                repeats_of(summaries[name]), np.mean(values) + noise, np.ones(images)
            )
        guess = TrivialGuess("a guess", np.full(1 + RESAMPLES, trivial))
        setting = Setting(ImageGroups.of_single_images(images, "as you asked"), guess)
        ranking = ranking_of(summaries, scores, setting)
        ranked.opening = about_ranking(ranking, list(summaries.values()))
        return ranking

    return ranked


def test_the_best_comes_first_and_only_a_clear_gap_is_called_behind(rank):
    ranking = rank({"far": [10, 10.2, 9.8], "top": [20, 20.2, 19.8], "near": [19.5, 19.7, 19.3]})
    grid, notes = rendered(describe_rankings([ranking]))
    assert [(row[0], row[1], row[2].split()[0], row[3]) for row in grid[1:]] == [
        ("top", "20.0 ± 0.2", "-", "best"),
        ("near", "19.5 ± 0.2", "-0.5", "cannot tell"),
        ("far", "10.0 ± 0.2", "-10.0", "behind"),
    ]
    assert "all 3 comparisons" in notes[2] and "100 validation images" in notes[2]
    assert "Each validation image is taken to be independent" in notes[2]
    assert [(pair.second, pair.first, pair.verdict) for pair in ranking.pairs] == [
        ("near", "top", "cannot tell"),
        ("far", "top", "behind"),
        ("far", "near", "behind"),
    ]
    assert ranking.doubts == []
    assert (
        "top has the best score, 20.0 (Mask AP), but it cannot be told from near"
        in rank.opening.text
    )


def test_too_few_images_decide_nothing(rank):
    ranking = rank({"a": [10, 10.1], "b": [50, 50.1]}, images=19)
    assert [(row.interval, row.behind) for row in ranking.backbones] == [(None, False)] * 2
    assert "fewer than 20" in describe_rankings([ranking])


@pytest.mark.parametrize(
    ("best", "trivial", "learned"), [(0.9, 0, False), (1.1, 0, True), (40.9, 40, False)]
)
def test_a_ranking_in_which_nothing_learned_has_no_verdict(rank, best, trivial, learned):
    ranking = rank({"a": [0.1, 0.2], "b": [best - 0.05, best + 0.05]}, trivial=trivial)
    assert ("Too little was learned" in describe_rankings([ranking])) != learned
    assert ranking.backbones[0].verdict == ("best" if learned else "no verdict")
    assert rank.opening.text.startswith("No backbone wins") != learned


def test_one_seed_is_in_the_verdict_itself_and_names_stay_text(rank):
    ranking = rank({name: [50 - 5 * index] for index, name in enumerate(AWKWARD)})
    grid, _ = rendered(describe_rankings([ranking]))
    assert [row[0] for row in grid[1:]] == AWKWARD
    assert [row[3] for row in grid[1:3]] == ["best with this one seed", "behind with this one seed"]
    assert "wins with this one seed, with 50.0 (Mask AP)" in rank.opening.text


def test_the_doubts_name_two_seeds_a_rising_score_and_an_untrained_equal(rank):
    backbone = read_result(ROOT / "tests/formats/v1/run")["backbone"]
    curve = [{"step": 1, "mask_ap": 17}, {"step": 2, "mask_ap": 20}]
    changes = {
        "top": {"curve": [{"step": 1, "mask_ap": 39.9}, {"step": 2, "mask_ap": 40}]},
        "weak": {"curve": curve},
        "untrained": {"backbone": {**backbone, "source_sha256": None}},
    }
    ranking = rank(
        {"top": [40, 40.1], "weak": [20, 20.1], "untrained": [19.9, 20]}, changes=changes
    )
    assert ranking.doubts == [
        "weak cannot be told from the untrained untrained.",
        "The score was still rising at the end for weak, so more --steps may change the gaps.",
        "Two seeds give wide intervals. A third seed would narrow them.",
    ]


def test_backbones_with_other_seeds_are_not_ranked(rank):
    with pytest.raises(UserError, match="b had another protocol, other data or other seeds"):
        rank({"a": [10, 11], "b": [10, 11, 12]})


def test_the_runs_of_a_split_count_once(add_run):
    aps = {(0, 0): 11, (0, 1): 13, (1, 0): 21, (1, 1): 23}
    runs = [add_run(f"{key}", ap, split=key[0], seed=key[1]) for key, ap in aps.items()]
    assert repeats_of(summary_of("a", load_runs(runs)[0])) == [11, 21]


def test_the_factors_are_those_of_printed_tables_of_the_studentised_range():
    error = np.sqrt((1 + 4) / 3)
    for backbones, critical in ((2, 6.085), (3, 8.331), (7, 12.435)):
        half = half_width_over_seeds([1, 2, 3], [1, 3, 5], backbones)
        assert half == pytest.approx(critical / np.sqrt(2) * error, rel=1e-3)
    assert widened_for_all_pairs(1, [0, 3], 2) == pytest.approx([0, 3])
    factor = 4.170 / 2.772
    assert widened_for_all_pairs(1, [0, 3], 7) == pytest.approx([1 - factor, 1 + 2 * factor], 1e-3)


def test_more_rivals_widen_an_interval():
    rng = np.random.default_rng(0)
    a, b = (BackboneScores([1, 1.1, 0.9], rng.normal(1, 1, RESAMPLES), np.ones(50)) for _ in "ab")
    widths = [np.ptp(gap_interval(a, b, backbones)) for backbones in (2, 3, 10)]
    assert widths[0] < widths[1] < widths[2]


@pytest.mark.parametrize(("seed_noise", "image_noise"), [(1, 0.01), (0.01, 1)])
def test_among_equal_backbones_one_is_seldom_called_behind(seed_noise, image_noise):
    assert in_rankings(7, seed_noise, image_noise, 400, np.random.default_rng(0)) < 7
