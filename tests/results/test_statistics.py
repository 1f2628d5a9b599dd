import numpy as np
import pytest
from scipy import stats

from locodet.results.records.runs import Seeds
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
    assert gap.over == ("outer" if shape[0] > 1 else "run")


@pytest.mark.parametrize("shape", [(5, 1), (1, 3), (5, 3)])
def test_intervals_cover_the_true_gap_95_times_in_100(shape):
    """Splits differ in difficulty, and in how well they suit each backbone."""
    rng, trials, covered = np.random.default_rng(1), 4000, 0
    for _ in range(trials):
        difficulty, suits = rng.normal(0, [[[2]], [[0.4]]], (2, shape[0], 1)) * (shape[0] > 1)
        a, b = difficulty + rng.normal(0, 0.2, (2, *shape))
        low, high = paired_difference(by_seeds(a + 0.3 + suits), by_seeds(b)).interval
        covered += low <= 0.3 <= high
    assert covered / trials == pytest.approx(0.95, abs=0.012)
