"""The calls in docs/equivalents.md, against R's flexsurv 2.3.2 and coarseDataTools 0.6-6, or against SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import bayeshiv as bh
from tests.plane_examples import transfusion

# The log-likelihood, then the estimate and standard error of the first parameter and of the coefficient for ages 45+.
FLEXSURVREG = {
    "exponential": (-247.43770, "rate", (0.02660375, 0.00802157), (1.36469, 0.38278)),
    "lognormal": (-208.01924, "meanlog", (2.4527835, 0.0905337), (-0.700035, 0.117591)),
    "loglogistic": (-207.23463, "shape", (4.197926, 0.472237), (-0.706700, 0.114600)),
    "weibull": (-206.14810, "shape", (3.686888, 0.430644), (-0.697462, 0.108331)),
    "gamma": (-207.11787, "shape", (6.92613, 1.26534), (0.703806, 0.114768)),
    "gompertz": (-208.54223, "shape", (0.5533475, 0.0745552), (2.715298, 0.443687)),
}


@pytest.mark.parametrize("family", FLEXSURVREG)
def test_interval_censored_regression(family):
    loglik, name, first, effect = FLEXSURVREG[family]
    cohort = bh.datasets.load("masaka").assign(zero=0)
    fit = bh.DoublyCensored(cohort, "zero", ("last_alive", "dead_by"), family, covariates=["age_group"]).mle()
    wald = fit.wald()[["estimate", "se"]]
    ratio, error = wald.filter(like="ratio[age_group=45+]", axis=0).iloc[0]
    sign = -1 if family == "gamma" else 1
    assert fit.loglik == pytest.approx(loglik, abs=1e-5)
    np.testing.assert_allclose([*wald.loc[name], sign * np.log(ratio), error / ratio], [*first, *effect], rtol=2e-4)


def test_right_truncated_regression():
    fit = transfusion("children", family="gamma", likelihood="truncated", origins_until=None).mle()
    assert fit.loglik == pytest.approx(-33.34528, abs=1e-5)
    found = fit.wald().loc[["shape", "rate"], ["estimate", "se"]]
    np.testing.assert_allclose(found, [[2.41848, 0.638530], [1.09438, 0.476452]], rtol=2e-4)


@pytest.mark.parametrize(
    ("family", "loglik", "log_theta"), [("weibull", -96.08171, (0.532, 0.113)), ("gamma", -95.45776, (0.526, 0.112))]
)
def test_flexsurvrtrunc(family, loglik, log_theta):
    fit = transfusion("children", family=family, likelihood="conditional", origins_until=None).mle()
    assert fit.loglik == pytest.approx(loglik, abs=1e-5)
    np.testing.assert_allclose(fit.wald().loc["growth_rate", ["estimate", "se"]].astype(float), log_theta, atol=5e-4)


WINDOWS = ("EL", "ER"), ("SL", "SR")


def simulated_days():
    rng = np.random.default_rng(1)
    exposure = rng.uniform(0, 10, 50)
    onset = exposure + rng.lognormal(1, 0.4, 50)
    return pd.DataFrame(
        {"EL": np.floor(exposure), "ER": np.ceil(exposure), "SL": np.floor(onset), "SR": np.ceil(onset)}
    )


def loglik_by_quadrature(days, delay):
    """Each window is one day long."""
    gaps, counts = np.unique(days["SL"] - days["EL"], return_counts=True)
    chances, _ = integrate.quad_vec(lambda c: delay.cdf(gaps + 1 - c) - delay.cdf(gaps - c), 0, 1)
    return counts @ np.log(chances)


@pytest.mark.parametrize(
    ("family", "expected"),
    [
        ("lognormal", {"meanlog": 0.970, "sdlog": 0.310}),
        ("weibull", {"shape": 3.728, "scale": 3.059}),
        ("gamma", {"shape": 10.491}),
    ],
)
def test_dic_fit(family, expected):
    found = bh.DoublyCensored(simulated_days(), *WINDOWS, family).mle().wald()["estimate"]
    assert found[list(expected)].to_dict() == pytest.approx(expected, abs=5e-4)


def test_earlier_events_give_the_shifted_gamma():
    days = simulated_days()
    fit = bh.DoublyCensored(days.assign(SL=days["SL"] - 1, SR=days["SR"] - 1), *WINDOWS, "gamma").mle()

    def shifted(logs):
        return stats.gamma(np.exp(logs[0]), loc=1, scale=np.exp(-logs[1]))

    best = optimize.minimize(lambda logs: -loglik_by_quadrature(days, shifted(logs)), [1.0, 1.0])
    found = fit.wald()["estimate"]
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(found[["shape", "rate"]], np.exp(best.x), rtol=1e-4)
    assert found["median"] + 1 == pytest.approx(shifted(best.x).median(), rel=1e-4)


def test_a_held_shape_gives_the_erlang_posterior():
    days = simulated_days()
    priors = {"shape": bh.Prior.between(9.999, 10.001), "rate": bh.Prior("Gamma", alpha=2, beta=0.5)}
    with pytest.warns(bh.NoteWarning, match="prior shapes the posterior of shape"):
        rate = bh.DoublyCensored(days, *WINDOWS, "gamma", priors=priors).sample(seed=1).summary().loc["rate"]

    grid = np.linspace(2.5, 5, 101)
    loglik = np.array([loglik_by_quadrature(days, stats.erlang(10, scale=1 / value)) for value in grid])
    weights = np.exp(loglik - loglik.max()) * stats.gamma(2, scale=2).pdf(grid)
    cumulative = integrate.cumulative_trapezoid(weights, grid, initial=0)
    exact = np.interp([0.025, 0.5, 0.975], cumulative / cumulative[-1], grid)
    # Four Monte Carlo errors: a normal's 2.5% point has 2.7 times the error of its mean.
    error = 4 * 2.7 * rate["se"] / np.sqrt(rate["ess_tail"])
    np.testing.assert_allclose(rate[["lower", "estimate", "upper"]], exact, atol=error)
