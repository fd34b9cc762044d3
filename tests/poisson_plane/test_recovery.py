"""Each extension recovers the truth from simulated data, by MLE and by posterior."""

import numpy as np
import pandas as pd
import pytest

import bayeshiv as bh
from tests.plane_examples import assert_recovered, plane, simulated_cases

TRUTH = {"growth_rate": 0.2, "shape": 2.0, "scale": 3.0}
TOTAL = TRUTH | {"total_origins": 1500}


def studies():
    rng = np.random.default_rng(1)
    cases = simulated_cases(1500)
    lagged = cases.assign(report=cases["event"] + 0.8 * rng.weibull(1.5, len(cases)))
    windows = cases.assign(early=np.floor(cases["origin"] / 2) * 2, late=np.ceil(cases["origin"] / 2) * 2)
    group = rng.integers(2, size=len(cases))
    slower = cases.assign(group=group, delay=cases["delay"] * 1.4**group).eval("event = origin + delay")
    alive = cases[rng.exponential(10, len(cases)) > cases["delay"]]
    window = {"origin": ("early", "late"), "event": "event"}
    rising = cases.assign(origin=10 * np.sqrt(rng.random(len(cases)))).eval("event = origin + delay")
    delay = {"shape": 2.0, "scale": 3.0}
    return {
        "conditional": (cases, {"likelihood": "conditional"}, TRUTH),
        "truncated": (cases, {"likelihood": "truncated"}, delay),
        "linear": (rising, {"intensity": "linear"}, delay | {"total_origins": 1500}),
        "quadratic": (rising, {"intensity": "quadratic"}, delay | {"total_origins": 1500}),
        "constant": (simulated_cases(1500, growth=1e-9), {"intensity": "constant"}, delay | {"total_origins": 1500}),
        "random walk": (cases, {"intensity": "random_walk", "step": 0.5}, delay),
        "free delay": (cases, {"family": "free", "step": 1}, {"growth_rate": 0.2, "total_origins": 1500}),
        "regression": (slower, {"covariates": ["group"]}, TRUTH | {"time_ratio[group]": 1.4}),
        "known probability": (
            cases,
            {"horizon": 3, "cdf_at_horizon": 1 - np.exp(-1)},
            {"shape": 2.0, "total_origins": 1500},
        ),
        "prior on the probability": (
            cases,
            {"horizon": 3, "priors": {"cdf_at_horizon": bh.Prior.between(0.5, 0.75)}},
            TOTAL,
        ),
        "joint lag": (lagged, {"report": "report"}, TOTAL | {"lag_shape": 1.5, "lag_scale": 0.8}),
        "joint lag on a grid": (lagged, {"report": "report", "step": 0.25}, TOTAL | {"lag_scale": 0.8}),
        "stratified lag": (lagged, {"report": "report", "lag_model": "stratified", "step": 0.25}, TRUTH),
        "death": (alive, {"death_rate": 0.1}, TOTAL),
        "windows": (windows, window, TOTAL),
        "windows on a grid": (windows, window | {"step": 0.5}, TOTAL),
    }


STUDIES = studies()
QUICK = ("regression",)


@pytest.mark.parametrize("name", STUDIES)
def test_the_mle_recovers_the_truth(name):
    cases, arguments, truth = STUDIES[name]
    model = plane(cases, **arguments)
    fit = model.mle()
    wald = fit.wald(0.999)
    for row, value in truth.items():
        assert wald.at[row, "lower"] < value < wald.at[row, "upper"], row
        assert wald.at[row, "se"] < 0.15 * value, row
    # The model's own simulator must lead back to the same values.
    if name not in ("free delay", "random walk"):
        again = model._changed(model.simulate(wald["estimate"], seed=2)).mle().wald(0.999)
        for row in truth:
            assert again.at[row, "lower"] < wald.at[row, "estimate"] < again.at[row, "upper"], row


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in STUDIES]
)
def test_the_posterior_recovers_the_truth(name):
    cases, arguments, truth = STUDIES[name]
    assert_recovered(plane(cases, **arguments).sample(draws=300, chains=2, tune=300, seed=1, progress=False), truth)


@pytest.mark.parametrize("name", ["conditional", "joint lag", "stratified lag", "death", "windows"])
def test_the_nonparametric_estimate_recovers_the_truth(name):
    cases, arguments, _ = STUDIES[name]
    fit = plane(cases, **arguments).npmle(step=1)
    # Counting whole periods from a uniform origin blurs the distribution function by one period.
    truth = [bh.Weibull(shape=2, scale=3).cdf(np.linspace(step, step + 1, 200)).mean() for step in (1, 3)]
    curve = fit.curve("cdf", at=[1, 3], prob=0.999)
    assert (curve["lower"] < truth).all() and (curve["upper"] > truth).all()
    assert (curve["upper"] - curve["lower"]).max() < 0.35
    assert "not_converged" not in {note.kind for note in fit.notes}


def test_em_reaches_the_maximum_of_equation_25():
    from scipy import optimize

    rows = (
        pd.DataFrame(
            [(-1, 0, 0), (-1, 1, 1), (-1, 1, 2), (0, 2, 2), (0, 1, 2), (-1, 0, 2), (1, 2, 2), (-1, 0, 1)],
            columns=["a", "b", "t"],
        )
        + 1
    )
    fit = bh.PoissonPlane(rows, ("a", "b"), event="t", observed_until=3, step=1).npmle()

    def loss(logs):
        h, f = np.exp(logs).reshape(2, 3)
        terms = [sum(h[i] * f[t - 1 - i] for i in range(a, min(b, t))) for a, b, t in rows.to_numpy()]
        return sum(h[i] * f[: 3 - i].sum() for i in range(3)) - np.log(terms).sum()

    assert fit.loglik == pytest.approx(-optimize.minimize(loss, np.zeros(6)).fun, abs=1e-4)


def test_the_test_of_independence_finds_a_trend_and_keeps_its_level():
    def p_value(cases):
        return plane(cases).npmle(step=1).table("independence").at["kendall", "p"]

    cases = simulated_cases(1500)
    assert (
        p_value(cases.assign(delay=cases["delay"] * np.exp(-0.08 * cases["origin"])).eval("event = origin + delay"))
        < 1e-6
    )
    null = np.array([p_value(simulated_cases(300, growth=1e-9, seed=seed)) for seed in range(60)])
    assert 0.3 < np.mean(null < 0.5) < 0.7 and np.mean(null < 0.05) < 0.15
