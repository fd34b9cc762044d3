"""The simulator and the likelihood describe the same study."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeshiv as bh
from bayeshiv.models.doubly_censored import simulate

TRUTH = {"shape": 1.8, "scale": 3.0}
SHARES = {"origin_share": [0.1, 0.2, 0.4, 0.3]}
ESTIMATED = {"origin_model": "estimated", "origin_bins": [0, 1.5, 3, 5, np.inf]}
DESIGNS = {
    "censored": ({}, {}),
    "right truncation and growth": (
        {"censored": False, "observed_until": 6, "origin_model": "growth", "growth_rate": 1.5},
        {},
    ),
    "estimated growth": ({"origin_model": "growth"}, {"growth_rate": 1.0}),
    "delayed entry and covariates": ({"entry": "enters", "covariates": ["g"]}, {"time_ratio": 0.7}),
    "both truncations": ({"censored": False, "entry": "enters", "observed_until": 7}, {}),
    "estimated origins": (ESTIMATED, SHARES),
    "estimated origins and entry": (ESTIMATED | {"entry": 2}, SHARES),
    "estimated origins, infected at entry": (
        {"entry": "late", "origin_model": "estimated", "origin_bins": [0, 1.5, 3, 5]},
        {"origin_share": [0.2, 0.3, 0.5]},
    ),
    "estimated origins, truncated": (
        {"censored": False, "observed_until": 6, "origin_model": "estimated", "origin_bins": [0, 1.5, 3, 5]},
        {"origin_share": [0.2, 0.3, 0.5]},
    ),
}


def assert_recovered(model, truth, seed):
    """The likelihood-ratio test of the truth does not reject. With this many subjects a small bias would."""
    again = model._changed(model.simulate(truth, seed=seed))
    fit = again.mle()
    size = sum(parameter.size for parameter in again.study.strata[None].parameters)
    assert 0 <= 2 * (fit.loglik - again.loglik(truth)) < stats.chi2.ppf(0.999, size)
    return fit


@pytest.mark.parametrize("name", DESIGNS)
def test_the_truth_is_recovered(cohort, name):
    arguments, more = DESIGNS[name]
    fit = assert_recovered(cohort(40_000, family="weibull", **arguments), TRUTH | more, seed=1)
    assert fit.summary()["estimate"][list(TRUTH)].to_dict() == pytest.approx(TRUTH, rel=0.04)


@pytest.mark.parametrize("dropped", [{"observed_until": None}, {"origin_model": "uniform"}])
def test_ignoring_the_design_is_detectably_wrong(cohort, dropped):
    model = cohort(5000, family="weibull", **DESIGNS["right truncation and growth"][0])
    wrong = model._changed(model.simulate(TRUTH, seed=1), **dropped)
    assert 2 * (wrong.mle().loglik - wrong.loglik(TRUTH)) > 50


@pytest.mark.parametrize("name", ["right truncation and growth", "both truncations", "estimated origins and entry"])
def test_drawing_without_rejection_gives_the_same_study(cohort, monkeypatch, name):
    monkeypatch.setattr(simulate, "_TRIES", 0)
    arguments, more = DESIGNS[name]
    assert_recovered(cohort(6000, family="weibull", **arguments), TRUTH | more, seed=2)


def test_exact_left_censored_and_single_look_rows(windows):
    kinds = [(0, 2, 3, 3), (0, 2, -np.inf, 2.5), (1, 1, 2, 4), (0, 1, 5, np.inf)]
    assert_recovered(windows(kinds, {"n": 1500}, weight="n", family="weibull"), TRUTH, seed=3)
    looks = windows([(0, 1, -np.inf, 2), (0, 1, 4, np.inf)], {"n": 3000}, weight="n", family="weibull")
    table = assert_recovered(looks, TRUTH, seed=3).model.data
    assert (table["l"].isna() != table["r"].isna()).all()


def test_masaka_keeps_its_yearly_visits_and_its_follow_up(masaka):
    table = masaka(by="age_group").simulate({"shape": 0.3, "rate": 0.03}, seed=1)
    assert table.attrs["simulated"]
    assert (table["dead_by"] - table["last_alive"]).dropna().eq(1).all()
    survivors = table[table["dead_by"].isna()].groupby("age_group")["last_alive"]
    assert survivors.min().to_dict() == survivors.max().to_dict() == {"13-24": 9, "25-44": 9, "45+": 6}


def test_follow_up_of_a_fixed_length_is_kept(windows):
    first = np.arange(200.0) % 20
    rows = np.column_stack([first, first + 1, first + np.where(np.arange(200) < 99, 2, 5), first + 3])
    rows[99:, 3] = np.inf
    table = windows(rows, family="exponential").simulate({"rate": 0.05}, seed=1)
    assert (table["l"] - table["a"])[table["r"].isna()].eq(5).all()


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize(
    "values",
    [
        {"shape": 30, "scale": 1e5},
        {"shape": 12, "scale": 1e-3},
        {"shape": 0.05, "scale": 3},
        {"shape": -5, "rate": 1e-4},
        {"shape": 6, "rate": 40},
    ],
    ids=str,
)
def test_extreme_values_give_a_table_that_the_model_accepts(cohort, name, values):
    arguments, more = DESIGNS[name]
    family = "weibull" if "scale" in values else "gompertz"
    model = cohort(40, family=family, **arguments)
    more = {key.replace("time", "time" if "scale" in values else "hazard"): value for key, value in more.items()}
    again = model._changed(model.simulate(values | more, seed=4))
    assert again.study.setup.records.weight.sum() == 40
    assert again.study.arguments["origin_bins"] == model.study.arguments["origin_bins"]


@pytest.mark.parametrize("arguments", [{}, {"origin_model": "estimated", "origin_bins": 3}])
def test_dates(arguments):
    exposed = pd.Timestamp("2020-03-01") + pd.to_timedelta(np.arange(3000) % 20, "D")
    table = pd.DataFrame(
        {"from": exposed, "to": exposed + pd.Timedelta(days=2), "onset": exposed + pd.Timedelta(days=4)}
    )
    model = bh.DoublyCensored(
        table, ("from", "to"), "onset", "weibull", observed_until="2020-03-26", unit="days", **arguments
    )
    truth = TRUTH | ({"origin_share": [0.2, 0.3, 0.5]} if arguments else {})
    onset = pd.to_datetime(assert_recovered(model, truth, seed=5).model.data["onset"])
    assert onset.max() == pd.Timestamp("2020-03-26")


def test_a_single_column_cannot_hold_never():
    model = bh.DoublyCensored(pd.DataFrame({"a": np.zeros(50), "e": 2.0}), "a", "e")
    with pytest.raises(bh.DataError, match="never have the event"):
        model.simulate({"shape": -1, "rate": 0.1}, seed=1)


def test_a_column_with_two_roles_is_not_overwritten(cohort):
    with pytest.raises(bh.DataError, match="'l' serves `event` and another argument"):
        cohort(20, entry="l").simulate({"shape": 0.1, "rate": 0.1})


def test_predictive_checks_tell_a_wrong_family(cohort):
    model = cohort(2000, family="weibull")
    table, rng = model.simulate({"shape": 3, "scale": 4}, seed=1), np.random.default_rng(1)
    worst = {}
    for family in ("weibull", "exponential"):
        fit = model._changed(table, family=family).mle()
        check = fit.model.study.strata[None].checks()[0]
        drawn = np.array([check.replicate(fit.point(None), rng) for _ in range(50)])
        worst[family] = np.max(np.abs(check.observed - drawn.mean(axis=0)) / (drawn.std(axis=0) + 1))
    assert worst["weibull"] < 3 < 8 < worst["exponential"]
