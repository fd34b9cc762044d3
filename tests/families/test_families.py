import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import bayeshiv as bh
from bayeshiv.families import FAMILIES
from bayeshiv.numerics import NUMPY

PAIRS = [
    (bh.Exponential(rate=0.3), stats.expon(scale=1 / 0.3)),
    (bh.Weibull(shape=2.5, scale=11), stats.weibull_min(2.5, scale=11)),
    (bh.Weibull(shape=0.5, scale=2), stats.weibull_min(0.5, scale=2)),
    (bh.LogLogistic(shape=3, scale=4), stats.fisk(3, scale=4)),
    (bh.Gamma(shape=5.9, rate=3.7), stats.gamma(5.9, scale=1 / 3.7)),
    (bh.Gamma(shape=0.4, rate=0.2), stats.gamma(0.4, scale=5)),
    (bh.LogNormal(meanlog=0.4, sdlog=0.7), stats.lognorm(0.7, scale=np.exp(0.4))),
    (bh.Gompertz(shape=0.35, rate=0.011), stats.gompertz(0.011 / 0.35, scale=1 / 0.35)),
    (bh.LinearHazard(intercept=0, slope=0.25), stats.rayleigh(scale=2)),
]
#: Their tails are tested in files of their own.
FLEXIBLE = [
    (bh.GeneralisedGamma(mu=0.4, sigma=0.7, Q=0), stats.lognorm(0.7, scale=np.exp(0.4))),
    (bh.GeneralisedGamma(mu=1, sigma=0.4, Q=1), stats.weibull_min(2.5, scale=np.e)),
    (bh.GeneralisedGamma(mu=0, sigma=0.5, Q=0.5), stats.gamma(4, scale=0.25)),
    (bh.GeneralisedGamma(mu=0, sigma=0.4, Q=-0.8), stats.gengamma(0.8**-2, -2, scale=0.64**-0.5)),
    (bh.Spline(knots=[1, 2, 5, 9], local_shape=[2.5] * 3, cumulative_hazard=1), stats.weibull_min(2.5, scale=5)),
]
MEMBERS = [ours for ours, _ in PAIRS] + [bh.LinearHazard(intercept=0.1, slope=0.02), bh.Gompertz(shape=1e-5, rate=0.5)]


@pytest.mark.parametrize(("ours", "theirs"), PAIRS + FLEXIBLE, ids=[repr(ours) for ours, _ in PAIRS + FLEXIBLE])
def test_agrees_with_scipy(ours, theirs):
    p = np.array([1e-9, 0.01, 0.5, 0.99, 1 - 1e-6])
    t = theirs.ppf(p)
    np.testing.assert_allclose(ours.quantile(p), t, rtol=1e-7)
    np.testing.assert_allclose(ours.cdf(t), theirs.cdf(t), rtol=1e-9)
    np.testing.assert_allclose(ours.survival(t), theirs.sf(t), rtol=1e-8)
    np.testing.assert_allclose(ours.density(t), theirs.pdf(t), rtol=1e-9)
    np.testing.assert_allclose(ours.hazard(t), theirs.pdf(t) / theirs.sf(t), rtol=1e-8)


@pytest.mark.parametrize("member", MEMBERS + [ours for ours, _ in FLEXIBLE], ids=repr)
def test_mean_and_hazard_agree_with_quadrature(member):
    median = member.quantile(0.5)
    mean = sum(integrate.quad(member.survival, *ends)[0] for ends in [(0, median), (median, np.inf)])
    assert member.mean() == pytest.approx(mean, rel=1e-7)
    assert integrate.quad(member.hazard, 0, median)[0] == pytest.approx(np.log(2), rel=1e-7)


@pytest.mark.parametrize("member", MEMBERS + [ours for ours, _ in FLEXIBLE], ids=repr)
def test_edges(member):
    assert (member.survival(-1), member.density(-1), member.cdf(-1), member.hazard(-1)) == (1, 0, 0, 0)
    assert (member.cdf(0), member.cdf(np.inf), member.survival(np.inf), member.density(np.inf)) == (0, 1, 0, 0)
    assert (member.quantile(0), member.quantile(1)) == (0, np.inf)


