"""Models inside a user's own PyMC model, against conjugate posteriors and against the plain fit."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayeshiv as bh
from bayeshiv.models.backcalculation.delays import Continuous
from tests.examples import INTERPRETED, MODELS, posterior_of, small_model, study

every_model = pytest.mark.parametrize("name", MODELS)
TIMES, OTHER_TIMES = np.array([0.4, 1.1, 1.1, 1.1, 2.5, 0.2, 3.3, 0.9]), np.array([0.7, 0.1, 1.6])
QUICK = {"draws": 1000, "chains": 2, "seed": 1, "progress": False}


def exponential(times=TIMES, **columns):
    table = pd.DataFrame({"o": 0.0, "t": times, **columns})
    return bh.DoublyCensored(table, origin="o", event="t", family="exponential", by=next(iter(columns), None))


def assert_gamma(draws, alpha, beta):
    """The mean and the standard deviation, within four errors of 400 independent draws."""
    exact = stats.gamma(alpha, scale=1 / beta)
    assert abs(float(draws.mean()) - exact.mean()) < 4 * exact.std() / 20
    assert float(draws.std()) == pytest.approx(exact.std(), rel=0.15)


def value_at(tensor, built, point):
    return built.compile_fn(tensor, inputs=built.free_RVs, on_unused_input="ignore", **INTERPRETED)(point)


@pytest.fixture(scope="module")
def joined():
    """Two cohorts and a count share a rate with a Gamma(2, 3) prior. The first has a known effect for each row."""
    first, second, effect = exponential(), exponential(OTHER_TIMES), np.log(np.linspace(0.5, 4, len(TIMES)))
    with pm.Model() as mine:
        rate = pm.Gamma("shared", 2, 3)
        parts = first.attach({"rate": rate}, effect=effect, name="first")
        second.attach({"rate": rate}, name="second")
        pm.Poisson("registry", 5 * parts.curve("hazard", at=[1.0])[0], observed=9)
        pm.Deterministic("doubled", 2 * parts["rate"])
    alpha, beta = 2 + len(TIMES) + len(OTHER_TIMES) + 9, 3 + TIMES @ np.exp(effect) + OTHER_TIMES.sum() + 5
    return first.sample(pymc_model=mine, name="first", **QUICK), second, mine, effect, (alpha, beta)


def test_a_replaced_prior_a_second_source_an_effect_and_a_shared_parameter(joined):
    fit, second, _, _, exact = joined
    assert_gamma(fit.draws("rate"), *exact)
    assert list(fit.summary().index) == ["rate", "median", "mean", "shared", "doubled"]
    np.testing.assert_allclose(fit.draws("doubled"), 2 * fit.draws("rate"))
    np.testing.assert_allclose(fit.draws("survival", at=[2])[..., 0], np.exp(-2 * fit.draws("rate")))
    other = second.posterior(fit.idata, name="second")
    pd.testing.assert_frame_equal(other.summary(), fit.summary())
    pd.testing.assert_frame_equal(other.sensitivity(), fit.sensitivity())


def test_the_log_likelihood_and_the_predictive_have_each_rows_effect(joined):
    fit, _, mine, effect, _ = joined
    rates = fit.draws("rate").to_numpy()[..., None] * np.exp(effect)
    terms = fit.idata["log_likelihood"]
    np.testing.assert_allclose(terms["first::observed"], stats.expon.logpdf(TIMES, scale=1 / rates))
    np.testing.assert_allclose(terms["registry"], stats.poisson.logpmf(9, 5 * fit.draws("rate")))
    drawn = fit.predictive(seed=1)["posterior_predictive"]["first::observed"].to_numpy()
    np.testing.assert_allclose((drawn * rates).mean(axis=(0, 1)), 1, atol=0.1)
    assert {item.name for item in mine.free_RVs} <= set(fit.idata["posterior"])


def test_an_extended_fit_compares_reports_and_saves(joined, tmp_path):
    fit, mle = joined[0], joined[0].model.mle()
    with pytest.warns(bh.NoteWarning, match="The MLE lacks"):
        table = bh.compare(fit, mle)
    assert table.loc["rate", "prior"] == pytest.approx(stats.gamma(2, scale=1 / 3).median(), rel=0.1)
    assert table.loc["rate", "verdict"] == "extended" and "The MLE lacks" in table._repr_html_()
    loaded = bh.load(fit.save(tmp_path / "fit.nc"))
    for one in (fit, loaded):
        page = bh.report(one, mle, path=tmp_path / "report.html").read_text(encoding="utf-8")
        assert "The MLE lacks" in page and "Gamma(2, " in page and "doubled" in page and "(default)" not in page
        with pytest.raises(bh.DataError, match="needs the code"):
            one.sensitivity({"wide": {"rate": bh.Prior.between(0.1, 10)}})
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.sensitivity(), fit.sensitivity())
    assert loaded.idata.equals(fit.idata) and loaded.seed == 1 and loaded.notes == fit.notes
    assert loaded.predictive(seed=1).equals(fit.predictive(seed=1))


def test_power_scaling_tells_the_prior_from_all_the_data(joined):
    fit, _, _, effect, (alpha, beta) = joined
    rate, (prior, likelihood) = fit.draws("rate").to_numpy(), fit.log_densities(None)
    np.testing.assert_allclose(prior, stats.gamma.logpdf(rate, 2, scale=1 / 3) + np.log(rate))
    constant = effect.sum() + stats.poisson.logpmf(9, 5) + 5
    np.testing.assert_allclose(likelihood, (alpha - 2) * np.log(rate) - (beta - 3) * rate + constant)


def test_a_trace_from_pymcs_own_nuts(tmp_path):
    cohort = exponential(arm=list("babababb"))
    with pm.Model(coords=cohort.coords):
        cohort.attach({"rate": pm.Gamma("by_arm", 2, 3, dims="arm")})
        trace = pm.sample(600, tune=300, chains=2, cores=1, nuts_sampler="pymc", random_seed=1, progressbar=False)
    with pytest.warns(bh.NoteWarning, match="no log_prior"):
        fit = cohort.posterior(trace)
    for level, own in cohort.data.groupby("arm", observed=True):
        assert_gamma(fit.draws("rate").sel(arm=level), 2 + len(own), 3 + own["t"].sum())
    assert fit.draws("by_arm").dims == ("chain", "draw", "arm") and "by_arm[b]" in fit.summary().index
    np.testing.assert_allclose(trace["posterior"]["median"], fit.draws("median"))
    with pytest.raises(bh.DataError, match="compute_log_prior"):
        fit.sensitivity()
    loaded = bh.load(fit.save(tmp_path / "fit.nc"))
    assert (
        loaded.seed is None
        and "another sampler" in bh.report(loaded, cohort.mle(), path=tmp_path / "r.html").read_text()
    )
    with pytest.raises(bh.DataError, match="other data"):
        exponential(2 * TIMES, arm=list("babababb")).posterior(trace)
    with pytest.raises(bh.DataError, match="has no cohort::rate"):
        cohort.posterior(trace, name="cohort")


@pytest.mark.parametrize(
    "name",
    [
        "PoissonPlane",
        "StagedMarkov",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("DoublyCensored", "CompetingMortality", "BackCalculation")
        ),
    ],
)
def test_sampling_the_unchanged_model_gives_the_plain_posterior(name):
    plain = posterior_of(name)
    fit = plain.model.sample(pymc_model=plain.model.pymc_model, **QUICK)
    assert list(fit.summary().index) == list(plain.summary().index)
    for row in plain.summary().index:
        assert stats.ks_2samp(fit.draws(row).values.ravel(), plain.draws(row).values.ravel()).statistic < 0.1


def _with_covariate(name, **changes):
    table = study(name)[0]
    z = np.random.default_rng(0).normal(size=len(table))
    return (
        small_model(name, table, **changes),
        small_model(name, table.assign(z=z - z.mean()), covariates=["z"], **changes),
        z - z.mean(),
    )


@pytest.mark.parametrize(
    "name, values, ratio, changes",
    [
        ("DoublyCensored", {"shape": 2.0, "scale": 4.0}, "time_ratio", {}),
        ("PoissonPlane", {"shape": 2.0, "scale": 2.0, "growth_rate": 0.2}, "time_ratio", {"likelihood": "conditional"}),
        ("PoissonPlane", {"shape": 2.0, "scale": 2.0}, "time_ratio", {"likelihood": "truncated", "step": 0.5}),
        ("StagedMarkov", {"rate": [0.4, 0.3]}, "hazard_ratio", {}),
        ("CompetingMortality", {"rate": [0.4, 0.3], "shape": 1.2, "death_rate": 0.05}, "hazard_ratio", {}),
    ],
)
def test_an_effect_is_a_covariate_with_its_gradient(name, values, ratio, changes):
    plain, regression, z = _with_covariate(name, **changes)
    # A staged model centres a covariate on the rows that start an interval.
    z = z - regression.study.references["z"]
    with pm.Model() as mine:
        slope = pm.Flat("slope")
        plain.attach(values, effect=slope * z)
    density = mine.logp()
    found = pytensor.function(mine.value_vars, [density, pt.grad(density, mine.value_vars[0])], **INTERPRETED)(0.3)
    below, exact, above = (regression.loglik(values | {ratio: np.exp(0.3 + step)}) for step in (-1e-4, 0, 1e-4))
    np.testing.assert_allclose(found, [exact, (above - below) / 2e-4], rtol=1e-5)


def test_the_planes_total_counts_each_rows_own_delay():
    table = study("PoissonPlane")[0]
    late = np.arange(len(table)) % 3 == 0
    regression = small_model("PoissonPlane", table.assign(late=1.0 * late), covariates=["late"])
    values = {"shape": 2.0, "scale": 2.0, "growth_rate": 0.2}
    with pm.Model():
        apart = regression.attach(values | {"time_ratio": 3.0, "expected_cases": [np.sum(~late), np.sum(late)]})
        together = small_model("PoissonPlane").attach(
            values | {"expected_cases": len(table)}, effect=np.log(3) * late, name="b"
        )
    assert together["total_origins"].eval(**INTERPRETED) == pytest.approx(
        apart["total_origins"].eval(**INTERPRETED).sum()
    )


def test_an_effect_multiplies_a_counts_mean():
    model, effect = small_model("BackCalculation"), np.linspace(-0.3, 0.4, 8)
    with pm.Model() as mine:
        parts = model.attach({"walk_scale": 0.5, "expected_cases": 280.0}, effect=effect)
    point = {"walk": np.linspace(1, -1, 7)}
    means = value_at(parts.curve("diagnoses", at=range(8)), mine, point)
    (terms,) = mine.compile_logp([mine["observed"]], sum=False, **INTERPRETED)(point)
    assert means.sum() == pytest.approx(280)
    np.testing.assert_allclose(terms, stats.poisson.logpmf(model.data["cases"], means * np.exp(effect)))


def test_a_cohorts_delay_serves_as_an_incubation():
    cohort, counts = small_model("DoublyCensored", unit="months"), small_model("BackCalculation", incubation=[0.5, 0.5])
    with pm.Model() as mine:
        delay = cohort.attach({"shape": 2.0, "scale": 30.0}, name="cohort")
        parts = counts.attach({"incubation": delay, "walk_scale": 0.5, "expected_cases": 280.0})
    infections, diagnoses = value_at([parts["infections"], parts["diagnoses"]], mine, {"walk": np.linspace(1, -1, 7)})
    matrix = Continuous(bh.Weibull(shape=2, scale=2.5), 1.0).matrix(counts.study.first.outputs.periods)
    np.testing.assert_allclose(diagnoses, matrix @ infections, rtol=1e-6)


def test_an_uncertain_incubation_held_fixed_gets_a_note():
    model = small_model("BackCalculation", incubation=small_model("DoublyCensored").mle(), incubation_draws=2)
    drawn = pm.sample_prior_predictive(12, model=model.pymc_model, random_seed=1, compile_kwargs=INTERPRETED)
    with pytest.warns(bh.NoteWarning, match="holds it at its point estimate"):
        model.posterior(drawn["prior"].to_dataset())


@every_model
def test_parts_are_the_fits_quantities_and_curves(name):
    fit = posterior_of(name)
    with pm.Model() as mine:
        parts = fit.model.attach()
    point = {item.name: fit.idata["posterior"][item.name].values[0, 0] for item in mine.free_RVs}
    rows, curves = list(fit.summary().index), list(fit.model.study.curves)
    found = value_at([*(parts[row] for row in rows), *(parts.curve(item, at=[1, 2]) for item in curves)], mine, point)
    for value, key, at in zip(found, [*rows, *curves], [None] * len(rows) + [[1, 2]] * len(curves), strict=True):
        np.testing.assert_allclose(value, fit.draws(key, at)[0, 0], rtol=1e-6)


def test_a_value_that_do_has_set_is_read_from_the_trace():
    model = small_model("DoublyCensored")
    drawn = pm.sample_prior_predictive(
        12, pm.do(model.pymc_model, {"shape": 2.0}), random_seed=1, compile_kwargs=INTERPRETED
    )
    drawn["posterior"] = drawn["prior"]
    fit = model.posterior(drawn)
    assert (fit.draws("shape") == 2).all()
    np.testing.assert_allclose(fit.draws("median"), drawn["prior"]["median"])
    with pytest.raises(bh.DataError, match="not what this model makes of its other variables"):
        small_model("DoublyCensored", family="loglogistic").posterior(drawn)


def test_a_variable_with_the_name_of_a_row_is_kept_apart():
    model = exponential()
    with pm.Model() as mine:
        model.attach({"rate": pm.LogNormal("rate", pm.Normal("mean"))})
    drawn = pm.sample_prior_predictive(12, mine, random_seed=1, compile_kwargs=INTERPRETED)["prior"].to_dataset()
    fit = model.posterior(drawn)
    assert list(fit.summary().index) == ["rate", "median", "mean", "your mean"]
    np.testing.assert_allclose(fit.draws("mean"), 1 / drawn["rate"])
    np.testing.assert_allclose(fit.draws("your mean"), drawn["mean"])


def test_a_curve_with_no_symbolic_form_has_a_gradient():
    with pm.Model() as mine:
        first = pm.Flat("first")
        parts = small_model("StagedMarkov").attach({"rate[1->2]": first, "rate[2->3]": 0.3})
    staying = parts.curve("occupancy", at=[2.0])[0, 0]
    found = value_at([staying, pt.grad(staying, first)], mine, {"first": 0.4})
    np.testing.assert_allclose(found, [np.exp(-0.8), -2 * np.exp(-0.8)], rtol=1e-7)


def test_values_are_keyed_as_priors_are_and_come_before_them():
    table = study("StagedMarkov")[0]
    model = small_model(
        "StagedMarkov",
        table.assign(arm=np.where(table["person"] < "P25", "a", "b")),
        by="arm",
        priors={"rate[a]": bh.Prior.between(1, 2)},
    )
    cases = [
        ({"rate": 0.5}, [[0.5, 0.5], [0.5, 0.5]]),
        ({"rate": [0.1, 0.2]}, [[0.1, 0.1], [0.2, 0.2]]),
        ({"rate": [[1, 2], [3, 4]], "rate[b, 1->2]": 9}, [[1, 2], [9, 4]]),
        ({"rate[1->2]": [1, 2], "rate[2->3]": 3}, [[1, 3], [2, 3]]),
        ({"rate[a]": [1, 2], "rate[b]": 3}, [[1, 2], [3, 3]]),
    ]
    for values, expected in cases:
        with pm.Model(coords=model.coords):
            np.testing.assert_allclose(model.attach(values)["rate"].eval(**INTERPRETED), expected)
    with pm.Model() as mine:
        model.attach({"rate[2->3]": 0.3})
        small_model("DoublyCensored", priors={"median": bh.Prior.between(1, 9)}).attach({"scale": 3}, name="other")
    assert [item.name for item in mine.free_RVs] == ["rate[a, 1->2]", "rate[b, 1->2]", "other::shape"]


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda model: model.attach({"rat": 1}), "name in `values`: 'rat'"),
        (lambda model: model.attach({"rate[c]": 1}), "name in `values`"),
        (lambda model: model.attach({"rate": 1, "median": 1}), "stand in for each other"),
        (lambda model: model.attach({"rate": pm.Gamma("mine", 2, 3, shape=3)}), r"shape \(3,\).*each level of 'arm'"),
        (lambda model: model.attach({"rate": -1}), "above 0, not -1"),
        (lambda model: model.attach({"rate": bh.Prior.between(1, 2)}), "numbers or a PyMC variable"),
        (lambda model: model.attach([1]), "must map parameter names"),
        (lambda model: model.attach(effect=np.zeros(3)), "each row of `model.data`"),
        (lambda model: model.attach(effect=np.full(8, np.nan)), "a finite number"),
        (lambda model: model.attach(name="a/b"), "`name` must be a word"),
        (lambda model: (model.attach(), model.attach()), "a `name` of its own"),
        (lambda model: (pm.modelcontext(None).add_coord("arm", ["b", "a"]), model.attach()), "is ordered"),
        (lambda model: model.attach()["medain"], "median"),
        (lambda model: model.sample(pymc_model=pm.modelcontext(None)), "Call this model's `attach`"),
        (lambda model: (model.attach(name="x"), model.sample(pymc_model=pm.modelcontext(None))), "have `name` 'x'"),
        (
            lambda model: (model.attach(), pm.Poisson("k", 2), model.sample(pymc_model=pm.modelcontext(None))),
            "discrete k",
        ),
        (lambda model: model.sample(pymc_model="mine"), "must be a pm.Model"),
        (lambda model: model.posterior({}), "takes a trace"),
    ],
)
def test_mistakes_get_a_clear_error(call, message):
    with pm.Model(), pytest.raises(bh.DataError, match=message):
        call(exponential(arm=list("babababb")))


def test_a_wrong_value_leaves_the_pymc_model_as_it_was():
    with pm.Model() as mine, pytest.raises(bh.DataError, match="shape"):
        exponential().attach({"rate": [1, 2]})
    assert not mine.named_vars


def test_attach_needs_a_model_in_context():
    with pytest.raises(bh.DataError, match=r"with pm\.Model"):
        exponential().attach()
