"""Totals over groups, and the contrasts of the empirical-Bayes fits."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeshiv as bh
from bayeshiv.models.cd4.cases import CD4_COLUMNS
from tests.examples import small_model, study

pytestmark = pytest.mark.filterwarnings("ignore::bayeshiv.NoteWarning")
COUNTS = ["hiv", "hiv_aids", *CD4_COLUMNS]


def regions(shares, **arguments):
    table = study("CD4BackCalculation")[0]
    parts = [table.assign(**table[[*COUNTS, "deaths"]] * share, region=name) for name, share in shares.items()]
    living = {"by_level": {name: 1500 * share for name, share in shares.items()}}
    return small_model("CD4BackCalculation", pd.concat(parts), by="region", diagnosed_at_start=living, **arguments)


def estimates(fit, name):
    return fit.summary()["estimate"][[f"{name}[north]", f"{name}[south]"]].to_numpy()


@pytest.fixture(scope="module")
def cd4():
    return regions({"north": 1, "south": 0.25}).mle()


def test_counts_add_up_and_the_share_is_of_all_the_living(cd4):
    table = cd4.summary()["estimate"]
    for name in ("yearly_infections", "undiagnosed", "prevalence"):
        assert table[f"{name}[total]"] == pytest.approx(estimates(cd4, name).sum())
    assert table["undiagnosed_share[total]"] == pytest.approx(table["undiagnosed[total]"] / table["prevalence[total]"])
    mean = np.average(estimates(cd4, "time_to_diagnosis"), weights=estimates(cd4, "yearly_infections"))
    assert table["time_to_diagnosis[total]"] == pytest.approx(mean)
    for name in ("prevalence", "undiagnosed_share", "time_to_diagnosis"):
        last = cd4.curve(name).query("region == 'total'").iloc[-1]
        ends = ["estimate", "lower", "upper"]
        np.testing.assert_allclose(last[ends].astype(float), cd4.summary().loc[f"{name}[total]", ends], rtol=1e-6)
    assert "total" not in set(cd4.curve("diagnosis_rate")["region"])
    assert any("yearly_infections[total]" in note.quantities for note in cd4.notes if note.kind == "prior_driven")


def test_the_error_that_groups_share_is_what_other_mean_stays_would_do():
    """The covariance of two groups, against refits under shifted stays."""
    stays, entry, shares = np.array([6.37, 2.86, 3.54, 2.30]), [0.58, 0.23, 0.16, 0.03], {"north": 1, "south": 0.25}

    def fit(shift):
        history = {"mean_stay": list(stays * np.exp(shift)), "entry": entry, "primary": 2.9 / 12}
        return regions(shares, incubation=history).mle()

    root = np.linalg.cholesky(0.15**2 * (np.eye(4) + 1) / 2)
    slopes = np.array(
        [np.subtract(*(estimates(fit(sign * row), "undiagnosed") for sign in (0.1, -0.1))) for row in root.T]
    )
    variances = fit(0).summary()["se"].filter(like="undiagnosed[") ** 2
    covariance = (variances["undiagnosed[total]"] - variances.iloc[:2].sum()) / 2
    assert covariance == pytest.approx(slopes[:, 0] @ slopes[:, 1] / 0.2**2, rel=0.15)


def test_with_known_stays_the_groups_variances_add():
    se = regions({"north": 1, "south": 0.25}, progression_sd=0).mle().summary()["se"].filter(like="undiagnosed[")
    assert se["undiagnosed[total]"] == pytest.approx(np.hypot(*se.iloc[:2]))


def test_a_group_that_holds_the_others_is_not_counted_twice():
    model = regions({"north": 0.75, "south": 0.25, "country": 1})
    assert any("'country' seems to hold" in note.message for note in model.notes)
    fit = model.mle()
    assert fit.summary().at["undiagnosed[total]", "estimate"] == pytest.approx(estimates(fit, "undiagnosed").sum())


@pytest.mark.slow
@pytest.mark.parametrize("pool", [False, True])
def test_the_posteriors_total_adds_joint_draws(cd4, pool, tmp_path):
    fit = regions({"north": 1, "south": 0.25}, pool=pool).sample(seed=1, progress=False)
    assert not [note for note in fit.notes if note.kind == "not_converged"]
    fit = bh.load(fit.save(tmp_path / "fit.nc"))
    assert {item.name for item in fit.model.pymc_model.free_RVs} <= set(fit.idata.posterior.data_vars)
    hidden, living = fit.draws("undiagnosed"), fit.draws("prevalence")
    np.testing.assert_allclose(hidden.sel(region="total"), hidden.sel(region=["north", "south"]).sum("region"))
    np.testing.assert_allclose(fit.draws("undiagnosed_share"), hidden / living)
    last = fit.curve("undiagnosed_share").iloc[-1]
    assert last["upper"] == pytest.approx(fit.summary().at["undiagnosed_share[total]", "upper"])
    np.testing.assert_array_equal(*(fit.draws("mean_stay").sel(region=name) for name in ("north", "south")))
    ours, theirs = (own.summary().loc["undiagnosed[total]"] for own in (fit, cd4))
    assert abs(ours["estimate"] - theirs["estimate"]) < theirs["se"] and 0.7 < ours["se"] / theirs["se"] < 1.4


def epidemics(counts, **arguments):
    rows = [(start, start + 1, count, name) for name, own in counts.items() for start, count in enumerate(own)]
    table = pd.DataFrame(rows, columns=["start", "end", "count", "group"])
    return bh.BackCalculation(table, "start", "end", "count", by="group", **{"incubation": [0.5, 0.3, 0.2]} | arguments)


TWO = {"a": [10, 22, 35, 41, 38, 30, 27, 25], "b": [8, 15, 28, 30, 31, 29, 22, 20]}


def test_a_ratio_of_expected_cases_is_that_of_two_poisson_counts():
    found = epidemics(TWO).mle().contrast("expected_cases[a]", "expected_cases[b]", "ratio")
    a, b = map(sum, TWO.values())
    se = np.sqrt(1 / a + 1 / b)
    np.testing.assert_allclose(found.iloc[:3], a / b * np.exp(np.array([0, -1.96, 1.96]) * se), rtol=1e-3)
    assert found["p_value"] == pytest.approx(2 * stats.norm.sf(np.log(a / b) / se), rel=1e-2)


def test_a_total_less_one_group_is_the_other_group():
    fit = epidemics(TWO).mle()
    found, other = fit.contrast("expected_cases[total]", "expected_cases[a]"), fit.summary().loc["expected_cases[b]"]
    np.testing.assert_allclose(found.iloc[:3], other[["estimate", "lower", "upper"]], rtol=0.01)


def test_a_contrast_of_a_group_with_no_cases_is_open():
    fit = epidemics(TWO | {"b": [0] * 8}).mle()
    with pytest.warns(bh.NoteWarning, match="every count is 0"):
        found = fit.contrast("undiagnosed[a]", "undiagnosed[b]")
    assert found["lower"] == -np.inf and found["p_value"] == 1 and np.isfinite(found["upper"])


def test_a_profiled_assumption_widens_a_contrast():
    stays = ([2.0], [bh.Prior.between(1, 4)])
    held, free = (epidemics(TWO, incubation={"mean_stay": own}).mle() for own in stays)
    one, other = (fit.contrast("undiagnosed[a]", "expected_cases[a]", "ratio") for fit in (held, free))
    assert other["upper"] / other["lower"] > 1.5 * one["upper"] / one["lower"]
    assert other["lower"] < other["estimate"] < other["upper"]
    with pytest.raises(bh.DataError, match="no contrast of one"):
        free.contrast(free.summary().index[-1], "undiagnosed[a]")


def test_the_cd4_models_and_the_nowcasts_contrasts_match_draws_of_their_approximations(cd4):
    fit = small_model("Nowcast").mle()
    for own, level, names in ((fit, None, list(fit.rows())[:2]), (cd4, "north", ["undiagnosed", "yearly_infections"])):
        a, b = (own.rows()[name if level is None else f"{name}[{level}]"] for name in names)
        values, found = own.value_draws(level, 4000, np.random.default_rng(1)), own.contrast(a.name, b.name)
        drawn = np.quantile(a(values) - b(values), [0.025, 0.975])
        np.testing.assert_allclose(found[["lower", "upper"]], drawn, atol=0.15 * np.ptp(drawn))
