import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayeshiv as bh

pytestmark = pytest.mark.filterwarnings("ignore::bayeshiv.NoteWarning")


@pytest.fixture(scope="module")
def model(build, men):
    return build(men, at_risk="population")


@pytest.fixture(scope="module")
def fit(model):
    return model.mle()


def penalised(model, men, logs, precision, order=1):
    """The penalised log-likelihood, written out afresh."""
    infections = np.exp(logs) * men["population"].to_numpy() * np.array([3] + [1] * 15) / 1e7
    means = model.study.first.matrix @ infections
    loglik = np.sum(special.xlogy(model.study.first.counts, means) - means)
    return loglik - precision / 2 * np.sum(np.diff(logs, order) ** 2), infections


def test_reference_mode(model):
    expected = [63.9, 149.0, 893.4, 1712.4, 786.1, 236.6, 93.5, 50.4, 34.5, 27.9, 25.3, 24.5, 24.6, 25.1, 25.4, 25.5]
    fit = model.mle(precision=1)
    np.testing.assert_allclose(fit.curve("infections")["estimate"], expected, atol=0.05)
    assert fit.loglik == pytest.approx(-56.6515, abs=5e-5)
    assert model.loglik({"infections": fit.curve("infections")["estimate"].to_numpy()}) == pytest.approx(fit.loglik)


def test_reference_precision_with_the_expected_information(fit):
    assert fit.summary().at["precision", "estimate"] == pytest.approx(0.06, abs=0.005)


@pytest.mark.parametrize("order", [2, 3])
def test_higher_orders_match_a_plain_search(model, men, order):
    """At order 3 there are two maxima: the epidemic dies out, or it comes back."""
    starts = [np.linspace(6, 3, 16), np.abs(np.linspace(-8, 8, 16))]
    runs = [optimize.minimize(lambda x: -penalised(model, men, x, 20, order)[0], x, jac="3-point") for x in starts]
    curve = model._changed(order=order).mle(precision=20).curve("infections")
    expected = penalised(model, men, min(runs, key=lambda run: run.fun).x, 20)[1]
    np.testing.assert_allclose(curve["estimate"], expected, rtol=1e-3, atol=0.02)


def test_degrees_of_freedom_run_from_the_order_to_the_number_of_counts(build):
    for order in (1, 2, 3):
        model = build([30, 50, 20, 70, 40, 60], incubation=[1], order=order)
        stiff, loose = model.mle(precision=1e12), model.mle(precision=1e-6)
        assert [stiff.degrees_of_freedom, loose.degrees_of_freedom] == pytest.approx([order, 6], abs=1e-4)
        assert stiff.aic == pytest.approx(2 * order - 2 * stiff.loglik)


def test_marginal_likelihood_is_close_to_the_integral(build):
    def exact(scale):
        first, second = np.meshgrid(*[np.linspace(4.5, 6.5, 1201)] * 2)
        terms = stats.poisson.logpmf(200, np.exp(first)) + stats.poisson.logpmf(300, np.exp(second))
        return special.logsumexp(terms + stats.norm.logpdf(second - first, scale=scale))

    smoother = build([200, 300], incubation=[1]).study.first.smoother
    small, large = (smoother.mode(np.log([scale])).marginal for scale in (0.1, 2))
    assert small - large == pytest.approx(exact(0.1) - exact(2), abs=0.005)


def test_limits_for_a_level_rate_have_their_closed_form(build):
    """The rate given 40 cases in 4 periods is gamma, so a new count is negative binomial of size 40."""
    fit = build([8, 12, 9, 11], incubation=[1], forecast_until=5).mle(precision=1e12)
    mean, new = (fit.curve("diagnoses", at=4, predictive=flag).iloc[0] for flag in (False, True))
    np.testing.assert_allclose(mean[["lower", "upper"]], 10 * np.exp(np.array([-1, 1]) * 1.959964 / 40**0.5), rtol=1e-6)
    np.testing.assert_array_equal(new[["lower", "upper"]], stats.nbinom.ppf([0.025, 0.975], 40, 0.8))


def test_a_forecast_changes_no_estimate_and_carries_the_rate_forward(model, fit):
    longer = model._changed(forecast_until=2000).mle()
    pd.testing.assert_frame_equal(longer.summary(), fit.summary(), rtol=2e-3)
    incidence = longer.curve("incidence")["estimate"]
    np.testing.assert_allclose(incidence[16:], incidence[15], rtol=1e-6)
    assert incidence[0] == pytest.approx(1000 * fit.curve("infections")["estimate"][0] / (3 * 13.6e6), rel=1e-3)


def test_overdispersion_is_recovered_and_widens_the_limits(build):
    model = build([0] * 60, incubation=[0.5, 0.5], counts="negative_binomial")
    model = model._changed(model.simulate({"infections": 400, "overdispersion": 0.3}, seed=1))
    fit = model.mle()
    row = fit.summary().loc["overdispersion"]
    assert 0.2 < row["lower"] < 0.3 < row["upper"] < 0.45
    limits = fit.curve("diagnoses", predictive=True)
    assert model.data["diagnoses"].between(limits["lower"], limits["upper"]).mean() > 0.88


