"""Published values, and values from plain quadrature outside this package."""

import numpy as np
import pandas as pd
import pytest

import bayeshiv as bh
from bayeshiv.core.prior_plan import describe_priors
from bayeshiv.datasets._files import bundled
from bayeshiv.datasets._masaka import expand
from bayeshiv.models.doubly_censored import fit_masses
from bayeshiv.models.doubly_censored.moments import assa600_moments, family_moments
from bayeshiv.models.doubly_censored.second_stage import two_sample_test

INF = np.inf


def assert_fit(fit, estimates, loglik):
    assert fit.summary()["estimate"][list(estimates)].to_dict() == pytest.approx(estimates, abs=5e-5)
    assert fit.loglik == pytest.approx(loglik, abs=5e-5)


@pytest.mark.parametrize(
    ("name", "family", "estimates", "loglik"),
    [
        ("influenza_incubation", "lognormal", {"meanlog": 0.3796, "sdlog": 0.4240}, -242.5222),
        ("influenza_incubation", "weibull", {"shape": 2.6646, "scale": 1.7969}, -244.0792),
        ("influenza_incubation", "gamma", {"shape": 5.8776, "rate": 3.6864}, -241.8216),
        ("nyc_h1n1", "lognormal", {"meanlog": 0.3540, "sdlog": 0.2530}, -195.0558),
    ],
)
def test_influenza(public, name, family, estimates, loglik):
    """The lognormal estimates are also those of R's coarseDataTools."""
    assert_fit(bh.DoublyCensored(public(name), ("EL", "ER"), ("SL", "SR"), family).mle(), estimates, loglik)


def test_haemophilia(haemophilia):
    with pytest.warns(bh.NoteWarning, match="69 subjects"):
        gompertz = haemophilia(infected_only=False).mle()
    assert_fit(gompertz, {"shape": 0.1823}, -181.3991)
    assert np.log(gompertz.summary()["estimate"]["rate"]) == pytest.approx(-3.8053, abs=5e-5)
    assert_fit(haemophilia(family="weibull").mle(), {"shape": 1.8322, "scale": 12.7208}, -177.5115)
    grouped = haemophilia(covariates=["group"]).mle()
    assert_fit(grouped, {"shape": 0.1980, "hazard_ratio[group]": 2.2062}, -178.4659)
    assert grouped.tests()["likelihood_ratio"]["group"] == pytest.approx(2 * (181.3991 - 178.4659), abs=2e-4)


def test_haemophilia_self_consistent_passes_the_common_local_maximum(haemophilia):
    with pytest.warns(bh.NoteWarning) as caught:
        fit = haemophilia().npmle()
    assert fit.step == 0.5
    assert fit.loglik == pytest.approx(-346.2566, abs=5e-5)
    assert list(fit.curve("cdf", [3, 5, 7])["estimate"]) == pytest.approx([0.1074, 0.1891, 0.3126], abs=5e-5)
    assert any("several_maxima" in str(item.message) and "-346.2816" in str(item.message) for item in caught)


def test_transfusion_children_are_truncated_given_their_window(windows):
    """Dividing inside the integral over the origin would give −120.9356."""
    raw = bundled("transfusion").query("age_plus_one <= 5")
    origin, event = raw["infection_month"], raw["infection_month"] + raw["induction_months"]
    model = windows(np.column_stack([origin, origin + 1, event, event + 1]) / 12, family="weibull", observed_until=8.5)
    assert_fit(model.mle(), {"shape": 1.7476, "scale": 2.4103}, -120.9373)


MASAKA = {
    "all": [(-4.4942, 0.3733), -229.1065, (-4.444, 0.340), (-4.474, 0.359), (8.350, 8.713, 9.609)],
    "13-24": [(-4.2503, 0.1762), -48.6316, (-4.419, 0.211), (-4.448, 0.254), (10.496, 10.927, 12.116)],
    "25-44": [(-6.1742, 0.6870), -105.5486, (-6.482, 0.739), (-6.397, 0.716), (7.683, 7.961, 8.468)],
    "45+": [(-3.7827, 0.6109), -49.5391, (-3.969, 0.660), (-3.987, 0.667), (4.675, 4.880, 5.370)],
}


@pytest.mark.parametrize("group", MASAKA)
def test_masaka(masaka, group):
    direct, loglik, second_stage, table_3, table_4 = MASAKA[group]
    counts = bundled("masaka").query("age_group == @group")
    table = expand(counts) if group == "all" else bh.datasets.load("masaka").query("age_group == @group")
    fit = masaka(table).mle()
    estimate = fit.summary()["estimate"]
    assert (np.log(estimate["rate"]), estimate["shape"], fit.loglik) == pytest.approx((*direct, loglik), abs=5e-5)

    member = fit_masses(counts["year"], counts["published_mass"])
    assert (np.log(member.rate), member.shape) == pytest.approx(second_stage, abs=5e-4)

    published, moments = bh.Gompertz(shape=table_3[1], rate=np.exp(table_3[0])), family_moments(8.0)
    assert [moments[name](published) for name in ("mean", "median", "mode")] == pytest.approx(table_4, abs=5e-4)


def test_masaka_is_labelled_as_rebuilt():
    cohort = bh.datasets.load("masaka")
    assert (len(cohort), cohort["dead_by"].count()) == (154, 66)
    assert "rebuilt from the yearly counts" in cohort.attrs["source"]


