"""Posteriors that NUTS crosses slowly, against known distributions and quadrature. All data are simulated."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayeshiv as bh
from bayeshiv.mcmc.diagnostics import longer_needed
from bayeshiv.mcmc.rescue import metropolis
from bayeshiv.mcmc.sampling import run_chains
from bayeshiv.notes import quietly


def test_metropolis_chains_weigh_two_modes_that_the_pilot_got_wrong():
    rng = np.random.default_rng(0)
    modes = [stats.multivariate_normal([-6, 0], [0.01, 1]), stats.multivariate_normal([5, 3], [4, 0.04])]
    pilot = np.array([modes[place].rvs(1000, rng) for place in (0, 1, 1, 1)])

    def density(points):
        return np.logaddexp(np.log(0.8) + modes[0].logpdf(points), np.log(0.2) + modes[1].logpdf(points))

    draws, heights = metropolis(density, pilot, seed=1)
    first = draws[..., 0] < -4
    assert first.mean() == pytest.approx(0.8, abs=0.025)
    assert stats.kstest(draws[first][::3, 0], stats.norm(-6, 0.1).cdf).pvalue > 0.001
    assert stats.kstest(draws[~first][::3, 0], stats.norm(5, 2).cdf).pvalue > 0.001
    np.testing.assert_allclose(heights.ravel(), density(draws.reshape(-1, 2)))


def test_metropolis_chains_that_cannot_follow_a_funnel_are_refused():
    def density(points):
        return stats.norm.logpdf(points[:, 0], 0, 3) + stats.norm.logpdf(points[:, 1:].T, 0, np.exp(points[:, 0])).sum(
            0
        )

    with np.errstate(over="ignore", divide="ignore"):
        assert metropolis(density, np.random.default_rng(0).normal(size=(4, 500, 12)), seed=1) is None


def test_a_truncated_gompertz_gives_its_ridge_the_weight_that_quadrature_does(tmp_path):
    """The ridge has a negative shape and a rate so small that hardly anyone ever has the event."""
    delays = np.log1p(0.5 * -np.log1p(-(np.arange(70) + 0.5) / 70) / 0.3) / 0.5
    table = pd.DataFrame({"o": 0.0, "t": delays[delays < 3.2]})
    priors = {"shape": bh.Prior("Normal", mu=0, sigma=1), "rate": bh.Prior("LogNormal", mu=-4, sigma=3)}
    with quietly():
        model = bh.DoublyCensored(table, origin="o", event="t", observed_until=3.2, family="gompertz", priors=priors)
        fit = model.sample(seed=1, progress=False)

    shape, log_rate = np.meshgrid(np.arange(-1.995, 2.5, 0.01), np.arange(-19.99, 2, 0.02))
    times, rate = table["t"].to_numpy(), np.exp(log_rate)
    loglik = len(times) * (log_rate - np.log(-np.expm1(-rate * np.expm1(shape * 3.2) / shape))) + shape * times.sum()
    loglik -= rate * sum(np.expm1(shape * time) for time in times) / shape
    mass = special.softmax(loglik + stats.norm.logpdf(shape) + stats.norm.logpdf(log_rate, -4, 3))

    assert "Metropolis" in fit.method_text() == bh.load(fit.save(tmp_path / "fit.nc")).method_text()
    assert "not_converged" not in [note.kind for note in fit.notes]
    for name, grid, cut in [("shape", shape, 0), ("shape", shape, 0.5), ("rate", rate, np.exp(-6))]:
        assert float((fit.draws(name) < cut).mean()) == pytest.approx(mass[grid < cut].sum(), abs=0.03)


@pytest.mark.parametrize(
    ("least", "draws", "longer"),
    [(500, 4000, 1), (300, 4000, 3), (100, 4000, 8), (60, 4000, 8), (19, 800, 8), (20, 4000, 1), (20, 400, 1)],
)
def test_a_run_is_lengthened_only_where_that_can_give_enough_draws(least, draws, longer):
    assert longer_needed(pd.DataFrame({"ess_bulk": [3000, np.nan], "ess_tail": [least, np.nan]}), draws) == longer


def test_only_the_level_whose_chains_mix_slowly_runs_again_for_longer(monkeypatch):
    """Steps this short and few make a random walk. There are too many parameters for Metropolis chains."""
    monkeypatch.setattr("bayeshiv.mcmc.rescue._MOST_PARAMETERS", 0)
    times, prior = np.arange(1, 9) / 4, {"rate": bh.Prior("Gamma", alpha=2, beta=3)}
    table = pd.DataFrame({"o": 0, "t": np.tile(times, 2), "arm": np.repeat(["slow", "quick"], 8)})
    model, runs = bh.DoublyCensored(table, "o", "t", family="exponential", priors=prior, by="arm"), []

    def hobbled(study, settings, thin):
        runs.append(slow := study.first is model.study.strata["slow"])
        return run_chains(study, replace(settings, target_accept=0.993, maxdepth=1) if slow else settings, thin)

    monkeypatch.setattr("bayeshiv.mcmc.sampling.run_chains", hobbled)
    fit = model.sample(seed=1, progress=False)
    assert sorted(runs) == [False, True, True]
    assert "times as long" in fit.method_text() and fit.draws("rate").shape == (4, 1000, 2)
    assert fit.convergence.loc[["rate[slow]", "rate[quick]"], "ess_bulk"].min() > 400
    np.testing.assert_allclose(fit.draws("rate").mean(["chain", "draw"]), 10 / (3 + times.sum()), rtol=0.04)
