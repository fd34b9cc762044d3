"""The MLE engine, on likelihoods whose answers are known in closed form or by brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayeshiv as bh
from bayeshiv.families import FAMILIES
from tests.plane_examples import transfusion

DROP = stats.chi2.ppf(0.95, 1) / 2


def exact(times, **arguments):
    table = times if isinstance(times, pd.DataFrame) else pd.DataFrame({"t": times})
    return bh.DoublyCensored(table.assign(o=0.0), origin="o", event="t", **arguments)


def test_an_exponential_rate_has_its_textbook_interval():
    times = np.array([0.4, 1.1, 2.5, 0.2, 3.3, 0.9])
    fit, count, rate = exact(times, family="exponential").mle(), 6, 6 / times.sum()
    ends = [
        optimize.brentq(lambda r: count * (r / rate - 1 - np.log(r / rate)) - DROP, *side)
        for side in [(1e-3, rate), (rate, 9)]
    ]
    np.testing.assert_allclose(fit.summary().loc["rate"], [rate, rate / np.sqrt(count), *ends], rtol=1e-5)
    np.testing.assert_allclose(
        fit.wald().loc["rate", ["lower", "upper"]], rate * np.exp([-1.959964, 1.959964] / np.sqrt(count)), rtol=1e-5
    )
    curve = fit.curve("survival")
    np.testing.assert_allclose(curve[["upper", "lower"]], np.exp(-np.outer(curve["at"], ends)), rtol=1e-4)
    profile = fit.profile("mean").table
    ratio = 1 / profile["value"] / rate
    np.testing.assert_allclose(profile["drop"], count * (ratio - 1 - np.log(ratio)), atol=1e-5)


def test_a_band_is_the_range_over_the_likelihood_region():
    times = 3 * np.random.default_rng(0).weibull(1.5, 15)
    fit = exact(times, family="weibull").mle()
    shape, scale = (grid.ravel() for grid in np.meshgrid(np.geomspace(0.3, 5, 700), np.geomspace(1, 9, 700)))
    inside = stats.weibull_min.logpdf(times[:, None], shape, scale=scale).sum(axis=0) > fit.loglik - DROP
    curve = fit.curve("hazard")
    at = curve["at"].to_numpy()[:, None]
    hazards = shape[inside] / at * (at / scale[inside]) ** shape[inside]
    np.testing.assert_allclose(curve[["lower", "upper"]].T, [hazards.min(axis=1), hazards.max(axis=1)], rtol=0.015)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_finite_end_lies_where_the_profile_has_dropped_enough(family):
    fit = transfusion("children", family=family).mle()
    for name in ("growth_rate", "median", "total_origins"):
        profile = fit.profile(name)
        for end in filter(np.isfinite, (profile.lower, profile.upper)):
            assert profile.drop_at(end) == pytest.approx(DROP, abs=2e-3), name


def test_an_estimate_at_infinity_is_shown_as_that():
    with pytest.warns(bh.NoteWarning, match="No finite MLE exists"):
        summary = transfusion("adults", family="exponential").mle().summary()
    assert summary.loc["median", ["estimate", "upper"]].tolist() == [np.inf, np.inf]
    assert summary.at["rate", "estimate"] == 0 and np.isfinite(summary.loc["growth_rate"]).all()


def test_a_boundary_is_told_from_a_ridge():
    with pytest.warns(bh.NoteWarning, match=r"\[boundary\] The MLE of intercept lies"):
        summary = transfusion("children", family="linear_hazard").mle().summary()
    assert summary.loc["intercept", ["estimate", "lower"]].tolist() == [0, 0]
    assert np.isfinite(summary.drop("intercept")).all().all()


def test_a_likelihood_with_no_bound_gives_no_interval():
    with pytest.warns(bh.NoteWarning, match="grows without limit"):
        fit = exact([2.0, 2.0, 2.0], family="lognormal").mle()
    assert fit.loglik == np.inf and fit.summary().loc["median", ["lower", "upper"]].tolist() == [0, np.inf]


def test_tests_of_a_covariate_and_of_strata_agree_with_the_closed_form():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": ["a"] * 20 + ["b"] * 30, "t": np.r_[rng.exponential(1, 20), rng.exponential(2, 30)]})
    count, exposure = table.groupby("g")["t"].agg(["size", "sum"]).to_numpy().T
    ratio = 2 * (count @ np.log(count / exposure) - 50 * np.log(50 / exposure.sum()))
    wald = np.diff(np.log(count / exposure))[0] ** 2 / (1 / count).sum()
    for arguments in ({"by": "g"}, {"covariates": ["g"]}):
        test = exact(table, family="exponential", **arguments).mle().tests().loc["g"]
        np.testing.assert_allclose(test[["df", "wald", "likelihood_ratio"]], [1, wald, ratio], rtol=1e-4)


def test_the_bootstrap_matches_the_standard_error_of_a_mean():
    times = np.random.default_rng(0).gamma(4, size=80)
    table = exact(times, family="exponential").mle().bootstrap(300, seed=1, progress=False)
    # The exponential model's own error is twice this: the bootstrap does not rest on the family.
    assert table.at["mean", "se"] == pytest.approx(stats.sem(times), rel=0.15)
    assert table.at["mean", "lower"] < times.mean() < table.at["mean", "upper"] and table.attrs["failed"] == 0


def test_failed_resamples_are_counted():
    table = pd.DataFrame({"t": [1.0, 2, 3, 4, 5, 2.5], "z": [1, 0, 0, 0, 0, 0]})
    with pytest.warns(bh.NoteWarning, match="resamples could not be fitted.*constant"):
        result = exact(table, family="exponential", covariates=["z"]).mle().bootstrap(20, seed=1, progress=False)
    assert 0 < result.attrs["failed"] == 20 - result["replicates"].max()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda fit: fit.profile("medain"), "Did you mean 'median'"),
        (lambda fit: fit.curve("cfd"), "Did you mean 'cdf'"),
        (lambda fit: fit.curve("cdf", at=[1, np.nan]), "finite numbers"),
        (lambda fit: fit.curve("cdf", covariate={"a": 1}), "Unknown option.*covariates"),
        (lambda fit: fit.summary(95), "between 0 and 1"),
        (lambda fit: fit.model.loglik({"rat": 1}), "Give a value for rate.*'rat'"),
        (lambda fit: fit.model.loglik({"rate": 1, "shape": 2}), "Unknown parameter 'shape'"),
        (lambda fit: fit.model.simulate({"rate": -1}), "rate must be above 0"),
        (lambda fit: fit.model.sample(draws=10**9), "limit.*Lower `draws`"),
        (lambda fit: fit.model.mle(executor=4), "concurrent.futures.Executor"),
    ],
)
def test_bad_calls_name_their_cause(call, cause):
    with pytest.raises(bh.DataError, match=cause):
        call(exact([1.0, 2.0, 4.0], family="exponential").mle())


def test_levels_and_times_may_come_from_the_users_own_columns():
    table = pd.DataFrame({"o": 0.0, "e": np.arange(1.0, 21), "site": [1.0, 2.0] * 10})
    fit = bh.DoublyCensored(table, origin="o", event="e", by="site", family="exponential", unit="weeks").mle()
    found = fit.cdf_draws(pd.Series(pd.to_timedelta([7, 14], unit="D")), 0, level=table["site"][0])
    np.testing.assert_allclose(found[0], 1 - np.exp(-np.array([1, 2]) / 10), rtol=1e-5)
    assert fit.plot(level=table["site"][1], at=[1, 2]).lines


@pytest.mark.parametrize(("group", "name"), [("adults", "cdf"), ("children", "hazard")])
def test_a_band_is_as_wide_as_each_times_own_interval_where_its_extremes_change_fastest(group, name):
    cases = bh.datasets.load("transfusion").query("age_group == @group and infection <= 7.5")
    with bh.notes.quietly():
        design = {"observed_until": 8.5, "origins_until": 7.5, "family": "lognormal"}
        fit = bh.PoissonPlane(cases, "infection", "induction", **design).mle()
    band = fit.curve(name)[1:9]
    each = fit.curve(name, at=band["at"].to_numpy())
    for side in ("lower", "upper"):
        np.testing.assert_allclose(band[side] - band["estimate"], each[side] - each["estimate"], rtol=0.005)