def test_assa600():
    assert assa600_moments(8, "years")[:3] == pytest.approx([10.013, 10, 10], abs=5e-4)
    assert assa600_moments(96, "months") == pytest.approx(12 * np.array(assa600_moments(8, "years")))


@pytest.mark.parametrize(("size", "distance", "p"), [(8, 0.375, 0.660), (8, 0.5, 0.283), (5, 0.2, 1.0)])
def test_the_papers_kolmogorov_smirnov_p_values(size, distance, p):
    values = np.arange(size, dtype=float)
    assert two_sample_test(values, values + size * distance - 0.5) == pytest.approx((distance, p), abs=5e-4)


@pytest.mark.parametrize(
    ("row", "expected"), [((0, 0, 2, 3), 0.085548), ((0, 1, 0, 1), 0.367879), ((0, 2, 3, 3), 0.159046)]
)
def test_one_exponential_row(windows, row, expected):
    assert np.exp(windows([row], family="exponential").loglik({"rate": 1})) == pytest.approx(expected, abs=5e-7)


def test_far_tail(windows):
    assert windows([(0, 0, 10, 11)], family="weibull").loglik({"shape": 3, "scale": 1}) == pytest.approx(-1000)


def test_an_event_before_its_origin_is_refused(windows):
    with pytest.raises(bh.DataError, match=r"row 1 \(4, 5, 2, 3\): the event lies wholly before the origin"):
        windows([(0, 1, 2, 3), (4, 5, 2, 3)])


def test_some_never_have_the_event(windows):
    model = windows([(0, 1, 5000, INF)])
    assert np.exp(model.loglik({"shape": -0.02, "rate": 0.02})) == pytest.approx(0.367879, abs=5e-7)
    rows = [(0, 1, 2, 3), (0, 2, 1, 1), (1, 2, 4, INF)]
    exponential = windows(rows, family="exponential").loglik({"rate": 0.3})
    assert windows(rows).loglik({"shape": 0, "rate": 0.3}) == pytest.approx(exponential)


@pytest.mark.parametrize("rows", [[(0, 0, 1, 10)], [(0, 1, 5, INF), (0, 1, 7, INF)]], ids=["one window", "no event"])
@pytest.mark.parametrize("family", ["gompertz", "weibull", "lognormal"])
def test_no_finite_mle(windows, rows, family):
    with pytest.warns(bh.NoteWarning, match="No finite MLE exists"):
        fit = windows(rows, family=family).mle()
    assert not fit.summary().drop(columns="se").isna().any().any()


def test_mass_in_an_innermost_interval_has_no_place(windows):
    with pytest.warns(bh.NoteWarning, match=r"\(3, 5\] time units, but do not identify its place"):
        fit = windows([(0, 0, 1, 5), (0, 0, 2, 6), (0, 0, 3, INF)]).npmle()
    cdf = fit.curve("cdf", [3, 4, 5]).set_index("at")
    assert (cdf["estimate"][3], cdf["estimate"][5], fit.loglik) == pytest.approx((0, 1, 0))
    assert (cdf["lower"][4], cdf["upper"][4]) == (0, 1)


@pytest.mark.parametrize("one_limit", [True, False])
def test_degenerate_risk_set(windows, one_limit):
    """The (delay, limit) pairs (1, 1) and (3, 4), with one limit in calendar time or a column of them."""
    rows = [(3, 3, 4, 4), (0, 0, 3, 3)] if one_limit else [(0, 0, 1, 1), (0, 0, 3, 3)]
    model = windows(rows, {"limit": [1, 4]}, observed_until=4 if one_limit else "limit")
    with pytest.warns(bh.NoteWarning) as caught:
        fit = model.npmle()
    assert any("risk set is degenerate" in str(item.message) for item in caught)
    assert np.isfinite(fit.loglik)
    assert not pd.concat([fit.curve(name) for name in fit.curve_names]).isna().any().any()
    assert not fit.summary().isna().any().any()


def test_bands_of_rare_events_stay_probabilities(windows):
    model = windows([(0, 1, 1, 2), (0, 1, 2, 3), (0, 1, 3, INF)], {"n": [1, 1, 998]}, weight="n", family="weibull")
    for fit in (model.mle(), model.npmle()):
        band = fit.curve("cdf", [1, 3, 30])
        assert ((band["lower"] >= 0) & (band["lower"] <= band["estimate"])).all()
        assert ((band["estimate"] <= band["upper"]) & (band["upper"] <= 1)).all()
        assert band["upper"].iloc[-1] > 0.5


def test_weight_zero_is_an_absent_row(masaka):
    table = bh.datasets.load("masaka").assign(n=1)
    extra = pd.concat([table, table.iloc[[0]].assign(n=0, first_positive=0.3, last_alive=70.0, dead_by=71.0)])
    with_zero, without = masaka(extra, weight="n"), masaka()
    pd.testing.assert_frame_equal(with_zero.mle().summary(), without.mle().summary())
    assert with_zero.npmle().loglik == without.npmle().loglik
    assert describe_priors(with_zero.study.plans) == describe_priors(without.study.plans)


def test_a_covariates_scale_does_not_matter(masaka):
    table = bh.datasets.load("masaka")
    age = table["age_group"].map({"13-24": 20, "25-44": 33, "45+": 55})
    years, days = (masaka(table.assign(age=age * factor), covariates=["age"]) for factor in (1, 365))
    assert days.mle().loglik == pytest.approx(years.mle().loglik, abs=1e-7)
    assert days.npmle(starts=5).loglik == pytest.approx(years.npmle(starts=5).loglik, abs=1e-6)
