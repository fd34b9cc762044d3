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