def test_profile_of_a_count_matches_a_constrained_search(model, men):
    profile = model.mle(precision=1).profile("cumulative_infections")

    def highest(constraints):
        def loss(x):
            return -penalised(model, men, x, 1)[0]

        options = {"ftol": 1e-12, "maxiter": 1000}
        return -optimize.minimize(
            loss, np.linspace(6, 3, 16), method="SLSQP", constraints=constraints, options=options
        ).fun

    for end in (profile.lower, profile.upper):
        held = {"type": "eq", "fun": lambda x, end=end: np.log(penalised(model, men, x, 1)[1].sum() / end)}
        assert highest([]) - highest([held]) == pytest.approx(1.9207, abs=0.02)


def test_profiles_plot_and_refuse_what_has_none(model, fit):
    profile = fit.profile("precision")
    assert [profile.lower, profile.upper] == fit.summary().loc["precision", ["lower", "upper"]].tolist()
    assert profile.table["drop"].min() == pytest.approx(0, abs=1e-4)
    assert profile.plot().get_xlabel() == "precision"
    region = fit.profile("walk_scale", "informed_infections")
    assert region.table["walk_scale"].max() > fit.profile("walk_scale").upper
    assert region.plot().get_ylabel() == "informed_infections (people)"
    with pytest.raises(bh.DataError, match="was fixed"):
        model.mle(precision=1).profile("precision")
    with pytest.raises(bh.DataError, match="two different"):
        fit.profile("precision", "walk_scale")


def test_a_poor_normal_approximation_is_noted(build, fit):
    assert fit.profile("cumulative_infections").upper > 2 * fit.summary().at["cumulative_infections", "upper"]
    assert {"approximation", "several_maxima"} <= {note.kind for note in fit.notes}
    assert not build([100, 200, 300, 200], incubation=[0.9]).mle().notes


def poorly_approximated(fit):
    return {name for note in fit.notes if note.kind == "approximation" for name in note.quantities}


def test_limits_that_contradict_each_other_are_noted(build, dutch):
    fit = build(dutch.query("risk_group == 'drug_users' and end <= 1995"), incubation="cd4", order=2).mle()
    table = fit.summary()
    early, whole = table.loc[["informed_infections", "cumulative_infections"], "lower"]
    assert whole < early < fit.profile("cumulative_infections").lower
    assert table.loc[["undiagnosed", "prevalence"], "upper"].min() > 1.1 * table.at["cumulative_infections", "upper"]
    assert poorly_approximated(fit) == {"cumulative_infections", "undiagnosed", "prevalence"}
    said = f"lower limit of informed_infections, {early:.0f}, is above that of cumulative_infections, {whole:.0f},"
    assert any(said in note.message for note in fit.notes)
    assert not poorly_approximated(build(dutch.query("risk_group == 'others' and end <= 1996"), incubation="cd4").mle())


def test_a_total_whose_limit_is_below_one_groups_is_noted(build):
    years = pd.DataFrame({"start": np.arange(6), "end": np.arange(1, 7)})
    groups = {"tested": [200, 300, 250, 150, 100, 100], "untested": [0, 0, 1, 0, 0, 0]}
    table = pd.concat([years.assign(diagnoses=counts, group=name) for name, counts in groups.items()])
    fit = build(table, by="group", incubation={"by_level": {"tested": [0.9], "untested": [0.001]}}).mle()
    lower = fit.summary()["lower"]
    assert lower["informed_infections[total]"] < 0.8 * lower["informed_infections[tested]"]
    assert "informed_infections[total]" in poorly_approximated(fit)
    assert "informed_infections[tested]" not in poorly_approximated(fit)


def test_counts_that_are_not_poisson_are_noted(build, epidemic):
    def noted(values, **arguments):
        return "poor_fit" in [note.kind for note in build(values, **arguments).mle().notes]

    counts = epidemic(1000, seed=1)[0]
    rough = np.round(counts * np.resize([0.7, 1.3], len(counts)))
    assert noted(rough) and not noted(counts) and not noted(rough, counts="negative_binomial")


def test_a_level_series_is_on_the_boundary(build):
    fit = build([20] * 8, incubation=[1]).mle()
    assert [note.kind for note in fit.notes] == ["boundary"]
    assert fit.summary().loc["precision", ["estimate", "upper"]].tolist() == [np.inf, np.inf]


def test_no_case_at_all_has_no_finite_estimate(build):
    fit = build([0] * 6).mle()
    assert any(note.kind == "not_identified" and "No finite MLE" in note.message for note in fit.notes)
    assert fit.summary().loc["cumulative_infections"].tolist() == [0, np.inf, 0, np.inf]


