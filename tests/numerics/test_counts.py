import numpy as np
import pytest
from scipy import stats

from bayeshiv.components.count_noise import count_quantile, draw_counts, excess_of


@pytest.mark.parametrize("mean", [0.3, 40.0, 3e13])
@pytest.mark.parametrize("excess", [None, 0.25])
def test_drawn_counts_have_the_stated_moments(mean, excess):
    drawn = draw_counts(np.full(200_000, mean), excess, np.random.default_rng(0))
    assert drawn.mean() == pytest.approx(mean, rel=0.015)
    assert drawn.std() == pytest.approx(np.sqrt(mean + (excess or 0) * mean**2), rel=0.02, abs=1e-6 * mean)


def test_quantiles_match_scipy_and_survive_the_extremes():
    shares = np.array([[0.025], [0.975]])
    mean, variance = np.array([0.0, 4.0, 4.0, np.inf]), np.array([0.0, 4.0, 12.0, np.inf])
    found = count_quantile(shares, mean, excess_of(mean, variance))
    expected = [0 * shares, stats.poisson.ppf(shares, 4), stats.nbinom.ppf(shares, 2, 1 / 3), shares + np.inf]
    np.testing.assert_array_equal(found, np.hstack(expected))
