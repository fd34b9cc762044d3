import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeshiv as bh

pytestmark = pytest.mark.filterwarnings("ignore::bayeshiv.NoteWarning")


@pytest.fixture(scope="module")
def yearly(build, men):
    return build([0, 0, *men["diagnoses"]], incubation=np.diff(bh.Weibull(shape=2.5, scale=11).cdf(np.arange(41))))


def test_smoothed_em_matches_backprojnp(yearly):
    expected = [77.12, 116.25, 203.64, 327.12, 460.11, 565.48, 611.61, 587.49, 506.51]
    expected += [396.98, 286.96, 194.19, 124.87, 77.57, 47.77, 30.61, 21.90, 18.72]
    np.testing.assert_allclose(yearly.npmle(smoothing=2).curve("infections")["estimate"], expected, atol=0.005)


def test_plain_em_reaches_the_maximum(yearly):
    fit, matrix, counts = yearly.npmle(replicates=20), yearly.study.first.matrix, yearly.data["diagnoses"].to_numpy()
    infections = fit.curve("infections")["estimate"].to_numpy()
    means = matrix @ infections
    slopes = np.divide(counts, means, out=np.zeros(len(counts)), where=counts > 0) @ matrix / matrix.sum(axis=0) - 1
    assert slopes.max() < 1e-6 and np.abs(slopes[infections > 1]).max() < 1e-6
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(counts, means).sum())
    assert fit.loglik > yearly.mle().loglik > yearly.npmle(smoothing=2).loglik


def test_bands_with_no_delay_are_poisson_quantiles(build):
    model = build([100, 400, 50], incubation=[1])
    curve = model.npmle(replicates=4000, seed=1).curve("infections")
    expected = stats.poisson.ppf([[0.025, 0.975]], [[100], [400], [50]])
    np.testing.assert_allclose(curve[["lower", "upper"]], expected, rtol=0.03)
    pd.testing.assert_frame_equal(model.npmle(replicates=4000, seed=1).curve("infections"), curve)


def test_smoothed_bands_hold_their_estimate(yearly):
    curve = yearly.npmle(smoothing=2, seed=1).curve("infections")
    assert np.all((curve["lower"] < curve["estimate"]) & (curve["estimate"] < curve["upper"]))


def test_smoothing_keeps_a_level_rate_over_unequal_periods(build):
    table = pd.DataFrame({"start": [0, 3, 4, 6], "end": [3, 4, 6, 7], "diagnoses": [30, 10, 20, 10]})
    curve = build(table, incubation=np.eye(4)).npmle(smoothing=4).curve("infections")
    np.testing.assert_allclose(curve["estimate"], table["diagnoses"])


def test_more_periods_than_counts_need_smoothing(build):
    model = build([4, 8, None, 9, 7], incubation=[0.5, 0.5])
    assert "not_identified" in [note.kind for note in model.npmle().notes]
    assert "not_identified" not in [note.kind for note in model.npmle(smoothing=2).notes]


def test_odd_smoothing_is_refused(yearly):
    with pytest.raises(bh.DataError, match="even"):
        yearly.npmle(smoothing=3)
