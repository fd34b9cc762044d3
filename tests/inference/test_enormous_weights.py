"""Weights so large that rounding error is a real share of the log-likelihood. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayeshiv as bh

TIMES = 7 * np.random.default_rng(0).weibull(1.5, 30)


def test_limits_are_those_of_the_exponentials_closed_form():
    table = pd.DataFrame({"origin": 0.0, "event": TIMES, "n": 1e10})
    fit = bh.DoublyCensored(table, "origin", "event", family="exponential", weight="n").mle()
    mean = fit.summary().loc["mean"]
    assert mean["estimate"] == pytest.approx(TIMES.mean(), rel=1e-6)
    limits = mean[["lower", "upper"]].to_numpy() / mean["estimate"] - 1
    np.testing.assert_allclose(limits, stats.norm.ppf([0.025, 0.975]) / np.sqrt(30e10), rtol=1e-2)


def test_one_enormous_weight_still_reaches_the_maximum():
    table = pd.DataFrame({"left": 0.0, "right": 1e-3, "well": TIMES, "ill": TIMES + 1, "n": 1.0})
    table.loc[30] = [0.0, 1e-3, 0.5, np.inf, 1e12]
    fit = bh.DoublyCensored(table, ("left", "right"), ("well", "ill"), family="lognormal", weight="n").mle()

    def loss(point):
        delay = stats.lognorm(np.exp(point[0]), scale=np.exp(point[1]))
        return -np.log(delay.cdf(TIMES + 0.9995) - delay.cdf(TIMES - 5e-4)).sum() - 1e12 * delay.logsf(0.4995)

    assert fit.loglik == pytest.approx(-optimize.minimize(loss, [-1, 3], method="Nelder-Mead").fun, abs=0.1)
    assert "row 30" in fit.notes[0].message


def test_a_maximum_far_from_the_start_is_found_and_kept(tmp_path):
    table = pd.DataFrame({"origin": 0.0, "well": [*TIMES, 6.0], "ill": [*TIMES, np.inf], "n": [*[1] * 30, 1e12]})
    fit = bh.DoublyCensored(table, "origin", ("well", "ill"), family="exponential", weight="n").mle()
    assert "not_identified" not in [note.kind for note in fit.notes]
    rate = fit.summary().loc["rate"]
    assert rate["estimate"] == pytest.approx(30 / (TIMES.sum() + 6e12), rel=1e-4)
    ratios = rate[["lower", "upper"]].to_numpy(dtype=float) / rate["estimate"]
    np.testing.assert_allclose(60 * (ratios - 1 - np.log(ratios)), stats.chi2.ppf(0.95, 1), rtol=1e-3)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bh.load(tmp_path / "fit.nc").summary(), fit.summary())


@pytest.mark.parametrize("family", ["weibull", "lognormal"])
def test_equal_exact_times_have_no_maximum_however_many_they_are(family):
    table = pd.DataFrame({"origin": [0.0], "event": 3.0, "n": 1e12})
    fit = bh.DoublyCensored(table, "origin", "event", family=family, weight="n").mle()
    assert fit.loglik == np.inf


def test_a_product_of_probabilities_never_grows_without_limit():
    table = pd.DataFrame({"origin": 0.0, "well": [*TIMES, 0], "ill": [*TIMES + 1, 0.2], "n": [*[1] * 30, 1e12]})
    fit = bh.DoublyCensored(table, "origin", ("well", "ill"), family="gamma", weight="n").mle()
    assert fit.loglik < 0 and not any("without limit" in note.message for note in fit.notes)


def test_a_contrast_reaches_a_maximum_far_from_the_start():
    table = pd.DataFrame({"origin": 0.0, "well": [*TIMES, 6.0], "ill": [*TIMES, np.inf], "n": [*[1] * 30, 1e12]})
    table = pd.concat([table.assign(arm="a"), table.assign(arm="b", n=1)], ignore_index=True)
    fit = bh.DoublyCensored(table, "origin", ("well", "ill"), family="exponential", weight="n", by="arm").mle()
    found = fit.contrast("rate[a]", "rate[b]", "ratio")
    assert found["estimate"] == pytest.approx((TIMES.sum() + 6) / (TIMES.sum() + 6e12), rel=1e-4)
    ratios = found[["lower", "upper"]].to_numpy() / found["estimate"]
    np.testing.assert_allclose(60 * np.log((1 + ratios) ** 2 / (4 * ratios)), stats.chi2.ppf(0.95, 1), rtol=1e-3)
