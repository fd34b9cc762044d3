"""Tables as people record them, and limits among zeros. All data but the Dutch counts are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeshiv as bh

COUNTS = [12, 45, 130, 260, 410, 620, 790, 1010, 1130, 1290, 1260, 1310]
YEARS = pd.DataFrame({"start": range(1984, 1996), "end": range(1985, 1997), "diagnoses": COUNTS, "people": 1e6})


def doubts(model):
    return " ".join(note.message for note in model.notes if note.kind == "check_design")


@pytest.mark.parametrize(
    ("names", "edges"),
    [
        (np.arange(1984, 1996), np.arange(1984, 1997)),
        (7 * np.arange(12), 7 * np.arange(13)),
        (pd.date_range("2021-01-04", periods=12, freq="7D"), pd.date_range("2021-01-04", periods=13, freq="7D")),
        (pd.date_range("2021-01-04", periods=12, freq="10D"), pd.date_range("2021-01-04", periods=13, freq="10D")),
        (pd.date_range("1990", periods=12, freq="MS"), pd.date_range("1990", periods=13, freq="MS")),
        (pd.date_range("1990", periods=12, freq="QE"), pd.date_range("1990", periods=13, freq="QS")),
        (pd.date_range("1990", periods=12, freq="YE"), pd.date_range("1990", periods=13, freq="YS")),
    ],
)
def test_one_column_names_each_period(build, names, edges):
    named = build(YEARS.assign(start=names), end="start")
    spelled = build(YEARS.assign(start=edges[:-1], end=edges[1:]))
    pd.testing.assert_frame_equal(
        named.mle(precision=1).curve("infections"), spelled.mle(precision=1).curve("infections")
    )
    with pytest.raises(bh.DataError, match=r"row 6\b.*gap"):
        build(YEARS.assign(start=names).drop(index=5), end="start")


@pytest.mark.parametrize("name", ["All", "Nederland"])
def test_a_group_that_holds_the_others_is_not_added_to_them(build, name):
    parts = {"North": np.array(COUNTS), "South": np.array(COUNTS) // 3}
    groups = {name: sum(parts.values())} | parts
    model = build(pd.concat([YEARS.assign(area=area, diagnoses=n) for area, n in groups.items()]), by="area")
    for fit in (model.mle(), model.npmle(replicates=20, seed=1)):
        assert fit.summary().at["expected_cases[total]", "estimate"] == pytest.approx(groups[name].sum(), rel=1e-4)
        assert fit.table("diagnoses").query("area == 'total'")["count"].tolist() == groups[name].tolist()
    assert any(name in note.message for note in model.notes)


@pytest.mark.parametrize(
    ("column", "row", "value"),
    [("start", 0, 198), ("start", 0, 1974), ("diagnoses", 8, 11300), ("diagnoses", 11, 13), ("people", 3, 1e5)],
)
def test_a_mistyped_value_is_named(build, column, row, value):
    table = YEARS.copy()
    table.loc[row, column] = value
    assert f"row {row}," in doubts(build(table, at_risk="people"))


def test_a_mistyped_start_in_one_group_is_named(build):
    table = pd.concat([YEARS.assign(area="North"), YEARS.assign(area="South")], ignore_index=True)
    table.loc[12, "start"] = 198
    with pytest.raises(bh.DataError, match="rows 0 and 12"):
        build(table, by="area")


def test_a_mistyped_reach_is_named(build):
    with pytest.raises(bh.DataError, match="`infections_from` adds 1,787"):
        build(YEARS, infections_from=197)
    assert "`infections_from` adds 114" in doubts(build(YEARS, infections_from=1870))
    assert "`forecast_until` adds 103" in doubts(build(YEARS, forecast_until=2099))
    assert not doubts(build(YEARS, infections_from=1960, forecast_until=2010))


def test_running_totals_are_noted_and_clean_counts_are_not(build, dutch, epidemic):
    assert not doubts(build(dutch, by="risk_group", at_risk="population"))
    for seed in range(10):
        counts = epidemic(300, seed)[0]
        assert not doubts(build(counts)) and not doubts(build(epidemic(30_000, seed)[0][:12]))
        assert "running totals" in doubts(build(counts.cumsum()))


@pytest.mark.parametrize(("kind", "order"), [("mle", 1), ("mle", 2), ("npmle", 1)])
def test_limits_among_zeros_are_those_of_a_poisson_zero(build, kind, order):
    rng = np.random.default_rng(1)
    counts = np.bincount((rng.uniform(40, 44, 35) + rng.gamma(4, 2, 35)).astype(int), minlength=120)
    fit = getattr(build(counts, incubation=bh.Gamma(shape=4, rate=0.5), order=order), kind)()
    days = np.array([90, 110])
    most = stats.chi2.ppf(0.95, 1) / 2 / stats.gamma.cdf(119.5 - days, 4, scale=2)
    np.testing.assert_allclose(fit.curve("infections", at=days)["upper"], most, rtol=5e-3)
    assert 0 < fit.summary().at["undiagnosed", "upper"] < 1e4
    assert kind == "npmle" or "approximation" in [note.kind for note in fit.notes]
