"""Salvaggio's values, direct solutions of his differential equations, and simulated cohorts."""

import pickle
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import integrate, optimize

import bayeshiv as bh
from bayeshiv.mle.surface import Surface, differences

PAPER = {"rate[1->2]": 7.221e-3, "rate[2->3]": 3.691e-2, "shape": 1.194}
NAMES = {"constant": "death_rate", "weibull": "weibull_death_rate"}


@pytest.fixture(autouse=True)
def _notes_are_read_from_fits():
    with warnings.catch_warnings(action="ignore", category=bh.NoteWarning):
        yield


def generator(time, values):
    """The paper's equations 3 and 9."""
    shape = values["shape"]

    def weibull(rate):
        return shape * rate * (rate * max(time, 1e-200)) ** (shape - 1)

    death = values["death_rate"] if "death_rate" in values else weibull(values["weibull_death_rate"])
    matrix = np.zeros((4, 4))
    matrix[0, 1], matrix[1, 2], matrix[:2, 3] = weibull(values["rate[1->2]"]), weibull(values["rate[2->3]"]), death
    return matrix - np.diag(matrix.sum(axis=1))


def solve(values, start, begin, end, unseen=1.0):
    """Occupancy as a function of time. The solver runs in √time, which smooths the hazards' kink at 0."""

    def slope(root, y):
        return 2 * root * y @ (generator(root**2, values) * unseen)

    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-24, "dense_output": True}
    path = integrate.solve_ivp(slope, np.sqrt([begin, end]), start, **options).sol
    return lambda time: path(np.sqrt(time))


def row(fit, name):
    return fit.summary().loc[name, "estimate"]


def test_the_papers_values():
    constant, weibull = (bh.CompetingMortality(None, death=death).mle() for death in NAMES)
    assert row(constant, "median_without_deaths") == approx(120.39, abs=0.005)
    assert row(bh.CompetingMortality(None, fixed={"death_rate": 0}).mle(), "median") == approx(120.39, abs=0.005)
    assert row(constant, "death_before_aids") == approx(0.1125, abs=5e-5)
    assert row(weibull, "weibull_death_rate") == approx(1.19528e-3, abs=5e-9)
    assert row(weibull, "death_before_aids") == approx(0.1192, abs=5e-5)
    assert constant.summary()["se"].iloc[:3].tolist() == approx([1.276e-3, 0.600e-2, 0.100])
    assert "correlations" in str(constant.notes[0])


def test_the_papers_occupancy_at_ten_years():
    """These figures were computed at the matched rate rounded to six digits."""
    fit = bh.CompetingMortality(None, death="weibull", fixed={"weibull_death_rate": 1.19528e-3}).mle()
    assert fit.curve("occupancy", 120)["estimate"].tolist() == approx(
        [0.390168, 0.064462, 0.473720, 0.071650], abs=5e-7
    )


def test_years_are_twelve_months():
    months, years = (bh.CompetingMortality(None, death="weibull", unit=unit).mle() for unit in ("months", "years"))
    assert row(years, "median") == approx(row(months, "median") / 12)
    assert row(years, "death_before_aids") == approx(row(months, "death_before_aids"))
    assert years.cdf_draws([5, 10], 20, seed=1) == approx(months.cdf_draws([60, 120], 20, seed=1))


@given(st.floats(-5, 0), st.floats(0.4, 4))
def test_the_match_is_the_least_squares_one(log_rate, shape):
    rate = np.exp(log_rate)

    def distance(log_scale):
        def squared(time):
            return (np.exp(-rate * time) - np.exp(-((np.exp(log_scale) * time) ** shape))) ** 2

        return integrate.quad(squared, 0, 15, epsabs=1e-16, epsrel=1e-10, limit=200)[0]

    found = np.log(bh.CompetingMortality.match_death_rate(rate, shape, 15))
    assert found == approx(optimize.minimize_scalar(distance, (found - 0.3, found + 0.2)).x, abs=1e-5)


