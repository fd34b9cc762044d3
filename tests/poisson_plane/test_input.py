import numpy as np
import pandas as pd
import pytest

import bayeshiv as bh
from tests.plane_examples import plane, simulated_cases, transfusion

ROWS = pd.DataFrame({"x": [0.5, 1.5, 2.25, 3.0], "s": [1.0, 0.7, 1.2, 0.6]})


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({"s": [1, 0.7, 1.2, 1.5]}, {}, r"row 3 \(3, 1.5\): the case ends after `observed_until`"),
        ({"s": [1, -0.7, 1.2, 0.6]}, {}, "row 1.*cannot be negative"),
        ({"s": [1, 0, 1.2, 0.6]}, {}, "exactly 0 has no density.*`step`"),
        ({"x": [-1, 1.5, 2, 3]}, {}, "before `origins_from`"),
        ({"t": [2, 1, 3, 3.5]}, {"delay": None, "event": "t"}, "row 1.*event comes before its origin"),
        ({"r": [2, 2, 3.5, 3.7]}, {"report": "r"}, "row 1.*report comes before the event"),
        ({}, {"event": "s"}, "one of `delay` and `event`"),
        ({}, {"origins_until": 5}, "cannot come after `observed_until`"),
        ({}, {"origins_until": 0.1}, "No cases are left"),
        ({}, {"family": "wiebull"}, "Did you mean 'weibull'"),
        ({}, {"observed_until": "2020-01-01"}, "is the date 2020-01-01.*times are numbers"),
        ({}, {"step": 1e-9}, "limit.*`step`"),
        ({"z": 1}, {"covariates": ["z"]}, "'z' is constant"),
        ({"z": [0, 1, 0, 1]}, {"covariates": ["z"], "counts": "negative_binomial"}, "no `covariates`"),
    ],
)
def test_bad_input_names_its_cause(changes, arguments, message):
    with pytest.raises(bh.DataError, match=message):
        bh.PoissonPlane(ROWS.assign(**changes), **({"origin": "x", "delay": "s", "observed_until": 4} | arguments))


def test_late_origins_are_left_out_with_a_note():
    with pytest.warns(bh.NoteWarning, match="2 cases with an origin after `origins_until`"):
        model = transfusion()
    assert [note.kind for note in model.notes] == ["rows_left_out"]
    assert model.presentation.data_summary(model.study)["Cases"].to_dict() == {
        "adults": 124,
        "children": 34,
        "elderly": 135,
    }


def test_a_design_that_looks_wrong_gets_a_note():
    cases = simulated_cases(300).query("event <= 10")
    with pytest.warns(bh.NoteWarning, match="If times are calendar years"):
        bh.PoissonPlane(cases.assign(origin=cases["origin"] + 1980), "origin", "delay", observed_until=1990)
    with pytest.warns(bh.NoteWarning, match="If recording stopped earlier"):
        plane(cases, observed_until=12)


def test_a_covariate_in_other_units_gives_the_same_fit():
    cases = simulated_cases(200).assign(age=lambda table: np.random.default_rng(0).normal(40, 10, len(table)))
    years, days = (plane(cases.assign(age=cases["age"] * factor), covariates=["age"]).mle() for factor in (1, 365))
    assert days.loglik == pytest.approx(years.loglik, abs=1e-7)
    assert days.wald().at["time_ratio[age]", "estimate"] ** 365 == pytest.approx(
        years.wald().at["time_ratio[age]", "estimate"]
    )
    assert "conditional likelihood is used" in years.notes[0].message


def test_long_dated_studies_are_fitted_in_continuous_time():
    cases = simulated_cases(400).query("event <= 10")
    start = pd.Timestamp("2000-01-01")
    dated = pd.DataFrame(
        {
            name: (start + pd.to_timedelta(cases[name] * 365.25, "D")).dt.strftime("%d/%m/%Y")
            for name in ("origin", "event")
        }
    )
    fit = bh.PoissonPlane(dated, "origin", event="event", origins_from="2000-01-01", observed_until="2009-12-31").mle()
    np.testing.assert_allclose(fit.wald()["estimate"], plane(cases).mle().wald()["estimate"], rtol=5e-3)
    assert fit.curve("origins")["at"].iloc[0] == start
