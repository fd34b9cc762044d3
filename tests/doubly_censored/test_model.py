"""Reading, refusing, units, outputs and saving."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize

import bayeshiv as bh
from bayeshiv.families import FAMILIES
from bayeshiv.models.doubly_censored import fit_masses
from bayeshiv.models.doubly_censored.moments import family_moments

INF = np.inf
GOOD = (0, 1, 2, 3)


@pytest.mark.parametrize(
    ("row", "arguments", "message"),
    [
        ((2, 1, 3, 4), {}, "`origin` window is reversed"),
        ((-INF, 1, 3, 4), {}, "row 1 .*no start.*origins_from"),
        ((-3, -2, 3, 4), {"origins_from": -1}, "row 1 .*before `origins_from`"),
        ((1, 2, 0, 1), {}, "row 1 .*wholly before the origin"),
        ((1, 1, 1, 1), {"family": "weibull"}, "row 1 .*exactly 0"),
        ((0, 1, 1, 1.5), {"entry": 1.5}, "row 1 .*not after `entry`"),
        ((0, 1, 5, 6), {"observed_until": 5}, "row 1 .*after `observed_until`"),
        ((0, 1, 4, INF), {"observed_until": 5}, "row 1 .*censored, not truncated"),
        (GOOD, {"entry": 2.6, "observed_until": 2.5}, "not before `observed_until`"),
        (GOOD, {"entry": "start"}, "Unknown column 'start'"),
        (GOOD, {"observed_until": [4, 5]}, "`observed_until` must be a finite number"),
        (GOOD, {"family": "gomperz"}, "Did you mean 'gompertz'"),
        (GOOD, {"origin_model": "flat"}, "Unknown origin_model"),
        (GOOD, {"growth_rate": 0.1}, 'origin_model="growth"'),
        (GOOD, {"origin_model": "growth", "growth_rate": "fast"}, "`growth_rate` must be a finite number"),
        (GOOD, {"origin_model": "estimated", "origin_bins": [2, 1]}, "rising times"),
        (GOOD, {"origin_model": "estimated", "origin_bins": 10**9}, "Lower `origin_bins`"),
        (GOOD, {"origin_model": "estimated", "entry": "b"}, "an end of the origin's window"),
        (GOOD, {"benchmark": "assa600"}, "needs a `unit`"),
        (GOOD, {"priors": {"scale": bh.Prior.between(1, 2)}}, "Unknown name in `priors`"),
    ],
)
def test_bad_input_names_its_cause(windows, row, arguments, message):
    with pytest.raises(bh.DataError, match=message):
        windows([GOOD, row], **arguments)


def test_problems_are_listed_together(windows):
    with pytest.raises(bh.DataError, match="has 3 problems"):
        windows([(2, 1, 3, 4), (4, 5, 1, 2), GOOD], {"x": [1, 2, np.nan]}, covariates=["x"])


def test_rows_that_say_nothing_are_left_out_with_a_note(windows):
    with pytest.warns(bh.NoteWarning) as caught:
        model = windows([GOOD, (1, INF, -INF, INF), (0, 1, -INF, INF)], family="exponential")
    assert ["(row 1)" in str(caught[0].message), "(row 2)" in str(caught[1].message)] == [True, True]
    assert model.loglik({"rate": 1}) == windows([GOOD], family="exponential").loglik({"rate": 1})
    with pytest.raises(bh.DataError, match="No subject has both"):
        windows([(1, INF, -INF, INF)])


def test_open_origin_windows_are_closed(windows):
    values = {"shape": 0.2, "rate": 0.3}
    closed = windows([(-1, 1, 2, 3), (0, 4, 3, 4)]).loglik(values)
    assert windows([(-INF, 1, 2, 3), (0, INF, 3, 4)], origins_from=-1).loglik(values) == pytest.approx(closed)
    assert windows([(1, 1, 1, 1)]).loglik(values) == pytest.approx(np.log(0.3))


def test_a_date_is_its_whole_day(windows, tmp_path):
    file = tmp_path / "cases.csv"
    file.write_text("exposed;onset;entered\n01/03/2020;01/03/2020;\n02/03/2020;05/03/2020;03/03/2020\n")
    options = {"observed_until": "06/03/2020", "entry": "entered", "unit": "days", "date_format": "%d/%m/%Y"}
    model, values = bh.DoublyCensored(file, "exposed", "onset", **options), {"shape": 0.2, "rate": 0.3}
    expected = windows([(0, 1, 0, 1), (1, 2, 4, 5)], {"e": [np.nan, 2]}, entry="e", observed_until=6).loglik(values)
    assert model.loglik(values) == pytest.approx(expected)
    assert model._changed().loglik(values) == pytest.approx(expected)


@pytest.mark.parametrize("family", FAMILIES)
def test_months_give_twelve_times_years(masaka, family):
    table = bh.datasets.load("masaka")
    in_months = table.assign(**{name: table[name] * 12 + 5 for name in table.columns[:4]})
    years, months = masaka(family=family).mle(), masaka(in_months, family=family, unit="months").mle()
    assert months.loglik == pytest.approx(years.loglik, abs=1e-6)
    assert list(months.summary().loc["median"]) == pytest.approx(list(12 * years.summary().loc["median"]), rel=1e-3)


def test_the_grid_follows_the_unit(cohort):
    model = cohort(80, family="weibull")
    table = model.simulate({"shape": 2, "scale": 3}, seed=1) + np.random.default_rng(1).random((80, 1))
    years, days = (model._changed(table * factor).npmle(starts=3) for factor in (1, 365.25))
    assert (days.loglik, days.step) == pytest.approx((years.loglik, years.step * 365.25))


@pytest.mark.parametrize(
    "member",
    [bh.Gompertz(0.4, 0.02), bh.Gompertz(-0.1, 0.3), bh.Weibull(0.6, 3), bh.Gamma(4, 2), bh.LogNormal(1, 0.4)],
    ids=repr,
)
def test_moments(member):
    found = {name: float(np.ravel(function(member))[0]) for name, function in family_moments(5.0).items()}
    peak = optimize.minimize_scalar(lambda t: -member.density(t), bounds=(1e-9, 12), options={"xatol": 1e-9}).x
    mean = integrate.quad(lambda t: t * member.density(t), 0, 5)[0] / member.cdf(5)
    assert (found["mode"], found["mode_within"]) == pytest.approx((peak, min(peak, 5)), abs=1e-5)
    assert found["mean_within"] == pytest.approx(mean, abs=1e-6)
    assert member.cdf(found["median_within"]) == pytest.approx(member.cdf(5) / 2)


@pytest.fixture(scope="module")
def fits(masaka):
    model = masaka(by="age_group", benchmark="assa600")
    return {"mle": model.mle(), "npmle": model.npmle(starts=6)}


def test_age_groups_differ(masaka, fits):
    test = fits["mle"].tests().loc["age_group"]
    assert (test["df"], test["likelihood_ratio"]) == pytest.approx(
        (4, 2 * (fits["mle"].loglik - masaka().mle().loglik))
    )
    assert max(test["wald_p"], test["likelihood_ratio_p"]) < 1e-4


def test_quantiles_agree_with_the_summary(fits):
    for fit in fits.values():
        found = fit.table("quantiles", p=[0.5]).loc["quantile[45+, 0.5]"]
        assert list(found) == pytest.approx(list(fit.summary().loc["median[45+]"]), rel=1e-5)


def test_plots_and_exhibits(fits):
    from matplotlib.figure import Figure

    assert "ASSA600" in [line.get_label() for line in fits["mle"].plot("assa600").lines]
    assert "fitted weibull" in [line.get_label() for line in fits["npmle"].plot("second_stage", family="weibull").lines]
    assert fits["npmle"].plot("hazard").get_ylabel() == "Hazard (per year)"
    exhibits = {item.title: item for item in bh.DoublyCensored.presentation.exhibits(fits["mle"].study, fits)}
    assert exhibits["Mean, median and mode"].table["assa600"]["mean[45+]"] == pytest.approx(10.013, abs=5e-4)
    exhibits["Second stage"].draw(figure := Figure())
    assert len(figure.axes[0].lines) == 6
    with pytest.raises(bh.DataError, match="npmle"):
        fits["mle"].table("second_stage")
    with pytest.raises(bh.DataError, match="Did you mean 'covariates'"):
        fits["mle"].curve("cdf", covariate={})


def test_fits_survive_saving_and_pickling(cohort, tmp_path):
    design = cohort(60, family="weibull", origin_model="estimated", origin_bins=2, covariates=["g"], entry="enters")
    model = design._changed(design.simulate({"shape": 2, "scale": 3, "time_ratio": 1, "origin_share": 0.5}, seed=1))
    for fit in (model.mle(), model.npmle(starts=3)):
        for again in (bh.load(fit.save(tmp_path / "fit.nc")), pickle.loads(pickle.dumps(fit))):
            pd.testing.assert_frame_equal(again.summary(), fit.summary())
            pd.testing.assert_frame_equal(again.curve("origin_cdf", [2]), fit.curve("origin_cdf", [2]))


@pytest.mark.parametrize(
    ("ends", "masses", "message"),
    [
        ([1, 2], [0.5], "same length"),
        ([2, 1], [0.1, 0.1], "rising"),
        ([1, 2], [0.7, 0.7], "at most 1"),
        ([1], [1], "too few"),
    ],
)
def test_bad_masses(ends, masses, message):
    with pytest.raises(bh.DataError, match=message):
        fit_masses(ends, masses)


def test_the_frequentist_path_is_light():
    script = """
