"""The generalised gamma, against arithmetic in many digits and as Q passes 0."""

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import integrate

import bayeshiv as bh
from bayeshiv.numerics import gamma


def exact(q, w):
    """The logs of the density and of survival."""
    a, x = 1 / q**2, mp.exp(q * w) / q**2
    density = mp.log(abs(q)) + a * mp.log(x) - x - mp.loggamma(a)
    lower = mp.exp(density) / abs(q) / a * mp.hyp1f1(1, a + 1, x, maxterms=10**6) if x < a + 1 else None
    upper = mp.gammainc(a, x, mp.inf, regularized=True) if lower is None else 1 - lower
    return density, mp.log(upper if q > 0 else 1 - upper if lower is None else lower)


@pytest.mark.parametrize("q", [-6, -1, -0.26, -0.031, -0.029, 0.01, 0.029, 0.031, 0.25, 1.5, 20])
def test_values_and_gradients_against_many_digits(q):
    for w in (-45, -3.4, -3.2, -0.3, 0, 1.1, 3.3, 3.5, 12):
        if q * w < 100:
            with mp.workdps(60):
                at, h = (mp.mpf(q), mp.mpf(w)), mp.mpf(10) ** -20
                here, *moved = (exact(at[0] + a, at[1] + b) for a, b in [(0, 0), (h, 0), (0, h)])
                for place, kernel in enumerate([gamma.prentice_log_density, gamma.prentice_log_survival]):
                    value, *slopes = np.ravel(kernel(np.array([q], float), np.array([w], float)))
                    assert value == approx(float(here[place]), rel=1e-11, abs=1e-50), w
                    assert slopes == approx([float((own[place] - here[place]) / h) for own in moved], 1e-6, 1e-9), w


@pytest.mark.parametrize("q", [1e-300, 1e-12, 1e-7, 1e-4])
def test_it_passes_smoothly_through_the_lognormal(q):
    """To first order, Q adds Q (w² + 2) φ(w) / 6 to the distribution function."""
    normal, w = bh.LogNormal(meanlog=0, sdlog=1), np.array([-7, -1, 0, 2, 5])
    for own in (q, -q):
        member, t = bh.GeneralisedGamma(mu=0, sigma=1, Q=own), np.exp(w)
        expected = normal.cdf(t) + own * (w**2 + 2) * t * normal.density(t) / 6
        assert member.cdf(t) == approx(expected, rel=1e-13 + 3000 * q**2, abs=0)
        assert member.mean() == approx(normal.mean(), rel=1e-13 + q)


@given(st.floats(-9, 9), st.floats(0.05, 3), st.floats(1e-9, 1 - 1e-9))
def test_the_quantile_inverts_the_distribution_function(q, sigma, p):
    member = bh.GeneralisedGamma(mu=0.3, sigma=sigma / (1 + abs(q)), Q=q)
    assert (member.cdf(member.quantile(p)), member.survival(member.quantile(p))) == approx((p, 1 - p), 1e-8, 0)
    (_,), (by_q,), (by_p,) = gamma.prentice_quantile(np.array([q]), np.array([p]))
    moved = gamma.prentice_quantile(q + np.array([-1e-5, 1e-5]), np.array([p, p]))[0]
    assert by_q == approx(np.diff(moved)[0] / 2e-5, rel=1e-4, abs=1e-6)
    assert by_p * member.sigma * member.quantile(p) * member.density(member.quantile(p)) == approx(1)


@given(st.floats(-2, 4), st.floats(0.1, 1.5))
def test_the_area_is_that_under_the_survival_curve(q, sigma):
    member = bh.GeneralisedGamma(mu=0.3, sigma=sigma, Q=q)
    if sigma * q > -0.95:
        assert member.area(0.5) - member.area(2.0) == approx(integrate.quad(member.survival, 0.5, 2)[0], rel=1e-7)
    elif sigma * q <= -1:
        assert np.isnan(member.area(0.5)) and member.mean() == np.inf


def test_the_hazard_far_out():
    assert bh.GeneralisedGamma(mu=0, sigma=0.5, Q=1).hazard([10, 1e3, 1e9]) == approx([20, 2e3, 2e9])


def test_it_holds_the_families_that_it_generalises():
    cohort = bh.datasets.load("masaka"), ("last_negative", "first_positive"), ("last_alive", "dead_by")
    fits = {name: bh.DoublyCensored(*cohort, name).mle() for name in ("lognormal", "weibull", "gamma")}
    with pytest.warns(bh.NoteWarning, match="do not identify sigma and Q"):
        general = bh.DoublyCensored(*cohort, "generalised_gamma").mle()
    assert all(general.loglik >= fit.loglik for fit in fits.values())
    for q, name in [(0, "lognormal"), (1, "weibull")]:
        assert general.profile("Q").drop_at(q) == approx(general.loglik - fits[name].loglik, abs=1e-3)


@pytest.mark.parametrize("q", [-0.6, 0, 1.5])
def test_a_simulated_study_gives_back_its_values(q):
    truth, start = pd.Series({"mu": 1, "sigma": 0.5, "Q": q}), np.arange(1500) % 10
    plan = pd.DataFrame({"a": start, "b": start + 1, "c": start + 1 + start % 7, "d": start + 2 + start % 7})
    model = bh.DoublyCensored(plan, ("a", "b"), ("c", "d"), "generalised_gamma")
    table = model.remade(model.simulate(truth, seed=1)).mle().wald(prob=0.999).loc[truth.index]
    assert ((table["lower"] < truth) & (truth < table["upper"]) & (table["se"] < 0.25)).all()


@pytest.mark.slow
def test_the_posterior_straddles_a_q_of_0():
    rng = np.random.default_rng(0)
    origin = rng.uniform(0, 10, 1000)
    event = origin + rng.lognormal(1.5, 0.5, 1000)
    table = pd.DataFrame({"a": origin // 1, "b": origin // 1 + 1, "c": event // 1, "d": event // 1 + 1})
    model = bh.DoublyCensored(table, ("a", "b"), ("c", "d"), "generalised_gamma")
    posterior, mle = model.sample(seed=1), model.mle().summary()
    found = posterior.summary()
    assert found.at["Q", "lower"] < 0 < found.at["Q", "upper"] and not posterior.notes
    assert ((found["estimate"] - mle["estimate"]).abs() < mle["se"] / 4).all()
