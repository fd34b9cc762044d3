"""Each form of a file, and each kind of bad table, through all five models."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayeshiv as bh
from tests.examples import MODELS, TIME_COLUMNS, small_model, study
from tests.files.forms import FORMS

every_model = pytest.mark.parametrize("name", MODELS)


@cache
def clean(name):
    return small_model(name)


def loglik_at_start(model):
    return [float(item.loglik(item.start())) for item in model.study.strata.values()]


@every_model
@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_gives_the_same_model(name, form, tmp_path):
    model = small_model(name, FORMS[form](study(name)[0], tmp_path))
    pd.testing.assert_frame_equal(model.data, clean(name).data, check_flags=False)
    assert loglik_at_start(model) == pytest.approx(loglik_at_start(clean(name)), rel=1e-12)
    assert model.study.inferred


DATES = {
    "ISO": lambda dates: dates.dt.strftime("%Y-%m-%d"),
    "day first": lambda dates: dates.dt.strftime("%d/%m/%Y"),
    "month first": lambda dates: dates.dt.strftime("%m/%d/%Y"),
    "spelled out": lambda dates: dates.dt.strftime("%B %d, %Y"),
    "SAS": lambda dates: dates.dt.strftime("%d%b%Y").str.upper(),
    "midnight": lambda dates: dates.dt.strftime("%Y-%m-%d 00:00:00"),
    "periods": lambda dates: dates.dt.to_period("D"),
    "zoned": lambda dates: dates.dt.tz_localize("Asia/Tokyo"),
    "objects": lambda dates: dates.dt.date,
}


def dated(name, write=lambda dates: dates):
    table = study(name)[0]
    for column in TIME_COLUMNS[name]:
        table[column] = write(pd.Timestamp("2001-01-20") + pd.to_timedelta(np.floor(table[column] * 364), "D"))
    return table, {"observed_until": "2011-07-20"} if name == "PoissonPlane" else {}


@every_model
@pytest.mark.parametrize("form", [*DATES, "xlsx", "Excel day numbers"])
def test_dates_in_any_form_give_the_same_model(name, form, tmp_path):
    table, changes = dated(name)
    expected = small_model(name, table, **changes)
    if form == "Excel day numbers":
        table, changes["date_format"] = (
            dated(name, lambda dates: (dates - pd.Timestamp("1899-12-30")).dt.days)[0],
            "excel",
        )
    else:
        table = FORMS[form](table, tmp_path) if form == "xlsx" else dated(name, DATES[form])[0]
    model = small_model(name, table, **changes)
    assert model.study.data_hash == expected.study.data_hash
    assert loglik_at_start(model._changed()) == loglik_at_start(expected)


@every_model
def test_all_problems_come_in_one_error(name, tmp_path):
    table = study(name)[0].astype(object)
    first, last = TIME_COLUMNS[name][0], table.columns[-1]
    table.loc[2, first] = "n.d."
    table.rename(columns={last: last + "x"}).to_csv(tmp_path / "bad.csv", index=False)
    with pytest.raises(bh.DataError) as error:
        small_model(name, tmp_path / "bad.csv")
    for part in (
        "bad.csv has",
        f"Column {first!r}, row 4 ('n.d.'): this is not a number. Correct it",
        f"Did you mean '{last}x'?",
    ):
        assert part in str(error.value)


@every_model
def test_an_empty_table_and_a_total_row(name):
    table = study(name)[0]
    with pytest.raises(bh.DataError, match="no rows"):
        small_model(name, table.head(0))
    total = table.sum(numeric_only=True).to_frame().T.astype(object).assign(**{table.columns[0]: "Total"})
    with pytest.raises(bh.DataError, match="is a total, not a record"):
        small_model(name, pd.concat([table, total], ignore_index=True))


@pytest.mark.parametrize("name", ["PoissonPlane", "DoublyCensored", "StagedMarkov"])
def test_bad_covariates(name):
    table = study(name)[0]
    age = np.arange(len(table)) % 7.0
    table = table.assign(age=age, months=12 * age + 3, site="Leeds", mass=np.where(table.index == 0, np.nan, age**2))
    for columns, cause in [
        (["age", "months"], "collinear with 'age'"),
        (["site"], "constant"),
        (["mass"], "row 0.*missing"),
    ]:
        with pytest.raises(bh.DataError, match=cause):
            small_model(name, table, covariates=columns)


@every_model
def test_the_users_table_is_never_changed_and_the_model_keeps_its_own(name):
    table = study(name)[0].rename(columns=str.upper)
    before = table.copy(deep=True)
    model = small_model(name, table)
    pd.testing.assert_frame_equal(table, before)
    table.iloc[:, -1] = 0
    pd.testing.assert_frame_equal(model.data, clean(name).data)
    with pytest.raises(AttributeError, match="immutable"):
        model.notes = ()


CELLS = st.sampled_from(
    [0, 0.0, -1, 1, 2, 3, 4, 0.5, 1e-12, 1e9, 1e300, np.inf, -np.inf, np.nan, None, "", "x", "1,5", "2020-01-01", True]
)


@every_model
@settings(max_examples=25)
@given(
    rows=st.one_of(st.integers(1, 6), st.just(30)),
    edits=st.lists(st.tuples(st.integers(0, 29), st.integers(0, 3), CELLS), max_size=2),
    flood=st.one_of(st.none(), st.none(), st.tuples(st.integers(0, 3), CELLS)),
)
def test_any_table_ends_in_a_fit_or_a_data_error(name, rows, edits, flood):
    table = study(name)[0].head(rows).astype(object)
    for row, column, value in [*([(slice(None), *flood)] if flood else []), *edits]:
        table.iloc[row if isinstance(row, slice) else row % len(table), column % table.shape[1]] = value
    for call in ("mle", "npmle"):
        try:
            fit = getattr(small_model(name, table), call)()
        except bh.DataError:
            continue
        summary = fit.summary()
        assert not summary["estimate"].isna().any() or fit.notes, summary
        assert not summary.isna().any().any() or fit.notes, summary
        assert not (summary["lower"] > summary["estimate"]).any() and not (summary["upper"] < summary["estimate"]).any()


IMPOSSIBLE = {
    "PoissonPlane": ("delay", 99, "the case ends after"),
    "DoublyCensored": ("negative", 99, "window is reversed"),
    "StagedMarkov": ("stage", 3, "no allowed path"),
    "CompetingMortality": ("stage", 3, "no allowed path"),
}


@pytest.mark.parametrize("name", IMPOSSIBLE)
def test_cells_covariates_and_histories_come_in_one_error(name):
    table, (column, value, cause) = study(name)[0].astype(object), IMPOSSIBLE[name]
    age = np.arange(len(table)) % 7.0
    table = table.assign(age=age, months=12 * age, site="Leeds", mass=np.where(table.index == 0, np.nan, age**2))
    table.loc[len(table) - 1, TIME_COLUMNS[name][0]], table.loc[0, column] = "n.d.", value
    total = pd.DataFrame({table.columns[0]: ["Total"]})
    with pytest.raises(bh.DataError) as error:
        small_model(name, pd.concat([table, total], ignore_index=True), covariates=["age", "months", "site", "mass"])
    for part in ("is not a number", "collinear", "is constant", "covariate is missing", "is a total", cause):
        assert part in str(error.value)


@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("CD4BackCalculation", "Nowcast")])
def test_a_native_sas_file_gives_the_same_model(name):
    """No Python library writes this format, so R's haven::write_sas made it from the made-up CSV beside it."""
    sas, text = (small_model(name, Path(__file__).with_name(f"simulated.{kind}")) for kind in ("sas7bdat", "csv"))
    assert loglik_at_start(sas) == loglik_at_start(text) and sas.study.data_hash == text.study.data_hash
