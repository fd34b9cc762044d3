"""Columns of an unusual type, or in two roles at once. All data are simulated."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayeshiv as bh
from bayeshiv.arguments import number
from bayeshiv.files import Table
from tests.examples import MODELS, TIME_COLUMNS, small_model, study
from tests.files.reading import read

with_covariates = pytest.mark.parametrize("name", ["PoissonPlane", "DoublyCensored", "StagedMarkov"])


def notes(model):
    return "\n".join(map(str, model.notes))


@pytest.mark.parametrize("kind", ["float32", "Float32"])
@pytest.mark.parametrize("first", [0.1, 0.7])  # as float32, one is a little more and the other a little less
def test_a_float32_argument_reads_as_its_column_does(kind, first, tmp_path):
    table = pd.DataFrame({"o": first + np.arange(40) / 8, "d": 0.1 + np.arange(40) % 7 / 4}).astype(kind)
    model = bh.PoissonPlane(table, origin="o", delay="d", origins_from=table.o.min(), observed_until=9)
    assert model.data["o"].min() == number("origins_from", table.o.min()) == first
    model.mle().save(tmp_path / "fit")
    assert bh.load(tmp_path / "fit").model.data["o"].min() == first


@with_covariates
def test_a_numeric_group_that_is_also_a_covariate(name):
    table, arguments = study(name)
    group = pd.factorize(table[arguments["subject"]])[0] if "subject" in arguments else np.arange(len(table))
    with pytest.raises(bh.DataError, match=r"'arm' is constant among the rows of '1'|both name column 'arm'"):
        small_model(name, table.assign(arm=group % 2, n=1), by="arm", covariates=["arm"], weight="n")


@pytest.mark.parametrize("order", [("numbers", "strata"), ("strata", "numbers")])
def test_a_column_can_be_read_as_numbers_and_as_groups(order):
    table = Table(pd.DataFrame({"arm": [1, 2, 1]}), ["arm"])
    for how in order:
        getattr(table, how)("arm")
    table.finish()
    assert table.stratum_hint("2") == ""


@pytest.mark.parametrize("name", MODELS)
def test_a_clean_study_raises_no_doubt_about_its_columns(name):
    assert "Column" not in notes(small_model(name))


def test_a_group_that_is_also_the_weight():
    table = study("DoublyCensored")[0]
    model = small_model("DoublyCensored", table.assign(n=np.arange(len(table)) % 3), by="n", weight="n")
    assert "every weight is 0 for '0'" in notes(model)


@with_covariates
@pytest.mark.parametrize("write", [lambda days: days, lambda days: days.strftime("%d/%m/%Y")])
def test_dates_as_a_covariate(name, write):
    table = study(name)[0]
    days = pd.date_range("2020-01-13", periods=len(table))
    with pytest.raises(bh.DataError, match=r"^Covariate 'seen' holds dates.*For a trend, give a number"):
        small_model(name, table.assign(seen=write(days)), covariates=["seen"])
    rounds = write(days[np.arange(len(table)) % 3])
    assert "each of its 3 dates is a level" in notes(small_model(name, table.assign(seen=rounds), covariates=["seen"]))
    assert "dates" not in notes(small_model(name, table.assign(seen=pd.Categorical(rounds)), covariates=["seen"]))


def test_text_with_nearly_a_level_for_each_row():
    table = study("DoublyCensored")[0].head(30).assign(name=[f"P{row % 28}" for row in range(30)], n=50)
    assert "28 levels among 30 records" in notes(small_model("DoublyCensored", table, covariates=["name"]))
    assert "levels" not in notes(small_model("DoublyCensored", table, covariates=["name"], weight="n"))


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("row", [0, 2, -1])
def test_an_integer_beyond_all_floats(name, row):
    table, column = study(name)[0].astype(object), TIME_COLUMNS[name][0]
    table.loc[table.index[row], column] = 10**400
    with pytest.raises(bh.DataError, match=rf"row {table.index[row]} \(10+\): the value is beyond 10\^15"):
        small_model(name, table)
    with pytest.raises(bh.DataError, match="must be a finite number"):
        number("step", -(10**400))


@pytest.mark.parametrize(
    ("time", "leaps"),
    [("1971-05-01T08:00:00", 0), ("1972-07-01T00:00:01", 1), ("2016-12-31T23:59:59", 26), ("2020-03-01T01:00:00", 27)],
)
def test_stata_times_that_count_leap_seconds(time, leaps, tmp_path):
    count = 1000 * ((pd.Timestamp(time) - pd.Timestamp("1960")).total_seconds() + leaps)
    pyreadstat.write_dta(pd.DataFrame({"a": [count]}), tmp_path / "t.dta", variable_format={"a": "%tC"})
    assert read(tmp_path / "t.dta")[0] == [time]


@pytest.mark.parametrize(("step", "said"), [("W-MON", "is a Monday"), ("MS", "is day 1 of a month"), ("10D", None)])
def test_visits_that_all_fall_on_one_day_of_a_period(step, said):
    table = pd.DataFrame({"id": np.arange(40) // 4, "seen": pd.date_range("2020", periods=40, freq=step)})
    table["state"] = np.tile([1, 1, 2, 2], 10)
    found = notes(bh.StagedMarkov(table, subject="id", time="seen", state="state", transitions=[(1, 2)]))
    assert (said in found and "Give the true days" in found) if said else not found
