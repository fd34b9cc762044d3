"""The fits recover what simulated people went through."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayeshiv as bh
from bayeshiv.cli import main
from bayeshiv.datasets._cd4_surveillance import STAYS, follow
from bayeshiv.models.cd4.cases import CD4_COLUMNS
from tests.examples import posterior_of, small_model, study

COUNTS = ["hiv", *CD4_COLUMNS, "hiv_aids"]


def surveillance(table=None, **arguments):
    table = bh.datasets.load("cd4_surveillance") if table is None else table
    return bh.CD4BackCalculation(table, **{"deaths": "deaths", "testing_from": 1985, "dips": [2020]} | arguments)


def covers(fit, row, truth):
    return fit.summary().loc[row, "lower"] < truth < fit.summary().loc[row, "upper"]


def width(fit, row="undiagnosed"):
    return np.log(fit.summary().loc[row, "upper"] / fit.summary().loc[row, "lower"])


def test_the_example_is_recovered():
    table, fit = bh.datasets.load("cd4_surveillance"), surveillance().mle()
    for name in ("infections", "undiagnosed"):
        curve, truth = fit.curve(name), table[f"true_{name}"]
        assert truth.between(curve["lower"], curve["upper"]).mean() > 0.9
        assert np.median(np.abs(curve["estimate"] / truth - 1)) < 0.1
    assert covers(fit, "dip[2020]", 0.7) and not covers(fit, "dip[2020]", 1)
    assert table[["true_infections", "true_undiagnosed"]].iloc[-1].tolist() == [352, 936]  # as its spec says
    (note,) = [note for note in fit.notes if note.kind == "prior_driven"]
    assert "(2023)" in str(note)


def test_a_series_may_start_in_mid_epidemic():
    table = bh.datasets.load("cd4_surveillance").query("year >= 2008")
    curve = surveillance(table, testing_from=None).mle().curve("undiagnosed")
    assert table["true_undiagnosed"].reset_index(drop=True).between(curve["lower"], curve["upper"]).all()


def test_unequal_periods_are_recovered():
    edges = np.array([*range(-20, 10, 2), *np.arange(10, 14.1, 0.25)])
    rates = np.tile([0.2, 0.25, 0.3, 0.6], (len(edges) - 1, 1))
    people = follow(np.random.RandomState(0), edges, 800 * np.diff(edges), rates)
    table = people.counts(edges).assign(start=edges[:-1], end=edges[1:]).query("start >= 0")
    fit = bh.CD4BackCalculation(table, "start", "end").mle()
    assert covers(fit, "yearly_infections", 800) and covers(fit, "undiagnosed", people.undiagnosed(14))
    np.testing.assert_allclose(fit.curve("infections")["estimate"], 800 * (table["end"] - table["start"]), rtol=0.2)


def test_late_reports_are_made_up_for():
    table = bh.datasets.load("cd4_surveillance").assign(seen=[1] * 42 + [0.85, 0.6])
    short = table.assign(**table[COUNTS].mul(table["seen"], axis=0))
    whole, told, untold = (
        model.mle().summary()[:3]
        for model in (surveillance(), surveillance(short, reported="seen"), surveillance(short))
    )
    # Fewer reports weigh less, so they move an estimate by a part of its standard error.
    assert np.all(np.abs(told["estimate"] - whole["estimate"]) < 0.5 * whole["se"])
    assert untold.at["yearly_infections", "estimate"] < 0.8 * whole.at["yearly_infections", "estimate"]


def test_overdispersion_is_found_and_poisson_counts_then_get_a_note():
    model = surveillance()
    values = {name: model.mle().point(None)[name] for name in ("infections", "diagnosis_rate")}
    table = model.simulate(values | {"overdispersion": [0.2, 0.3, 0.15]}, seed=1)
    fit = surveillance(table).mle()
    for name, truth in {"diagnoses": 0.2, "late": 0.3, "cd4": 0.15}.items():
        assert covers(fit, f"overdispersion[{name}]", truth) and width(fit, f"overdispersion[{name}]") < 1
    for data, noted in ((table, True), (None, False)):
        assert ("vary more than Poisson" in str(surveillance(data, counts="poisson").mle().notes)) == noted


def test_the_living_are_the_undiagnosed_and_the_recorded():
    table = study("CD4BackCalculation")[0].assign(moved=[5, -20, 0, 40, 0, 0, 7, 1])
    fit = small_model("CD4BackCalculation", table, migration="moved").mle()
    living, undiagnosed, share = (
        fit.curve(name)["estimate"] for name in ("prevalence", "undiagnosed", "undiagnosed_share")
    )
    np.testing.assert_allclose(living - undiagnosed, 1500 + np.cumsum(table["hiv"] - 20 + table["moved"]))
    np.testing.assert_allclose(share, undiagnosed / living)
    limits = fit.summary().loc[["prevalence", "undiagnosed"], ["estimate", "lower", "upper"]].diff().iloc[1]
    np.testing.assert_allclose(limits, limits["estimate"])


def test_doubt_about_the_natural_history_widens_the_intervals():
    widths = [width(surveillance(progression_sd=sd).mle()) for sd in (0, 0.15, 0.3)]
    assert widths[0] < 0.9 * widths[1] < 0.9**2 * widths[2]


def cohort(people, stays):
    """Yearly visits, in months, of people who start in the first stage."""
    moves = np.random.default_rng(1).exponential(stays, (people, 4)).cumsum(axis=1)
    rows = [(at, 12 * year, 1 + np.sum(own < year)) for at, own in enumerate(moves) for year in range(16)]
    visits = pd.DataFrame(rows, columns=["id", "month", "state"])
    visits = visits[(visits["state"] < 5) | ~visits.duplicated(["id", "state"])]
    return bh.StagedMarkov(visits, "id", "month", "state", transitions=[(1, 2), (2, 3), (3, 4), (4, 5)], unit="months")


@pytest.mark.slow
def test_a_cohorts_fit_brings_its_stays_and_their_doubt(tmp_path):
    small, large = (cohort(people, STAYS).mle() for people in (25, 600))
    fits = [surveillance(incubation=own).mle() for own in (small, large)]
    history, rates = fits[1].study.first.history, large.wald().filter(regex=r"^rate\[", axis=0)
    np.testing.assert_allclose(history.stages.mean_stay, 1 / rates["estimate"] / 12, rtol=0.01)
    np.testing.assert_allclose(history.sds, rates["se"] / rates["estimate"], rtol=0.06)
    assert width(fits[0]) > 1.05 * width(fits[1])
    pd.testing.assert_frame_equal(bh.load(fits[0].save(tmp_path / "fit.nc")).summary(), fits[0].summary())
    with pytest.raises(bh.DataError, match="four CD4 states"):
        surveillance(incubation=small_model("StagedMarkov").mle())


def test_the_posterior_agrees_with_empirical_bayes():
    posterior = posterior_of("CD4BackCalculation")
    sampled, approximate = (fit.summary().iloc[:5] for fit in (posterior, posterior.model.mle()))
    assert np.all(np.abs(sampled["estimate"] - approximate["estimate"]) < 0.5 * sampled["se"])
    np.testing.assert_allclose(approximate["se"], sampled["se"], rtol=0.25)


@pytest.mark.slow
def test_calibration_at_a_fixed_truth_scores_what_has_one():
    truth = {
        "infections": [150] * 8,
        "diagnosis_rate": [0.2, 0.25, 0.3, 0.6],
        "undiagnosed_at_start": [36, 240, 100, 90, 25, 1],
    }
    summary = bh.calibrate(small_model("CD4BackCalculation"), 10, 1, at=truth, progress=False).summary()
    assert list(summary.index.unique("quantity")) == ["yearly_infections", "undiagnosed", "time_to_diagnosis"]
    assert (summary["verdict"] == "ok").all()


@pytest.mark.slow
def test_a_prior_on_a_mean_stay_replaces_the_natural_historys():
    model = small_model("CD4BackCalculation", priors={"mean_stay[500+]": bh.Prior.between(3, 3.5)})
    fit = model.sample(seed=1, progress=False)
    assert covers(fit, "mean_stay[500+]", 3.25) and not covers(fit, "mean_stay[500+]", 4)
    assert covers(fit, "mean_stay[200-349]", 3.54) and "not_converged" not in [note.kind for note in fit.notes]


def two_regions():
    table = study("CD4BackCalculation")[0]
    return pd.concat([table.assign(region="north"), table.assign(**table[COUNTS] // 8, deaths=2, region="south")])


def regions(**arguments):
    living = {"by_level": {"north": 1500, "south": 200}}
    return small_model("CD4BackCalculation", two_regions(), by="region", diagnosed_at_start=living, **arguments)


def test_each_group_is_fitted_as_if_alone():
    together, alone = regions().mle().summary(), small_model("CD4BackCalculation").mle().summary()
    np.testing.assert_allclose(together.filter(like="north", axis=0), alone)


@pytest.mark.slow
def test_pooling_narrows_a_small_group():
    apart, pooled = (regions(pool=pool).sample(seed=1, progress=False) for pool in (False, True))
    assert not [note for fit in (apart, pooled) for note in fit.notes if note.kind == "not_converged"]
    assert width(pooled, "time_to_diagnosis[south]") < 0.95 * width(apart, "time_to_diagnosis[south]")


@pytest.mark.slow
def test_attached_with_known_stays_it_is_the_model_that_fixes_them():
    model = small_model("CD4BackCalculation")
    with pm.Model(coords=model.coords) as mine:
        model.attach({"mean_stay": np.array(STAYS)})
    attached = model.sample(seed=1, progress=False, pymc_model=mine).summary().iloc[:5]
    fixed = small_model("CD4BackCalculation", progression_sd=0).sample(seed=1, progress=False).summary().iloc[:5]
    assert np.all(np.abs(attached["estimate"] - fixed["estimate"]) < 0.2 * fixed["se"])
    np.testing.assert_allclose(attached["se"], fixed["se"], rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("country", ["australia_2022", "netherlands_2018"])
def test_real_surveillance_converges_with_the_defaults(public, country):
    model = bh.CD4BackCalculation(public(f"cd4/{country}"), deaths="deaths")
    for fit in (model.mle(), model.sample(seed=1, progress=False)):
        assert not [note for note in fit.notes if note.kind == "not_converged"]


def test_the_examples_report_opens_with_what_an_agency_publishes(tmp_path):
    assert main(["example", "cd4_surveillance", "--out", str(tmp_path)]) == 0
    assert main(["run", str(tmp_path / "cd4_surveillance.toml"), "--no-posterior", "--out", str(tmp_path / "out")]) == 0
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    words = [
        "These data are simulated",
        "infected in 2023",
        "living with HIV at",
        "95% target",
        "infection to diagnosis",
    ]
    places = [page.index(text) for text in words]
    assert places == sorted(places) and places[-1] < page.index("<details")
