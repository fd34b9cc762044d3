"""The sampler, against a conjugate posterior and through the generative PyMC model."""

import signal
import subprocess
import sys
import time

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from arviz_stats.base import array_stats
from scipy import stats

import bayeshiv as bh
from bayeshiv.mcmc import compiling
from bayeshiv.mcmc.diagnostics import convergence

TIMES = np.array([0.4, 1.1, 1.1, 1.1, 2.5, 0.2, 3.3, 0.9])


def conjugate(times=TIMES, alpha=2.0, beta=3.0, **columns):
    table = pd.DataFrame({"o": 0.0, "t": times, **columns})
    prior = {"rate": bh.Prior("Gamma", alpha=alpha, beta=beta)}
    return bh.DoublyCensored(
        table, origin="o", event="t", family="exponential", priors=prior, by=next(iter(columns), None)
    )


@pytest.fixture(scope="module")
def posterior():
    return conjugate().sample(draws=2500, seed=1, progress=False)


def test_draws_follow_the_conjugate_posterior(posterior):
    exact = stats.gamma(2 + len(TIMES), scale=1 / (3 + TIMES.sum()))
    expected = [exact.median(), exact.std(), *exact.interval(0.9)]
    np.testing.assert_allclose(posterior.summary(0.9).loc["rate"][:4], expected, rtol=0.05)
    band = posterior.curve("survival", at=[2], prob=0.9).iloc[0]
    np.testing.assert_allclose(band[["upper", "lower"]].astype(float), np.exp(-2 * np.array(expected[2:])), rtol=0.08)


def test_loo_leaves_out_one_subject_of_several_alike(posterior):
    exact = stats.lomax.logpdf(TIMES, 2 + len(TIMES) - 1, scale=3 + TIMES.sum() - TIMES).sum()
    assert posterior.idata["log_likelihood"].sizes["subject"] == len(TIMES)
    assert az.loo(posterior.idata).elpd == pytest.approx(exact, abs=0.05)
    assert bh.rank_models({"only": posterior}).at["only", "elpd"] == pytest.approx(exact, abs=0.05)


def test_the_same_seed_gives_the_same_draws_and_a_fresh_one_is_recorded():
    first = conjugate().sample(draws=200, progress=False)
    again, other = (conjugate().sample(draws=200, seed=seed, progress=False) for seed in (first.seed, first.seed + 1))
    assert first.idata["posterior"].equals(again.idata["posterior"])
    assert not first.idata["posterior"].equals(other.idata["posterior"])


def test_new_data_and_new_prior_numbers_need_no_compilation(posterior):
    compiled = len(compiling._CALLBACKS)
    times = np.random.default_rng(0).exponential(5, 40)
    fit = conjugate(times, alpha=30, beta=1).sample(seed=1, progress=False)
    assert len(compiling._CALLBACKS) == compiled
    assert fit.summary().at["rate", "estimate"] == pytest.approx(
        stats.gamma(70, scale=1 / (1 + times.sum())).median(), rel=0.02
    )


def test_too_few_draws_become_a_note_and_a_verdict():
    with pytest.warns(bh.NoteWarning, match="effective sample size is below 400"):
        fit = conjugate().sample(draws=30, seed=1, progress=False)
    assert set(bh.compare(fit, fit.model.mle())["verdict"]) == {"not converged"}


def test_divergences_become_a_note():
    with pytest.warns(bh.NoteWarning, match="divergent"):
        conjugate().sample(seed=1, target_accept=0.02, progress=False)


def test_a_default_step_that_diverges_is_tried_again_with_a_smaller_one(monkeypatch):
    model = conjugate()
    monkeypatch.setattr(model.study.strata[None], "sampler", {"tune": 250, "target_accept": 0.02})
    fit = model.sample(seed=1, progress=False)
    statistics = fit.idata["sample_stats"]
    assert not statistics["diverging"].any() and "not_converged" not in [note.kind for note in fit.notes]
    assert "was made again, at 0.755" in fit.method_text()
    exact = stats.gamma(2 + len(TIMES), scale=1 / (3 + TIMES.sum()))
    assert fit.summary().at["rate", "estimate"] == pytest.approx(exact.median(), rel=0.04)


def test_a_strong_prior_is_noticed_and_refits_show_its_effect():
    times = np.random.default_rng(0).exponential(1, 300)
    weak, strong = (conjugate(times, alpha, alpha / 2).sample(seed=1, progress=False) for alpha in (1, 600))
    assert set(bh.compare(weak, weak.model.mle())["verdict"]) == {"agree"}
    assert set(bh.compare(strong, weak.model.mle())["verdict"]) == {"prior-driven"}
    assert not weak.notes and [note.kind for note in strong.notes] == ["prior_driven"]
    table = weak.sensitivity({"strong": {"rate": bh.Prior("Gamma", alpha=600, beta=300)}})
    assert table["strong"].tolist() == strong.summary()["estimate"].tolist()
    assert not table["prior_driven"].any() and strong.sensitivity()["prior_driven"].all()
    theirs = az.psense_summary(strong.idata, var_names=["rate"])
    np.testing.assert_allclose(
        strong.sensitivity().loc["rate", ["prior", "likelihood"]].astype(float),
        theirs.iloc[0, :2].astype(float),
        rtol=0.1,
    )


def test_labels_from_the_data_survive_pymc_and_netcdf(tmp_path):
    labels = ["a/b", "$x^$"] * 4
    model = conjugate(**{"site/ward": labels})
    fit = model.sample(seed=1, progress=False)
    opened = az.from_netcdf(fit.save(tmp_path / "fit.nc"))
    assert opened["posterior"]["stratum"].values.tolist() == ["$x^$", "a/b"] == list(model.pymc_model.coords["stratum"])
    fit.plot().figure.savefig(tmp_path / "plot.png")
    assert set(fit.curve("cdf")["site/ward"]) == set(labels)


def test_what_is_added_to_the_pymc_model_is_not_silently_ignored():
    model = conjugate()
    with model.pymc_model:
        pm.Potential("more", -model.pymc_model["rate"])
    with pytest.warns(bh.NoteWarning, match="not in this posterior"):
        model.sample(seed=1, progress=False)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_sampling_and_returns_no_partial_fit():
    script = (
        # A job that a shell put in the background inherits an ignored SIGINT.
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from tests.inference.test_posterior import conjugate\n"
        "conjugate().sample(draws=200, progress=False)\n"
        "print('sampling', flush=True)\n"
        "conjugate().sample(tune=6_000_000, progress=False)\n"
        "print('finished')"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        assert process.stdout.readline() == "sampling\n"
        time.sleep(2)
        process.send_signal(signal.SIGINT)
        try:
            out, errors = process.communicate(timeout=120)
        finally:
            process.kill()
    assert "finished" not in out and "KeyboardInterrupt" in errors


@pytest.mark.parametrize("shape", [(4, 200), (3, 101), (1, 203)])
@pytest.mark.parametrize("digits", [0, 8])
def test_diagnostics_are_those_of_arviz_with_ties_and_odd_lengths(shape, digits):
    draws = np.round(np.random.default_rng(1).normal(size=shape).cumsum(axis=1) / 3, digits)
    halves = draws if len(draws) > 1 else draws[:, :-1].reshape(2, -1)
    found = convergence(draws)
    assert found["r_hat"] == pytest.approx(array_stats.rhat(halves), rel=1e-10)
    assert found["ess_bulk"] == pytest.approx(array_stats.ess(draws, method="bulk"), rel=1e-10)
