import numpy as np
import pytest
from scipy import stats

from benchmarks.interval_coverage import DESIGNS, in_comparisons, in_tables
from locodet.results.records.runs import Seeds
from locodet.results.statistics.bootstrap import interval_over_images
from locodet.results.statistics.intervals import estimate, paired_difference


def by_seeds(values):
    return {Seeds(split, seed): value for (split, seed), value in np.ndenumerate(values)}


@pytest.mark.parametrize("shape", [(2, 1), (5, 1), (1, 3), (5, 3), (30, 1)])
def test_means_and_intervals_equal_scipys(shape):
    a, b = np.random.default_rng(0).normal(30, 2, (2, *shape))
    found, described = estimate(a.ravel().tolist()), stats.describe(a.ravel())
    assert (found.mean, found.sd**2) == pytest.approx((described.mean, described.variance))
    units = (a.mean(1), b.mean(1)) if shape[0] > 1 else (a[0], b[0])
    gap = paired_difference(by_seeds(a), dict(reversed(by_seeds(b).items())))
    assert gap.interval == pytest.approx(stats.ttest_rel(*units).confidence_interval(), abs=1e-10)


@pytest.mark.parametrize("name", DESIGNS)
def test_a_tables_interval_covers_what_it_says_or_is_called_conservative(name):
    found = in_tables(DESIGNS[name], 1500, np.random.default_rng(1))
    assert 93 <= found.percent <= (100 if found.conservative else 97)


def test_a_comparisons_intervals_cover_and_it_seldom_calls_no_gap_real():
    found = in_comparisons(DESIGNS["3 seeds"], 50, 400, np.random.default_rng(1))
    assert 92 <= found["images"] <= 98  # with 400 trials, the standard error is 1.1
    assert found["both"] >= 95
    assert found["called real"] <= 5


def test_the_interval_over_images_is_widened_for_few_or_unequal_images():
    gaps = stats.norm.ppf(np.linspace(0, 1, 100_001)[1:-1])
    for shares, effective in (([1] * 20, 20), ([0] * 30 + [1] * 18 + [6] * 2, 10)):
        half = stats.t.ppf(0.975, effective - 1) * np.sqrt(effective / (effective - 1))
        found = interval_over_images(gaps, np.array(shares))
        assert found == pytest.approx([-half, half], abs=1e-3)
    assert interval_over_images(gaps, np.array([0] * 30 + [1] * 19)) is None
