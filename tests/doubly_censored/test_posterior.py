"""The sampler. Each form of model costs a compilation, so there are few."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayeshiv as bh
from bayeshiv.mcmc import sampling
from bayeshiv.models.doubly_censored.likelihood import WindowLikelihood

INF = np.inf


def assert_converged(fit):
    table = fit.summary()
    assert not {"not_converged", "inexact"} & {note.kind for note in fit.notes}
    assert table["r_hat"].max() < 1.01
    assert table["ess_bulk"].min() > 400


def test_masaka_converges_to_the_posterior_on_a_grid(masaka):
    fit = masaka(by="age_group").sample(seed=1, progress=False)
    assert_converged(fit)
    shape, log_rate = np.meshgrid(np.linspace(0, 1.4, 120), np.linspace(-7, -1.5, 60), indexing="ij")
    loglik = fit.model.study.strata["45+"].loglik({"shape": shape[..., None], "rate": np.exp(log_rate)[..., None]})
    prior = stats.t.pdf(shape, 4, scale=5 / 9) * stats.norm.pdf(log_rate, np.log(0.3 / 9), 2.5)
    weight = np.exp(loglik - loglik.max()) * prior
    mean = np.average(shape, weights=weight)
    draws = fit.idata["posterior"]["shape"].sel(age_group="45+").to_numpy()
    error = draws.std() / fit.summary()["ess_bulk"]["shape[45+]"] ** 0.5
    assert draws.mean() == pytest.approx(mean, abs=4 * error)
    assert draws.std() == pytest.approx(np.average((shape - mean) ** 2, weights=weight) ** 0.5, rel=0.1)
    assert fit.idata["log_likelihood"]["observed"].shape == (4, 1000, 154)


def test_haemophilia_converges(haemophilia):
    fit = haemophilia().sample(seed=1, progress=False)
    assert_converged(fit)
    assert fit.summary()["estimate"]["shape"] == pytest.approx(0.1823, abs=0.03)


def test_influenza_converges(public):
    model = bh.DoublyCensored(public("influenza_incubation"), ("EL", "ER"), ("SL", "SR"))
    assert_converged(model.sample(seed=1, progress=False))


def test_a_coarse_mesh_is_refined_or_reported(windows, monkeypatch):
    """The delay is narrow beside the origins' windows, and the first mesh is made for one that is not."""
    rows = [(0, 20, 20, 21), (0, 20, 24, 25), (0, 0, 5, 6), (0, 0, 4, 5)]
    model = windows(rows, {"n": 10}, weight="n", family="loglogistic")
    monkeypatch.setattr(
        WindowLikelihood, "plausible", lambda *_: {"shape": np.ones((1, 1)), "scale": np.full((1, 1), 100.0)}
    )
    options = {"draws": 200, "tune": 300, "chains": 2, "seed": 1, "progress": False}
    fit = model.sample(**options)
    exact = model.study.strata[None].loglik(fit.values_of(None))
    assert fit._results["strata"][None]["loglik"] == pytest.approx(exact, abs=40e-6)
    monkeypatch.setattr(sampling, "ATTEMPTS", 1)
    with pytest.warns(bh.NoteWarning, match="integration over the origin is off"):
        model.sample(**options)


@pytest.mark.slow
def test_the_truth_is_recovered_under_truncation_and_growth(windows):
    rows = [(a, a + 3, a + 2 - gap, a + 2) for a in range(4) for gap in (0, 0.5)] + [(1, 1, 2, 2.5)]
    arguments = {"origin_model": "growth", "observed_until": 7, "entry": 0.5, "covariates": ["x"], "weight": "n"}
    design = windows(rows, {"n": [3, 60] * 4 + [150], "x": [0, 0, 1, 1] * 2 + [0]}, family="weibull", **arguments)
    truth = pd.Series({"shape": 1.6, "scale": 2.5, "time_ratio[x]": 0.7, "growth_rate": 0.8})
    fit = design._changed(design.simulate(truth, seed=1)).sample(draws=400, tune=400, chains=2, seed=1, progress=False)
    found = fit.summary(prob=0.998).loc[truth.index]
    assert ((found["lower"] < truth) & (truth < found["upper"])).all()
    assert (found["se"] < 0.4 * truth).all()


def test_the_pymc_model_has_the_same_likelihood_and_finite_gradients(windows):
    """Far in the tail, with a pole at 0, and with estimated origins; evaluated without compiling."""
    import pymc as pm
    import pytensor

    rows = [(0, 0, 10, 11), (0, 1, 0, 1), (0, 2, 1, 1), (1, 2, 3, INF), (1, INF, -INF, INF)]
    priors = {"scale": bh.Prior.between(0.5, 5)}
    model = windows(rows, family="weibull", origin_model="estimated", origin_bins=2, priors=priors)
    built = model.pymc_model
    loglik = built.logp(built.observed_RVs)
    function = pytensor.function(
        built.value_vars, [loglik, *pytensor.grad(loglik, built.value_vars)], mode="FAST_COMPILE"
    )
    for shape in (0.5, 3.0):
        value, *gradient = function(shape_log__=np.log(shape), scale_log__=0.0, origin_hazard_logodds__=np.zeros(2))
        assert value == pytest.approx(model.loglik({"shape": shape, "scale": 1, "origin_hazard": 0.5}), abs=1e-5)
        assert np.isfinite(np.hstack(gradient)).all()
    assert pm.draw(built["observed_windows"], random_seed=1, mode="FAST_COMPILE").shape == (5, 4)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["exponential", "linear_hazard", "weibull", "loglogistic", "gamma", "lognormal"])
def test_every_family_converges(masaka, family):
    assert_converged(masaka(family=family, covariates=["age_group"]).sample(seed=1, progress=False))


@pytest.mark.slow
def test_estimated_origins_converge(haemophilia):
    assert_converged(haemophilia(infected_only=False, origin_model="estimated").sample(seed=1, progress=False))


@pytest.mark.parametrize("meanlog", [1.4, 6.0, 12.0])
def test_the_mesh_has_no_false_peak_where_right_truncated_chances_underflow(windows, meanlog):
    """There every chance is below 1e-300. Were they all floored alike, a chain would find a ratio of 1 and stay."""
    rows = [(0, 1, 3, 4), (2, 3, 8, 9), (5, 6, 9, 10), (1, 2, 6, 7)]
    likelihood = windows(rows, family="lognormal", observed_until=10).study.strata[None]
    values = {"meanlog": np.array([[meanlog]]), "sdlog": np.array([[0.09]])}
    shares = (np.arange(200_000) + 0.5) / 200_000

    def log_chance(origin, left, right):
        below = [stats.norm.logcdf(np.log(end - origin - shares), meanlog, 0.09) for end in (left, right)]
        above = [stats.norm.logsf(np.log(end - origin - shares), meanlog, 0.09) for end in (right, left)]
        less, more = np.where(below[1] < -1, below, above)
        return special.logsumexp(more + np.log(-np.expm1(less - more)))

    expected = sum(log_chance(a, left, right) - log_chance(a, a + 1, 10) for a, _, left, right in rows)
    assert likelihood.meshed(values).loglik(values) == pytest.approx([expected], rel=1e-6)
