"""Each form of the likelihood against plain quadrature."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import bayeshiv as bh
from tests.plane_examples import transfusion

ROWS = pd.DataFrame({"x": [0.5, 2.0, 3.5, 5.0], "s": [3.0, 0.4, 2.2, 0.9], "lag": [0.3, 1.1, 0.05, 0.1]})
ROWS = ROWS.assign(t=ROWS["x"] + ROWS["s"], early=[0, 1, 2.5, 3], late=[1, 3, 4, 5.5])
ROWS = ROWS.assign(report=ROWS["t"] + ROWS["lag"], after=ROWS["t"] - 0.7, by=[3.6, 2.5, 6, 6.2])
END, UNTIL = 6.5, 5.5


def quad(function, low, high, *points):
    inside = [point for point in points if low < point < high]
    return integrate.quad(function, low, high, points=inside or None, epsabs=1e-11, limit=200)[0] if high > low else 0.0


def model(**arguments):
    second = {} if "event" in arguments else {"delay": "s"}
    return bh.PoissonPlane(
        ROWS, **({"origin": "x", "observed_until": END, "origins_until": UNTIL} | second | arguments)
    )


def h(x):
    return 0.8 * np.exp(0.3 * x)


def values(shape=1.7, scale=2.5):
    return {"initial_intensity": 0.8, "growth_rate": 0.3, "shape": shape, "scale": scale}


def expected_cases(cdf, intensity=h):
    return quad(lambda x: intensity(x) * cdf(END - x), 0, UNTIL)


@given(shape=st.floats(0.4, 6), scale=st.floats(0.5, 40))
def test_full_conditional_and_truncated(shape, scale):
    f = bh.Weibull(shape=shape, scale=scale)
    points = np.sum(np.log(h(ROWS["x"])) + stats.weibull_min.logpdf(ROWS["s"], shape, scale=scale))
    area, own = expected_cases(f.cdf), {"shape": shape, "scale": scale}
    assert model().loglik(values(shape, scale)) == pytest.approx(points - area, abs=1e-6)
    assert model(likelihood="conditional").loglik(own | {"growth_rate": 0.3}) == pytest.approx(
        points - 4 * np.log(area), abs=1e-6
    )
    truncated = points - np.log(h(ROWS["x"]) * f.cdf(END - ROWS["x"])).sum()
    assert model(likelihood="truncated").loglik(own) == pytest.approx(truncated, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "own", "intensity"),
    [
        ("constant", {}, lambda x: 0.8 + 0 * x),
        ("linear", {"end_share": 0.75}, lambda x: 0.8 + 1.6 * x / UNTIL),
        ("quadratic", {"end_share": 0.8, "bulge": 1.2}, lambda x: 0.8 * (1 + 3 * (x / UNTIL) ** 2)),
    ],
)
def test_other_intensities(name, own, intensity):
    f = stats.weibull_min(1.7, scale=2.5)
    expected = np.sum(np.log(intensity(ROWS["x"])) + f.logpdf(ROWS["s"])) - expected_cases(f.cdf, intensity)
    assert model(intensity=name).loglik({"initial_intensity": 0.8, "shape": 1.7, "scale": 2.5} | own) == pytest.approx(
        expected, abs=1e-7
    )


@pytest.mark.parametrize("shape", [0.6, 1.7])
def test_windows(shape):
    f = bh.Weibull(shape=shape, scale=2.5)
    area, window = expected_cases(f.cdf), ("early", "late")
    forms = [
        (
            {"origin": window, "event": "t"},
            lambda r: quad(lambda x: h(x) * f.density(r.t - x), r.early, min(r.late, r.t)),
        ),
        ({"origin": window}, lambda r: f.density(r.s) * quad(h, r.early, min(r.late, END - r.s))),
        ({"event": ("after", "by")}, lambda r: h(r.x) * (f.cdf(r.by - r.x) - f.cdf(r.after - r.x))),
        (
            {"origin": window, "event": ("after", "by")},
            lambda r: quad(lambda x: h(x) * (f.cdf(r.by - x) - f.cdf(r.after - x)), r.early, r.late, r.after, r.by),
        ),
    ]
    for arguments, term in forms:
        expected = sum(np.log(term(row)) for row in ROWS.itertuples()) - area
        assert model(**arguments).loglik(values(shape)) == pytest.approx(expected, abs=2e-5), arguments


def test_a_known_death_rate():
    f = bh.Weibull(shape=1.7, scale=2.5)

    def seen(s):
        return f.density(s) * np.exp(-0.15 * s)

    expected = np.log(h(ROWS["x"]) * seen(ROWS["s"])).sum() - expected_cases(lambda t: quad(seen, 0, t))
    assert model(death_rate=0.15).loglik(values()) == pytest.approx(expected, abs=1e-6)
    row = transfusion("children", death_rate=0.15).mle().wald()["estimate"]
    fitted = bh.Weibull(shape=row["shape"], scale=row["scale"])
    assert row["share_with_event"] == pytest.approx(quad(lambda s: fitted.density(s) * np.exp(-0.15 * s), 0, 60))


def test_a_reporting_lag_both_ways():
    f, k = bh.Weibull(shape=1.7, scale=2.5), bh.Weibull(shape=0.9, scale=0.4)
    points = np.log(h(ROWS["x"]) * f.density(ROWS["s"])).sum()

    def area(lag):
        return quad(lambda x: h(x) * f.cdf(END - lag - x), 0, min(UNTIL, END - lag))

    joint = points + np.log(k.density(ROWS["lag"])).sum() - quad(lambda y: k.density(y) * area(y), 0, END, END - UNTIL)
    assert model(report="report").loglik(values() | {"lag_shape": 0.9, "lag_scale": 0.4}) == pytest.approx(
        joint, abs=1e-4
    )
    stratified = model(report="report", lag_model="stratified", likelihood="conditional")
    expected = points - sum(np.log(area(lag)) for lag in ROWS["lag"])
    assert stratified.loglik({"growth_rate": 0.3, "shape": 1.7, "scale": 2.5}) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("counts", ["poisson", "negative_binomial"])
def test_the_triangle(counts):
    table = pd.DataFrame(
        [(i, j, (3 * i + 5 * j) % 7) for i in range(5) for j in range(3) if i + j < 5], columns=["i", "j", "n"]
    )
    f = bh.Gamma(shape=1.5, rate=1.2)
    masses = np.array([quad(lambda u, j=j: f.cdf(j + 1 - u) - f.cdf(j - u), 0, 1) for j in range(3)])
    means = np.exp(0.2 * table["i"]) * masses[table["j"]]
    means *= 30 / means.sum()
    each = stats.poisson(means) if counts == "poisson" else stats.nbinom(4, 4 / (4 + means))
    expected = np.sum(each.logpmf(table["n"]) - stats.poisson.logpmf(table["n"], 1) - 1)
    triangle = bh.PoissonPlane(
        table, "i", "j", weight="n", observed_until=4, max_delay=2, family="gamma", counts=counts
    )
    given = {"expected_cases": 30, "growth_rate": 0.2, "shape": 1.5, "rate": 1.2}
    assert triangle.loglik(given | ({} if counts == "poisson" else {"overdispersion": 0.5})) == pytest.approx(
        expected, abs=1e-5
    )


def test_units_weights_and_row_order_do_not_matter():
    cases = bh.datasets.load("transfusion").query("age_group == 'children'")
    years = transfusion("children").mle().summary()
    doubled = pd.concat([cases.assign(n=1), cases.assign(n=0, induction=0.3)]).sample(frac=1, random_state=0)
    doubled[["infection", "induction"]] *= 12
    design = {"observed_until": 102, "origins_until": 90, "weight": "n", "unit": "months"}
    months = bh.PoissonPlane(doubled, "infection", "induction", **design).mle().summary()
    factors = pd.Series({"median": 12, "doubling_time": 12, "growth_rate": 1 / 12, "total_origins": 1, "shape": 1})
    np.testing.assert_allclose(months.loc[factors.index], years.loc[factors.index].mul(factors, axis=0), rtol=1e-4)
