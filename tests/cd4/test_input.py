import numpy as np
import pandas as pd
import pytest

import bayeshiv as bh
from bayeshiv.models.cd4.cases import CD4_COLUMNS

STRATA = list(CD4_COLUMNS)


@pytest.fixture
def counts():
    return bh.datasets.load("cd4_surveillance").tail(12).reset_index(drop=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(cd4_500=t["cd4_500"] + 200), "add up to more than the total"),
        (lambda t: t.assign(hiv_aids=t["hiv"] + 1), "more late diagnoses than diagnoses"),
        (lambda t: t.assign(cd4_0=-t["cd4_0"]), "cannot be negative"),
        (lambda t: t.assign(deaths=-1), "cannot be negative"),
        (lambda t: t.assign(**(100 * t[STRATA].div(t[STRATA].sum(axis=1), axis=0)).round()), "look like percentages"),
        (lambda t: t.assign(**t[STRATA].div(t[STRATA].sum(axis=1), axis=0)), "look like shares"),
        (lambda t: t.assign(hiv_aids=np.nan), "one kind is absent"),
        (lambda t: t.assign(**dict.fromkeys(STRATA, 0)), "one kind is absent"),
        (lambda t: t.assign(hiv=np.nan), "hiv"),
        (lambda t: t.drop(index=4), "gap"),
    ],
)
def test_a_faulty_table_is_refused(counts, change, message):
    with pytest.raises(bh.DataError, match=message):
        bh.CD4BackCalculation(change(counts), deaths="deaths")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cd4": STRATA[::-1]}, "from the highest stratum"),
        ({"cd4": "cd4_0"}, "use from_cases"),
        ({"late": "hiv"}, "two things"),
        ({"aids": "deaths"}, "together"),
        ({"migration": "deaths"}, "needs `deaths`"),
        ({"dips": [1990]}, "covers none"),
        ({"dips": [2020, (2019, 2021)]}, "same period"),
        ({"testing_from": 2015, "dips": [2013]}, "no testing to dip"),
        ({"testing_from": 2030}, "two or more periods"),
        ({"incubation": bh.Weibull(shape=2, scale=10)}, "must be"),
        ({"incubation": {"mean_stay": [5, 5]}}, "each of the 4"),
        ({"progression_sd": -1}, "progression_sd"),
        ({"counts": "normal"}, "poisson"),
    ],
)
def test_a_faulty_argument_is_refused(counts, arguments, message):
    with pytest.raises(bh.DataError, match=message):
        bh.CD4BackCalculation(counts, **arguments)


def test_what_the_model_lacks_is_said(counts):
    model = bh.CD4BackCalculation(counts)
    assert "Infection abroad is not modelled" in repr(model)
    with pytest.raises(bh.DataError, match="no nonparametric"):
        model.npmle()
    with pytest.raises(bh.DataError, match="needs the column of `deaths`"):
        model.mle().curve("undiagnosed_share")
    assert "Give `diagnosed_at_start`" in repr(bh.CD4BackCalculation(counts, deaths="deaths"))


def test_periods_with_few_cd4_counts_get_a_note(counts):
    assert "under a quarter" not in repr(bh.CD4BackCalculation(counts))
    counts.loc[1, STRATA] //= 5
    assert "(2013), under a quarter" in repr(bh.CD4BackCalculation(counts))


def test_a_column_of_zeros_gets_a_note(counts):
    assert "0 throughout" not in repr(bh.CD4BackCalculation(counts))
    assert "'hiv_aids' is 0 throughout" in repr(bh.CD4BackCalculation(counts.assign(hiv_aids=0)))


def test_years_and_dates_give_one_fit(counts):
    dated = counts.assign(first=[f"{y}-01-01" for y in counts["year"]], last=[f"{y}-12-31" for y in counts["year"]])
    by_date = bh.CD4BackCalculation(dated, "first", "last", dips=[("2020-01-01", "2020-12-31")]).mle().summary()
    by_year = bh.CD4BackCalculation(counts, dips=[2020]).mle().summary()
    np.testing.assert_allclose(by_date.iloc[:4], by_year.iloc[:4], rtol=0.01)


def test_the_unit_changes_only_the_times(counts):
    monthly = counts.assign(start=12 * counts["year"], end=12 * counts["year"] + 12)
    monthly.attrs = {}
    months = bh.CD4BackCalculation(monthly, "start", "end", unit="months").mle().summary()
    years = bh.CD4BackCalculation(counts).mle().summary()
    np.testing.assert_allclose(months.iloc[:3], years.iloc[:3].mul([1, 1, 12], axis=0), rtol=2e-3)


CASES = pd.DataFrame(
    [
        ("2020-01-01", 500, "no", None),
        ("2020-03-31", 499, "no", "2021-02-01"),
        ("2020-04-01", 350, "no", None),
        ("2020-12-31", None, "no", None),
        ("2021-01-01", 200, "no", "2030-01-01"),
        ("2021-06-01", 199, "no", None),
        ("2021-12-31", 20, "yes", "2021-12-31"),
    ],
    columns=["date", "cells", "aids", "died"],
)


def test_cases_are_counted_by_period_and_stratum():
    model = bh.CD4BackCalculation.from_cases(CASES, "date", "cells", "aids", died="died")
    found = model.data[["hiv", *STRATA, "hiv_aids", "deaths"]].to_numpy().tolist()
    assert found == [[4, 1, 2, 0, 0, 0, 0], [3, 0, 0, 1, 1, 1, 2]]
    quarters = bh.CD4BackCalculation.from_cases(CASES, "date", "cells", "aids", step="quarter")
    assert quarters.data["hiv"].tolist() == [2, 1, 0, 1, 1, 1, 0, 1]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"cells": CASES["cells"] / 1000}, "× 10⁹/L"),
        ({"cells": CASES["cells"] / 15}, "percentages"),
        ({"cells": CASES["cells"].replace(350, 0.35)}, "unlike the others"),
        ({"cells": -CASES["cells"]}, "negative"),
        ({"cells": CASES["cells"].fillna(9999)}, "above 5,000"),
        ({"aids": "perhaps"}, "neither yes nor no"),
        ({"died": "2019-05-01"}, "death comes before"),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_faulty_cases_are_refused(columns, message):
    with pytest.raises(bh.DataError, match=message):
        bh.CD4BackCalculation.from_cases(CASES.assign(**columns), "date", "cells", "aids", died="died")


def test_cases_that_stop_within_a_year_get_a_note():
    rng = np.random.default_rng(0)
    cases = pd.DataFrame({"time": rng.uniform(2015, 2020.5, 900), "cells": rng.integers(0, 900, 900), "aids": 0})
    stopped, whole = (bh.CD4BackCalculation.from_cases(t, *cases) for t in (cases, cases.query("time < 2020")))
    assert "last year cover only" in repr(stopped) and "cover only" not in repr(whole)