@pytest.mark.parametrize("death", NAMES)
@pytest.mark.parametrize(("shape", "rate", "since"), [(1.194, 0.01 / 12, 0), (0.7, 0.002, 0), (2.5, 0.003, 30)])
def test_every_output_against_the_differential_equations(death, shape, rate, since):
    values, far = PAPER | {"shape": shape, NAMES[death]: rate}, 30_000 if shape < 1 else 3000 / shape
    fit = bh.CompetingMortality(None, death=death, fixed={NAMES[death]: rate, "shape": shape}).mle()
    path, at = solve(values, [1.0, 0, 0, 0], since, far), np.array([0.5, 24, 120, 300])
    spared = solve(values | {NAMES[death]: 1e-50}, [1.0, 0, 0, 0], since, 400)(since + at)
    states = path(since + at)
    hazards = np.array([generator(since + time, values) for time in at])
    onset = states[1] * hazards[:, 1, 2]

    def curve(name, at=at, **options):
        return fit.curve(name, at, since=since, **options)["estimate"].tolist()

    assert curve("occupancy") == approx(states.ravel(), abs=1e-9)
    assert curve("occupancy", 120) == approx(states[:, 2], abs=1e-9)
    assert curve("occupancy", deaths=False) == approx(spared.ravel(), abs=1e-9)
    assert curve("cumulative_incidence") == approx(states[2:].ravel(), abs=1e-9)
    assert curve("cdf") == approx(states[2], abs=1e-9)
    assert curve("density") == approx(onset, rel=1e-6)
    assert curve("density", end=4) == approx(states[:2].sum(axis=0) * hazards[:, 0, 3], rel=1e-6)
    assert curve("hazard") == approx(onset / (1 - states[2]), rel=1e-6)
    assert curve("cause_specific_hazard") == approx(onset / states[:2].sum(axis=0), rel=1e-6)
    assert curve("cause_specific_hazard", end=4) == approx(hazards[:, 0, 3])
    assert curve("hazard", deaths=False) == approx(spared[1] * hazards[:, 1, 2] / spared[:2].sum(axis=0), rel=1e-6)

    table = fit.table("passage", start=1, since=since)["estimate"]
    assert table["probability[1]"] == approx(path(far)[2], abs=1e-9)
    assert table["median[1]"] == approx(optimize.brentq(lambda time: path(time)[2] - 0.5, since, far) - since, rel=1e-8)
    times = np.linspace(np.sqrt(since), np.sqrt(far), 20_001) ** 2
    assert fit.table("stays", since=since)["estimate"].tolist() == approx(
        integrate.simpson(path(times)[:2], times), rel=1e-6
    )
    assert fit.table("next_state", since=since)["estimate"].sum() == approx(2)
    if not since:
        assert row(fit, "death_before_aids") == approx(path(far)[3], abs=1e-9)


HISTORIES = [
    [(0, 1), (20, 1), (50, 2), (90, 3)],
    [(0, 1), (70, 4)],
    [(12, 2), (30, 2), (200, 4)],
    [(0, 1), (15, 12), (60, 4)],
    [(5, 1), (25, 2), (40, 12)],
]


@pytest.mark.parametrize("death", NAMES)
@pytest.mark.parametrize("exact", [(3, 4), (4,), (), (2, 3, 4), (2,)])
def test_the_likelihood_against_the_differential_equations(death, exact):
    histories = HISTORIES + [[(0, 1), (100, 3)]] * (2 not in exact)
    values, expected = PAPER | {"shape": 0.8 if len(exact) % 2 else 1.5, NAMES[death]: 0.004}, 0.0
    unseen = np.ones((4, 4))
    unseen[0, 1] = 2 not in exact
    for history in histories:
        vector = np.eye(4)[history[0][1] - 1]
        for (begin, before), (end, state) in pairwise(history):
            vector = solve(values, vector, begin, end, unseen)(end)
            if state in exact and state != before:
                vector = vector @ np.maximum(generator(end, values), 0)
            vector = vector * np.isin([1, 2, 3, 4], [1, 2] if state == 12 else state)
        expected += np.log(vector.sum())
    rows = [(subject, *item) for subject, history in enumerate(histories) for item in history]
    data = pd.DataFrame(rows, columns=["subject", "time", "state"])
    model = bh.CompetingMortality(data, death=death, exact_entry=exact, state_sets={12: [1, 2]})
    assert model.loglik(values) == approx(expected, abs=1e-8)
    surface = Surface(model.study.strata[None])
    point = surface.point(model.study.read_values(values)[None])
    assert surface.value_and_gradient(point)[1] == approx(differences(surface.loglik, point)[1], abs=1e-6)


def cohort(death, exact=(3, 4), copies=1):
    truth = PAPER | {NAMES[death]: 0.002}
    source = bh.CompetingMortality(None, death=death, exact_entry=exact, fixed={NAMES[death]: 0.002})
    parts = [source.simulate(PAPER, seed=copy) for copy in range(copies)]
    data = pd.concat([part.assign(subject=part["subject"] + 1000 * copy) for copy, part in enumerate(parts)])
    return bh.CompetingMortality(data, death=death, exact_entry=exact), truth


@pytest.mark.parametrize(("death", "exact"), [("constant", (3, 4)), ("constant", ()), ("weibull", (3, 4))])
def test_recovery_from_a_simulated_cohort(death, exact):
    model, truth = cohort(death, exact, copies=8)
    found = model.mle().wald().loc[list(truth)]
    assert (np.abs(found["estimate"] - list(truth.values())) < 3.3 * found["se"]).all()
    assert (found["se"] < 0.04 * found["estimate"]).all()


