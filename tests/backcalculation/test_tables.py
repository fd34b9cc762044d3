"""Reading the table of counts."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayeshiv as bh

pytestmark = pytest.mark.filterwarnings("ignore::bayeshiv.NoteWarning")
COUNTS = [0, 1, 4, 9, 15, 12, 8, 5]


def test_zeros_are_data_and_an_empty_cell_is_not(build):
    infections = np.array([1.0, 2, 3, 4, 5])
    means = np.convolve(infections, [0.5, 0.3])[:5]
    expected = stats.poisson.logpmf([0, 0, 3, 5], means[[0, 1, 2, 4]]).sum()
    model = build([0, 0, 3, None, 5], incubation=[0.5, 0.3])
    assert model.loglik({"infections": infections}) == pytest.approx(expected)
    assert model.loglik({"infections": 0}) == -np.inf
    assert model.simulate({"infections": 5}, seed=1)["diagnoses"].isna().tolist() == [False] * 3 + [True, False]


def test_negative_binomial_with_shares_reported(build):
    table = pd.DataFrame({"start": [0, 1, 2], "end": [1, 2, 3], "diagnoses": [7, 0, 4], "share": [1, 0.9, 0.4]})
    model = build(table, incubation=[1], reported="share", counts="negative_binomial")
    means = 10 * table["share"]
    expected = stats.nbinom.logpmf(table["diagnoses"], 4, 4 / (4 + means)).sum()
    values = {"infections": 10, "overdispersion": 0.5}
    assert model.loglik(values) == pytest.approx(expected)
    drawn = np.array([model.simulate(values, seed=seed)["diagnoses"] for seed in range(1000)])
    np.testing.assert_allclose(drawn.mean(axis=0), means, rtol=0.07)
    np.testing.assert_allclose(drawn.var(axis=0), means + means**2 / 4, rtol=0.2)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("diagnoses", -1, "negative"),
        ("diagnoses", 2.5, "whole number"),
        ("start", 1.5, "overlaps"),
        ("start", 2.5, "gap"),
        ("end", 2, "does not end after"),
        ("people", 0, "above 0"),
        ("share", 80, "between 0 and 1"),
        ("share", 0, "none is reported"),
        ("share", np.nan, "missing"),
    ],
)
def test_a_bad_cell_is_named(build, column, value, message):
    table = pd.DataFrame({"start": range(4), "end": range(1, 5), "diagnoses": 3, "people": 9, "share": 1}, dtype=float)
    table.loc[2, column] = value
    with pytest.raises(bh.DataError, match=message) as caught:
        build(table, at_risk="people", reported="share")
    assert column in str(caught.value) and "row" in str(caught.value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"order": 4}, "1, 2 or 3"),
        ({"counts": "normal"}, "negative_binomial"),
        ({"forecast_until": 1e9}, "forecast_until"),
        ({"forecast_until": -2}, "after the first"),
        ({"infections_from": 3}, "no later than"),
        ({"feedback": True}, "needs an incubation that is a fit"),
        ({"count": None}, "one column name"),
        ({"priors": {"sigma": bh.Prior.between(1, 2)}}, "walk_scale"),
        ({"priors": dict.fromkeys(["precision", "walk_scale"], bh.Prior.between(1, 2))}, "Keep only one"),
    ],
)
def test_a_bad_argument_is_named(build, arguments, message):
    with pytest.raises(bh.DataError, match=message):
        build(COUNTS, **arguments)


def test_groups_need_by_and_the_same_periods(build, dutch):
    with pytest.raises(bh.DataError, match="give `by`"):
        build(dutch)
    with pytest.raises(bh.DataError, match="same periods"):
        build(dutch[1:], by="risk_group")


def test_a_group_called_total_is_not_counted_twice(build, dutch):
    model = build(dutch.replace("others", "Total"), by="risk_group")
    assert model.mle().curve("infections")["risk_group"].nunique() == 3
    assert any("not added up" in note.message for note in model.notes)


def test_row_order_and_time_unit_do_not_matter(build, men):
    months = men.sample(frac=1, random_state=1).assign(start=lambda x: 12 * x.start, end=lambda x: 12 * x.end)
    fits = [build(table, incubation="cd4", unit=unit).mle() for table, unit in [(men, "years"), (months, "months")]]
    pd.testing.assert_frame_equal(*(fit.summary() for fit in fits), rtol=1e-4)


def test_every_way_to_write_months_is_the_same(build, tmp_path):
    months = pd.period_range("2020-01", periods=len(COUNTS), freq="M")
    first, following = months.start_time, (months + 1).start_time
    forms = [(first, following), (first, following - pd.Timedelta(days=1)), (months, months)]
    forms.append((first.strftime("%d %b %Y"), following.strftime("%d %b %Y")))
    curves = []
    for start, end in forms:
        table = pd.DataFrame({"start": start, "end": end, "diagnoses": COUNTS})
        arguments = {"infections_from": "2019-11-15", "forecast_until": "2020-12-31", "unit": "days"}
        fit = build(table, incubation=bh.Gamma(shape=4, rate=0.1), **arguments).mle()
        curves.append(fit.curve("infections"))
    assert curves[0]["at"].tolist() == pd.date_range("2019-11-01", "2020-12-01", freq="MS").tolist()
    for curve in [*curves[1:], bh.load(fit.save(tmp_path / "fit.nc")).curve("infections")]:
        pd.testing.assert_frame_equal(curve, curves[0])
    assert fit.curve("infections", at="2020-02-10")["estimate"].item() == curves[0]["estimate"][3]


def test_date_arguments_in_the_files_format_survive_saving(build, tmp_path):
    days = pd.date_range("2020-03-01", periods=len(COUNTS)).strftime("%d/%m/%Y")
    era = {"kappa": 0, "classes": {"drug": {"uptake": [["05/03/2020", 0.3]], "location": 5, "scale": 1}}}
    arguments = {"date_format": "%d/%m/%Y", "unit": "days", "forecast_until": "10/03/2020", "treatment": era}
    fit = build(pd.DataFrame({"start": days, "end": days, "diagnoses": COUNTS}), **arguments).mle()
    assert len(fit.curve("diagnoses")) == 10
    pd.testing.assert_frame_equal(bh.load(fit.save(tmp_path / "fit.nc")).curve("diagnoses"), fit.curve("diagnoses"))


def test_a_high_first_count_is_noted_until_infections_start_earlier(build):
    def noted(**arguments):
        return any("infections_from" in note.message for note in build([50, 55, 48, 52, 50], **arguments).notes)

    assert noted() and not noted(infections_from=-30) and not noted(incubation=[0.9, 0.1])


@pytest.mark.parametrize("counts", [[0, 0, 3, 6, 9, 4], [2, 5, 3, 6, 9, 4]])
def test_a_fixed_delay_leaves_the_last_two_periods_unidentified(build, counts):
    model = build(counts, incubation=[0, 0, 1])
    for fit in (model.mle(), model.npmle()):
        assert any(note.kind == "not_identified" and "(4 and 5)" in note.message for note in fit.notes)
    curve = model.npmle().curve("infections")
    np.testing.assert_allclose(curve["estimate"][:-2], counts[2:] if counts[0] == 0 else counts)
    assert np.isinf(curve["upper"]).tolist() == [False] * (len(curve) - 2) + [True, True]
    assert curve["lower"][-2:].tolist() == [0, 0]


@settings(max_examples=30)
@given(
    counts=st.lists(st.none() | st.integers(0, 3) | st.integers(0, 10**7), min_size=1, max_size=8),
    incubation=st.sampled_from(
        [[1], [0, 0, 1], [0.2, 0, 0.3], bh.Weibull(shape=2.5, scale=11), bh.Gamma(shape=90, rate=30)]
    ),
    order=st.integers(1, 3),
    kind=st.sampled_from(["poisson", "poisson", "negative_binomial"]),
    smoothing=st.sampled_from([0, 2]),
)
def test_any_table_ends_in_a_fit_or_a_data_error(build, counts, incubation, order, kind, smoothing):
    try:
        model = build(counts, incubation=incubation, order=order, counts=kind, forecast_until=10)
    except bh.DataError:
        return
    mle = model.mle()
    curves = [mle.curve("diagnoses", predictive=True), mle.curve("undiagnosed")]
    for curve in [*curves, model.npmle(smoothing, replicates=20, seed=1).curve("cumulative_infections")]:
        assert np.all(curve["estimate"] >= 0) and np.all((curve["lower"] >= 0) & (curve["lower"] <= curve["upper"]))
    if kind == "poisson":
        assert mle.summary()[["lower", "upper"]].notna().all().all()
    assert all(np.isfinite(array).all() for array in model.study.first.arrays.values())