import sys, bayeshiv as bh
model = bh.DoublyCensored(bh.datasets.load("masaka"), ("last_negative", "first_positive"), ("last_alive", "dead_by"))
model.mle().summary(), model.npmle(starts=2).table("second_stage")
print([name for name in ("pymc", "pytensor", "matplotlib") if name in sys.modules])
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "[]\n"


STARTS = st.sampled_from([0, 0, 0.5, 1, 2.3])
WIDTHS = st.sampled_from([0, 1e-9, 0.5, 1, 3, INF])
ROW = st.tuples(STARTS, WIDTHS, st.sampled_from([-INF, -0.5, 0, 1, 2, 40]), WIDTHS).map(
    lambda x: (x[0], x[0] + x[1], x[0] + x[2], x[0] + max(x[2], 0.25) + x[3])
)


@settings(max_examples=12)
@given(
    rows=st.lists(ROW, min_size=1, max_size=6),
    family=st.sampled_from(["exponential", "gompertz", "lognormal"]),
    origins=st.sampled_from(
        [{}, {"origin_model": "growth", "growth_rate": 1}, {"origin_model": "estimated", "origin_bins": 2}]
    ),
    limits=st.sampled_from([{}, {}, {"entry": 0.1}, {"observed_until": 50}]),
)
def test_any_table_ends_in_a_fit_or_a_data_error(windows, rows, family, origins, limits):
    try:
        model = windows(rows, family=family, **origins, **limits)
    except bh.DataError as error:
        assert str(error).endswith(".")
        return
    for fit in (model.mle(), model.npmle(starts=2)):
        assert not np.isnan(fit.loglik)
        assert not fit.summary()["estimate"].isna().any()
    assert not pd.concat([fit.curve(name) for name in fit.curve_names]).isna().any().any()


def test_origin_bins_that_leave_out_origins_are_widened_with_a_note(windows):
    rows = [(0, 1, 3, 4), (2, 3, 5, 6), (4, 6, 7, 8)]
    with pytest.warns(bh.NoteWarning, match="runs from 1 to 5. .* widened to 0 to 6"):
        windows(rows, origin_model="estimated", origin_bins=[1, 3, 5])
    assert not windows(rows, origin_model="estimated", origin_bins=range(0, 7, 3)).notes


def test_covariates_may_be_a_tables_own_columns_but_not_the_one_in_by():
    table = pd.DataFrame({"a": 0, "c": [1, 2, 3, 4], "group": [1, 1, 2, 2]})
    assert "hazard_ratio[group]" in bh.DoublyCensored(table, "a", "c", covariates=table.columns[2:]).mle().wald().index
    with pytest.raises(bh.DataError, match="both name column 'group'"):
        bh.DoublyCensored(table, "a", "c", covariates=["group"], by="group")
