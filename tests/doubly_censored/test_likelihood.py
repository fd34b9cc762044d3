"""Each row's term against SciPy's adaptive quadrature of the defining integral."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

import bayeshiv as bh
from bayeshiv.mcmc.accuracy import mesh_error
from bayeshiv.numerics import NUMPY

INF = np.inf
MEMBERS = [
    bh.Exponential(rate=0.7),
    bh.Gompertz(shape=0.4, rate=0.05),
    bh.Gompertz(shape=-0.8, rate=0.6),
    bh.LinearHazard(intercept=0.1, slope=0.3),
    bh.Weibull(shape=0.5, scale=2),
    bh.Weibull(shape=0.15, scale=1),
    bh.Weibull(shape=4, scale=3),
    bh.LogLogistic(shape=0.6, scale=1),
    bh.LogLogistic(shape=40, scale=1.3),
    bh.Gamma(shape=0.4, rate=0.5),
    bh.Gamma(shape=9, rate=4),
    bh.LogNormal(meanlog=0.3, sdlog=1.5),
]
ROWS = [
    (0, 1, 2, 3),
    (0, 1, 0, 1),
    (0, 3, 1, 2),
    (1, 2, 0, 4),
    (0, 2, 2, 2.01),
    (0, 2, -INF, 3),
    (0, 2, 1, INF),
    (0, 2, 4, INF),
    (0, 2, 3, 3),
    (0, 2, 1.5, 1.5),
    (0, 2, 2, 2),
    (1, 1, 2, 3),
    (1, 1, 0, 3),
    (1, 1, 2.5, 2.5),
]


def plain(member, first, last, low, high, density=lambda c: 1.0, breaks=()):
    """∫ density(c) P(low < c + delay ≤ high) dc, over the time t = high − c or low − c, where 0 is resolved."""

    def chance(t, gap):
        if gap == 0:
            return member.density(t)
        if gap == INF:
            return member.survival(t) if np.isfinite(low) else member.cdf(t)
        return (
            member.cdf(t) - member.cdf(t - gap)
            if member.cdf(t) < 0.5
            else member.survival(t - gap) - member.survival(t)
        )

    gap = high - low
    end = high if np.isfinite(high) and (np.isfinite(gap) or low == -INF) else low
    if first == last:
        return chance(end - first, gap) * density(first)
    lower, upper = max(end - last, 0 if end == high else -INF), end - first
    marks = np.concatenate(
        [[0], member.quantile([1e-6, 0.01, 0.5, 0.99, 1 - 1e-6]), 10.0 ** np.arange(-40 if gap == 0 else -6, 0, 2)]
    )
    marks = np.concatenate([marks, marks + gap if np.isfinite(gap) else [], end - np.array(breaks)])
    edges = np.unique(np.clip([lower, upper, *marks], lower, upper))
    # full_output returns QUADPACK's complaints about negligible stretches; the comparison is the judge.
    parts = (
        integrate.quad(lambda t: density(end - t) * chance(t, gap), a, b, epsabs=0, epsrel=1e-9, full_output=1)[0]
        for a, b in pairwise(edges)
    )
    return sum(parts)


def row_terms(model, values):
    likelihood = model.study.strata[None]
    return likelihood.pointwise(model.study.read_values(values)[None])[likelihood.members[1]]


def within_window(member, row, rate=0.0):
    total = np.expm1(rate * (row[1] - row[0])) / rate if rate else row[1] - row[0]
    return plain(member, *row, lambda c: np.exp(rate * (c - row[0]))) / (total or 1)


@pytest.mark.parametrize("member", MEMBERS, ids=repr)
@pytest.mark.parametrize("rate", [0.0, -1.3])
def test_every_kind_of_row(windows, member, rate):
    growth = {"origin_model": "growth", "growth_rate": rate} if rate else {}
    model = windows(ROWS, family=member.name, **growth)
    expected = np.log([within_window(member, row, rate) for row in ROWS])
    assert row_terms(model, member.parameters) == pytest.approx(expected, abs=1e-6)

    likelihood, draws = model.study.strata[None], {name: np.array([[x]]) for name, x in member.parameters.items()}
    assert mesh_error(likelihood, likelihood.meshed(draws), draws) < 1e-7


@pytest.mark.parametrize(
    ("member", "row"),
    [
        (bh.LogNormal(meanlog=0, sdlog=0.01), (0, 1000, 400, 400.02)),
        (bh.LogNormal(meanlog=0, sdlog=0.003), (0, 50, 49.9, INF)),
        (bh.Weibull(shape=60, scale=10), (0, 9, 9, INF)),
        (bh.Gamma(shape=2000, rate=100), (0, 365, 200, 201)),
        (bh.Weibull(shape=3, scale=1), (0, 1, 8, 9)),
        (bh.Gompertz(shape=3, rate=1e-9), (0, 100, 50, 50)),
    ],
)
def test_delays_that_are_narrow_beside_the_origins_window(windows, member, row):
    for rate in (0.0, 0.02):
        model = windows([row], family=member.name, origin_model="growth", growth_rate=rate)
        assert model.loglik(member.parameters) == pytest.approx(np.log(within_window(member, row, rate)), abs=1e-6)


@settings(max_examples=25)
@given(
    family=st.sampled_from([bh.Weibull, bh.LogLogistic]),
    shape=st.floats(-1.5, 3.5).map(np.exp),
    scale=st.floats(-3, 2).map(np.exp),
    width=st.floats(-3, 3).map(np.exp),
    place=st.floats(0.01, 1.2),
    gap=st.sampled_from([0, 1e-3, 0.3, 4, INF]),
    rate=st.floats(-2, 2).map(lambda x: round(x, 2)),
)
def test_any_row(windows, family, shape, scale, width, place, gap, rate):
    member, row = family(shape=shape, scale=scale), (0, width, place * width, place * width + gap)
    found = windows([row], family=member.name, origin_model="growth").loglik(member.parameters | {"growth_rate": rate})
    assert np.exp(found) == pytest.approx(within_window(member, row, rate), rel=1e-6, abs=1e-200)


def test_a_very_narrow_window_is_a_density(windows):
    values, width = {"shape": 2, "scale": 3}, 2.0**-40
    exact = windows([(0, 1, 4, 4)], family="weibull").loglik(values)
    assert windows([(0, 1, 4, 4 + width)], family="weibull").loglik(values) == pytest.approx(exact + np.log(width))


def test_probabilities_below_the_smallest_float_keep_their_ratio(windows):
    """Far below its scale, a Weibull delay truncated at 2 has F(t) = (t / 2) ** shape."""
    model = windows([(0, 0, 1, 1.9)], family="weibull", observed_until=2)
    assert model.loglik({"shape": 60, "scale": 1e8}) == pytest.approx(np.log(0.95**60 - 0.5**60))


@pytest.mark.parametrize("rate", [0.0, 0.8])
def test_truncation_divides_by_the_chance_of_being_sampled(windows, rate):
    rows, member = [(0, 2, 1, 3), (1, 4, 3, 6), (0, 1, 4, INF), (2, 2, 3, 3), (0, 1, 2, 3)], MEMBERS[4]
    entry, until = [1.5, np.nan, 2, 2.5, np.nan], [5, 3.5, np.nan, 4, np.nan]
    arguments = {"entry": "e", "observed_until": "u", "origin_model": "growth", "growth_rate": rate}
    model = windows(rows, {"e": entry, "u": until}, family="weibull", **arguments)
    seen = [(0, 2, 1.5, 3), (1, 4, 3, 3.5), *rows[2:]]
    sampled = [(0, 2, 1.5, 5), (1, 4, -INF, 3.5), (0, 1, 2, INF), (2, 2, 2.5, 4)]
    expected = np.log([within_window(member, row, rate) for row in seen])
    expected[:4] -= np.log([within_window(member, row, rate) for row in sampled])
    assert row_terms(model, member.parameters) == pytest.approx(expected, abs=1e-6)


def test_estimated_origins(windows):
    member, edges, shares = MEMBERS[6], [0, 1, 2.5, 4], np.array([0.1, 0.3, 0.4, 0.2])

    def joint(first, last, low, high):
        def density(c):
            return (shares[:3] / np.diff(edges))[max(np.searchsorted(edges, c) - 1, 0)]

        return plain(member, first, last, low, high, density, edges)

    rows = [(0, 3, 4, 5), (2, 2, 3, 4), (0.5, 4, 3, 3), (3, INF, -INF, INF), (1, INF, 3.5, INF), (1, INF, 2, 3)]
    arguments = {"family": "weibull", "origin_model": "estimated", "origin_bins": edges}
    model = windows(rows, **arguments)
    expected = [*(joint(*row) for row in rows[:3]), 0.4 / 1.5 + 0.2, joint(1, 4, 3.5, INF) + 0.2, joint(1, 3, 2, 3)]
    values = member.parameters | {"origin_share": shares}
    assert row_terms(model, values) == pytest.approx(np.log(expected), abs=1e-6)

    rows, arguments = [(0, 1, 4, 5), (2, 3, 4, 5), (3, INF, -INF, INF)], arguments | {"entry": 2, "observed_until": "u"}
    own = np.log([joint(*rows[0]), joint(*rows[1]), 0.4 / 1.5 + 0.2])
    given_status = np.log([joint(0, 2, 2, 6), joint(2, 4, 2, 7), 0.3 / 3 + 0.4 + 0.2])
    model = windows(rows, {"u": [6, 7, np.nan]}, **arguments)
    assert row_terms(model, values) == pytest.approx(own - given_status, abs=1e-6)

    with pytest.warns(bh.NoteWarning, match="entered inside the origin's window"):
        model = windows([*rows, (1, 3, 4, INF)], {"u": [6, 7, np.nan, np.nan]}, **arguments)
    any_status = np.log([joint(0, 4, 2, 6), joint(0, 4, 2, 7), joint(0, 4, 2, INF) + 0.2])
    assert row_terms(model, values)[:3] == pytest.approx(own - any_status, abs=1e-6)


@pytest.mark.parametrize("family", [bh.Gompertz, bh.Gamma])
def test_covariates_shift_each_row(windows, family):
    x, ratio = np.arange(len(ROWS)) % 3, 1.7
    model = windows(ROWS, {"x": x}, family=family.name, covariates=["x"])
    power = (x - x.mean()) * (1 if family.acts_on == "hazard" else -1)
    expected = [within_window(family(shape=0.6, rate=0.3 * ratio**k), row) for k, row in zip(power, ROWS, strict=True)]
    values = {"shape": 0.6, "rate": 0.3, f"{family.acts_on}_ratio[x]": ratio}
    assert row_terms(model, values) == pytest.approx(np.log(expected), abs=1e-6)


def test_draws_in_a_batch_match_draws_alone(windows):
    likelihood = windows(ROWS, family="weibull").study.strata[None]
    draws = {"shape": np.array([[[0.4], [9.0]]]), "scale": np.array([[[1.0], [2.0]]])}
    alone = [likelihood.row_terms(NUMPY, {k: v[0, at] for k, v in draws.items()}, likelihood.arrays) for at in (0, 1)]
    assert likelihood.pointwise(draws)[0] == pytest.approx(np.array(alone), abs=1e-12)


def test_the_value_does_not_jump_as_the_mesh_changes(windows):
    likelihood, shape = windows([(0, 1, 0, 1)], family="weibull").study.strata[None], np.linspace(0.7, 1.7, 20_001)
    found = likelihood.loglik({"shape": shape[:, None], "scale": np.ones((len(shape), 1))})
    assert np.abs(np.diff(found, 3)).max() < 1e-10


def test_rows_on_a_lattice_share_their_pieces(cohort):
    small, large = (cohort(size).study.strata[None] for size in (200, 20_000))
    assert len(large.pieces) == len(small.pieces) < 25