@pytest.mark.parametrize("death", NAMES)
def test_the_posterior_with_data(death):
    model, _ = cohort(death)
    posterior, mle = model.sample(seed=1, progress=False), model.mle().summary()
    summary = posterior.summary()
    assert not posterior.notes and summary["r_hat"].max() < 1.01
    assert (np.abs(summary["estimate"] - mle["estimate"]) < 0.2 * mle["se"]).all()


def test_the_posterior_without_data_is_the_papers_uncertainty(tmp_path):
    import pymc as pm

    model = bh.CompetingMortality(None, unit="years", priors={"death_rate": bh.Prior.between(0.005, 0.02)})
    posterior, mle = model.sample(seed=1, progress=False), model.mle().summary()
    summary = posterior.summary()
    assert "not_converged" not in {note.kind for note in posterior.notes} and summary["r_hat"].max() < 1.01
    assert mle.loc["death_rate", ["estimate", "lower", "upper"]].tolist() == approx([0.01, 0.005, 0.02])
    for column in ("estimate", "lower", "upper"):
        assert summary[column].tolist() == approx(mle[column].tolist(), rel=0.08)
    pd.testing.assert_frame_equal(bh.load(posterior.save(tmp_path / "fit.nc")).summary(), summary)
    shapes = pm.draw(model.pymc_model["shape"], draws=2000, random_seed=1, mode="FAST_COMPILE")
    assert (np.median(shapes), shapes.std()) == approx((1.194, 0.1), abs=0.01)


@given(st.lists(st.floats(-25, 15), min_size=3, max_size=3), st.floats(-2.5, 2.5), st.sampled_from(list(NAMES)))
def test_extreme_values_give_no_nan(logs, log_shape, death):
    model = bh.CompetingMortality(None, death=death, published={"death_rate": (0.001, 0.0001)})
    likelihood, at = model.study.strata[None], np.array([0.0, 0.01, 50.0, 1e4])
    values = {"rate": np.exp(logs[:2]), "death_rate": np.exp(logs[2:]), "shape": np.exp([log_shape])}
    assert all(np.all(quantity(values) >= 0) for quantity in likelihood.quantities())
    assert likelihood.curve("occupancy")(values, at).sum(axis=0) == approx(1)
    assert all(np.all(likelihood.curve(name)(values, at) >= 0) for name in model.study.curves)


def test_an_incubation_whose_total_is_below_one():
    fit = bh.CompetingMortality(None).mle()
    assert fit.cdf_draws([-1, 0, 1e5], draws=0)[0] == approx([0, 0, 1 - 0.1125], abs=5e-5)
    assert fit.cdf_draws([1e5], draws=0, deaths=False)[0] == approx([1])
    assert pickle.loads(pickle.dumps(fit)).cdf_draws([100], draws=500, seed=1).std() > 0.03


def test_other_deaths_hide_some_of_the_dutch_drug_users_epidemic():
    users = bh.datasets.load("dutch_aids").query("risk_group == 'drug_users' and end <= 1996")
    fit, totals = bh.CompetingMortality(None).mle(), []
    for deaths in (False, True):
        model = bh.BackCalculation(
            users, start="start", end="end", count="diagnoses", incubation={"fit": fit, "deaths": deaths}
        )
        totals.append(row(model.mle(), "informed_infections"))
    # Those infected by 1993 waited 3 to 15 years, so the shortfall lies between the shares lost at such delays.
    lost = fit.cdf_draws([36, 180], draws=0, deaths=False)[0] / fit.cdf_draws([36, 180], draws=0)[0]
    assert 1.01 < lost[0] < totals[1] / totals[0] < lost[1]


def test_the_papers_figures():
    fit = bh.CompetingMortality(None).mle()
    spared, real = (line.get_ydata() for line in fit.plot("hazard_comparison").lines)
    assert np.all(real < spared) and real[-1] < real.max() / 2
    assert "months" in fit.plot("occupancy_comparison").get_xlabel()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"death": "gompertz"}, "Unknown kind of death hazard"),
        ({"fixed": {"death_rate": -1}}, "at least 0"),
        ({"fixed": {"weibull_death_rate": 1}}, "Unknown name in `fixed`"),
        ({"covariates": {(1, 4): ["age"]}}, "only on 1->2 and 2->3"),
        ({"covariates": ["age"]}, "need data"),
        ({"fixed": {"death_rate": 1}, "priors": {"death_rate": bh.Prior.between(1, 2)}}, "priors"),
        ({"data": pd.DataFrame(), "death": "weibull", "fixed": {"death_rate": 1}}, "match_death_rate"),
        ({"data": pd.DataFrame({"subject": 1, "time": [-1, 2], "state": 1})}, "no time before 0"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(bh.DataError, match=message):
        bh.CompetingMortality(**changes)
