import numpy as np
import pytest

from benchmarks.interval_coverage import in_rankings
from locodet import UserError
from locodet.results.comparison.ranking import (
    RESAMPLES,
    BackboneScores,
    describe_rankings,
    gap_interval,
    ranking_of,
    repeats_of,
    summary_of,
)
from locodet.results.records.pooling import load_runs
from locodet.results.statistics.intervals import half_width_over_seeds, widened_for_all_pairs
from tests.results.support import AWKWARD, rendered


@pytest.fixture
def rank(add_run):
    """Ranks backbones with these mask APs. Each has noise of its own over the images."""

    def ranked(aps, images=100):
        summaries, scores = {}, {}
        for index, (name, values) in enumerate(aps.items()):
            runs = [add_run(f"{index}/{s}", ap + 1, seed=s) for s, ap in enumerate(values)]
            summaries[name] = summary_of(name, load_runs(runs)[0])
            noise = np.random.default_rng(index).normal(0, 0.2, RESAMPLES)
            scores[name] = BackboneScores(
                repeats_of(summaries[name]), np.mean(values) + noise, np.ones(images)
            )
        return ranking_of(summaries, scores)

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


def test_too_few_images_decide_nothing(rank):
    ranking = rank({"a": [10, 10.1], "b": [50, 50.1]}, images=19)
    assert [(row.interval, row.behind) for row in ranking.backbones] == [(None, False)] * 2
    assert "fewer than 20" in describe_rankings([ranking])


@pytest.mark.parametrize(("best", "warned"), [(0.9, True), (1.1, False)])
def test_a_ranking_in_which_nothing_learned_says_so(rank, best, warned):
    ranking = rank({"a": [0.1, 0.2], "b": [best - 0.05, best + 0.05]})
    assert ("every score is below 1 of 100" in describe_rankings([ranking])) == warned


def test_one_seed_is_said_to_be_one_and_names_stay_text(rank):
    ranking = rank({name: [50 - index] for index, name in enumerate(AWKWARD)})
    grid, notes = rendered(describe_rankings([ranking]))
    assert [row[0] for row in grid[1:]] == AWKWARD
    assert "these runs alone" in notes[2]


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