def test_density_at_zero_is_its_limit():
    densities = [bh.Weibull(shape=shape, scale=2).density(0) for shape in (0.5, 1, 2)]
    assert densities == [np.inf, pytest.approx(0.5), 0]


def exact_log_tails(member, t):
    with mp.workdps(60):
        t = mp.mpf(t)
        if isinstance(member, bh.Gamma):
            x = member.rate * t
            tails = [mp.gammainc(member.shape, *ends, regularized=True) for ends in [(0, x), (x, mp.inf)]]
        elif isinstance(member, bh.LogNormal):
            z = (mp.log(t) - member.meanlog) / member.sdlog
            tails = [mp.ncdf(z), mp.ncdf(-z)]
        elif isinstance(member, bh.LogLogistic):
            odds = (t / member.scale) ** member.shape
            tails = [odds / (1 + odds), 1 / (1 + odds)]
        else:
            total = {
                "exponential": lambda: member.rate * t,
                "weibull": lambda: (t / member.scale) ** member.shape,
                "gompertz": lambda: member.rate * mp.expm1(member.shape * t) / member.shape,
                "linear_hazard": lambda: member.intercept * t + member.slope * t**2 / 2,
            }[member.name]()
            return float(mp.log(-mp.expm1(-total))), float(-total)
        return tuple(float(mp.log(tail)) for tail in tails)


@pytest.mark.parametrize("member", MEMBERS, ids=repr)
@pytest.mark.parametrize("t", [1e-80, 1e-6, 3.0, 900.0])
def test_both_tails_hold_in_logs(member, t):
    found = member.log_cdf(np.array(t)), member.log_survival(np.array(t))
    np.testing.assert_allclose(found, exact_log_tails(member, t), rtol=1e-9, atol=1e-40)


def test_far_intervals():
    assert bh.Weibull(shape=3, scale=1).log_interval(10.0, 11.0) == pytest.approx(-1000)
    assert np.exp(bh.Exponential(rate=1).log_interval(2.0, 3.0)) == pytest.approx(0.085548, abs=5e-7)


def test_gompertz_with_a_negative_or_zero_shape():
    falling = bh.Gompertz(shape=-0.02, rate=0.02)
    assert falling.survival(np.inf) == pytest.approx(0.367879, abs=5e-7)
    assert falling.quantile(0.5) == pytest.approx(59.069, abs=5e-4)
    assert (falling.mean(), falling.quantile(0.7)) == (np.inf, np.inf)
    flat, times = bh.Gompertz(shape=0, rate=0.3), np.array([0.1, 5, 80])
    np.testing.assert_allclose(flat.survival(times), np.exp(-0.3 * times))
    assert (flat.mean(), flat.quantile(0.5)) == pytest.approx((1 / 0.3, np.log(2) / 0.3))


@pytest.mark.parametrize("family", [family for family in FAMILIES.values() if family is not bh.Spline])
@given(time=st.floats(0.01, 50), p=st.floats(0.001, 0.999), other=st.floats(0.2, 0.95), shift=st.floats(-2, 2))
def test_a_quantile_sets_the_size_and_a_covariate_shifts_it(family, time, p, other, shift):
    member = family(**family.through(NUMPY, time, p, dict.fromkeys(family.beside_median(1.0), other)))
    assert member.cdf(time) == pytest.approx(p, rel=1e-8)
    if family.acts_on == "time":
        assert member.shifted(shift).cdf(time * np.exp(shift)) == pytest.approx(p, rel=1e-8)
    else:
        assert member.shifted(shift).hazard(time) == pytest.approx(member.hazard(time) * np.exp(shift))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: bh.Weibull(shape=0, scale=1), "shape.*above 0"),
        (lambda: bh.Gamma(shape="2", rate=1), "finite number"),
        (lambda: bh.LinearHazard(intercept=0, slope=0), "both be 0"),
        (lambda: bh.Exponential(rate=1, unit="yrs"), "Did you mean 'years'"),
        (lambda: bh.Exponential(rate=1).quantile(1.5), "between 0 and 1"),
    ],
)
def test_bad_values_are_refused(make, cause):
    with pytest.raises(bh.DataError, match=cause):
        make()