def test_totals_add_estimates_and_variances(build, dutch, haart):
    model = build(dutch, by="risk_group", incubation="cd4", treatment={"classes": {"haart": haart}})
    fit = model.mle(executor=ThreadPoolExecutor(1))
    rows = fit.summary().filter(like="prevalence[", axis=0)
    assert rows.index[-1] == "prevalence[total]"
    assert rows["estimate"].iloc[-1] == pytest.approx(rows["estimate"][:-1].sum())
    assert rows["se"].iloc[-1] == pytest.approx(np.linalg.norm(rows["se"][:-1]))
    assert fit.profile("expected_cases[total]").upper == pytest.approx(6331 + 1.96 * 6331**0.5 + 1.3, abs=1)


def test_deaths_and_prevalence_follow_from_the_diagnoses(model):
    fit = model._changed(model.data[1:], survival=[0.25, 0.75]).mle()
    curve = {name: fit.curve(name)["estimate"] for name in fit.curve_names}
    np.testing.assert_allclose(curve["prevalence"], curve["cumulative_infections"] - curve["deaths"].cumsum())
    np.testing.assert_allclose(curve["prevalence"] - curve["undiagnosed"], 0.75 * curve["diagnoses"])


def test_a_survival_time_that_was_not_given_is_announced(fit):
    with pytest.warns(bh.NoteWarning, match="1.89 years"):
        fit.curve("prevalence")
    assert "prevalence" not in fit.summary().index


def test_an_uncertain_incubation_widens_the_intervals(model, cohort_fit):
    uncertain = model._changed(incubation=cohort_fit)
    known = model._changed(incubation=uncertain.study.first.matrix)
    for method in (lambda x: x.mle(), lambda x: x.npmle(smoothing=2, seed=1)):
        wide, narrow = (method(item).summary().loc["informed_infections"] for item in (uncertain, known))
        assert wide["estimate"] == pytest.approx(narrow["estimate"]) and wide["se"] > 1.5 * narrow["se"]


def test_last_periods_are_noted_and_shaded(fit):
    assert any(note.kind == "prior_driven" and "from 1992 on" in note.message for note in fit.notes)
    assert "prior-driven" in fit.plot().get_legend_handles_labels()[1]
    assert "Counts" in fit.plot("counts").get_legend_handles_labels()[1]
    with pytest.raises(bh.DataError, match="forecast_until"):
        fit.curve("infections", at=1996)


def test_fits_survive_saving_and_pickling(model, cohort_fit, tmp_path):
    model = model._changed(incubation={"fit": cohort_fit})
    for fit in (model.mle(), model.npmle(smoothing=2, replicates=20)):
        for again in (bh.load(fit.save(tmp_path / "fit.nc")), pickle.loads(pickle.dumps(fit))):
            pd.testing.assert_frame_equal(again.summary(), fit.summary())
            pd.testing.assert_frame_equal(again.table("diagnoses"), fit.table("diagnoses"))


def test_a_spec_names_a_saved_fit(model, men, cohort_fit, tmp_path):
    cohort_fit.save(tmp_path / "cohort.nc")
    arguments = bh.BackCalculation.spec_arguments({"incubation": {"fit": "cohort.nc"}}, tmp_path)
    np.testing.assert_allclose(
        model._changed(**arguments).study.first.matrix, model._changed(incubation=cohort_fit).study.first.matrix
    )


def test_the_light_fits_import_nothing_heavy():
    code = """
import sys, bayeshiv as bh
data = bh.datasets.load("dutch_aids")
model = bh.BackCalculation(data, "start", "end", "diagnoses", by="risk_group", incubation="cd4")
model.mle().summary(), model.npmle().summary()
print(sorted({"pymc", "pytensor", "matplotlib"} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "[]"


def test_the_walks_scale_covers_the_steps_of_a_smooth_epidemic(build):
    """The marginal likelihood's profile alone covers them in 4 studies of 5."""
    infections = np.array([10, 25, 60, 110, 140, 120, 85, 60, 45, 38, 34, 32])
    design, steps = build([30] * 12, incubation=bh.Weibull(shape=2, scale=4)), np.diff(np.log(infections))
    tables = (design.simulate({"infections": infections}, seed=seed) for seed in range(40))
    found = pd.DataFrame(design.remade(table).mle().summary().loc["walk_scale"] for table in tables)
    size = np.sqrt(np.mean(steps**2))
    assert ((found["lower"] < size) & (size < found["upper"])).sum() >= 36 and found["lower"].median() > size / 2


@pytest.mark.parametrize("arguments", [{}, {"order": 2, "counts": "negative_binomial"}])
def test_conjugate_gradients_reach_the_mode_that_factoring_does(build, epidemic, monkeypatch, arguments):
    counts = epidemic(300, seed=1, periods=110)[0]
    quick = build(counts, **arguments).mle()
    monkeypatch.setattr("bayeshiv.models.backcalculation.numerics.laplace._LONG", np.inf)
    plain = build(counts, **arguments).mle()
    np.testing.assert_allclose(quick.curve("infections").iloc[:, :4], plain.curve("infections").iloc[:, :4], rtol=1e-2)
    assert quick.loglik == pytest.approx(plain.loglik, abs=1e-2)
