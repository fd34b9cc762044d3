"""Every model's PyMC model and ArviZ data, used as a PyMC user would."""

from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bayeshiv as bh
from tests.examples import INTERPRETED, MODELS, posterior_of, small_model, study

every_model = pytest.mark.parametrize("name", MODELS)
QUIET = {"progressbar": False, "compile_kwargs": INTERPRETED}


def few(idata):
    return idata.isel(chain=[0], draw=[0, 1, 2], missing_dims="ignore")


@cache
def predictive(name):
    posterior = posterior_of(name)
    return posterior.model.posterior(posterior.idata.isel(draw=slice(50), missing_dims="ignore")).predictive(seed=1)


@every_model
def test_the_model_prints_and_draws_its_graph(name):
    built, columns = small_model(name).pymc_model, list(small_model(name).data)
    text = built.str_repr()
    assert [item.name for item in built.data_vars] == columns and [item.name for item in built.observed_RVs] == [
        "observed"
    ]
    stock = {"BackCalculation": "Poisson", "Nowcast": "NegativeBinomial"}
    assert f"observed ~ {stock.get(name, name)}(" in text and "Unknown" not in text
    headlines = {item.name for item in small_model(name).study.first.quantities() if item.headline}
    assert headlines <= {item.name for item in built.deterministics} | {item.name for item in built.free_RVs}
    source = pm.model_to_graphviz(built).source
    assert "Potential" not in source and (name in stock or name in source)
    assert all(f"{column} -> observed" in source for column in columns)
    with pm.Model() as empty:
        small_model(name).attach()
    assert empty.str_repr() == text


def test_a_priors_numbers_are_visible():
    model = small_model("DoublyCensored", priors={"median": bh.Prior("LogNormal", mu=1.25, sigma=0.5)})
    assert "median ~ LogNormal(1.25, 0.5)" in model.pymc_model.str_repr()


@every_model
def test_both_predictives_draw_new_data_of_the_observed_shape(name):
    posterior = posterior_of(name)
    built = posterior.model.pymc_model
    assert {item.name for item in built.free_RVs} <= set(posterior.idata["posterior"].data_vars)
    prior = pm.sample_prior_predictive(3, model=built, random_seed=1, compile_kwargs=INTERPRETED)
    after = pm.sample_posterior_predictive(few(posterior.idata), model=built, random_seed=1, **QUIET)
    for drawn in (prior["prior_predictive"]["observed"], after["posterior_predictive"]["observed"]):
        assert drawn.dims[2:] == posterior.idata["observed_data"]["observed"].dims
        assert drawn.shape[2:] == posterior.idata["observed_data"]["observed"].shape
        assert not np.array_equal(drawn[0, 0], drawn[0, 1])


@every_model
def test_pymc_finds_the_same_log_likelihood_and_quantities(name):
    idata, built = few(posterior_of(name).idata), posterior_of(name).model.pymc_model
    theirs = pm.compute_log_likelihood(idata, model=built, extend_inferencedata=False, **QUIET)
    np.testing.assert_allclose(theirs["observed"], idata["log_likelihood"]["observed"], rtol=1e-6, atol=1e-6)
    assert theirs["observed"].dims == idata["log_likelihood"]["observed"].dims
    free = idata["posterior"].to_dataset()[[item.name for item in built.free_RVs]]
    for key, variable in pm.compute_deterministics(free, model=built, **QUIET).items():
        if key in idata["posterior"]:
            assert variable.dims == idata["posterior"][key].dims
            np.testing.assert_allclose(variable, idata["posterior"][key], rtol=1e-6)


@every_model
def test_sample_runs_on_the_density_of_the_pymc_model(name):
    """The two differ by a constant, such as the volume of the sampler's steps."""
    idata, built = posterior_of(name).idata, posterior_of(name).model.pymc_model
    density, gaps = built.compile_logp(**INTERPRETED), []
    for draw in range(4):
        point, own = {}, idata["posterior"].isel(chain=0, draw=draw)
        for item in built.free_RVs:
            transform, value = built.rvs_to_transforms[item], own[item.name].to_numpy()
            moved = value if transform is None else transform.forward(value, *item.owner.inputs).eval(**INTERPRETED)
            point[built.rvs_to_values[item].name] = moved
        ours = sum(
            idata[group].isel(chain=0, draw=draw).to_dataset().sum().to_dataarray().sum()
            for group in ("log_prior", "log_likelihood")
        )
        latent = built.compile_logp([built["walk"]], **INTERPRETED)(point) if "walk" in point else 0.0
        gaps.append(float(density(point) - latent - ours))
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize("size", ["median", "scale"])
def test_do_sets_a_parameter_or_what_follows_from_it(size):
    table = pd.DataFrame({"o": 0.0, "t": np.linspace(0.1, 5, 400)})
    built = bh.DoublyCensored(table, origin="o", event="t", family="weibull").pymc_model
    drawn = pm.draw(pm.do(built, {"shape": 2.0, size: 3.0})["observed"], random_seed=1, **INTERPRETED)
    scale = 3.0 if size == "scale" else 3.0 / np.log(2) ** 0.5
    assert stats.kstest(drawn, stats.weibull_min(2, scale=scale).cdf).pvalue > 0.01


def test_a_staged_draw_ends_in_death_as_often_as_the_simulator_does():
    model = small_model("StagedMarkov", exact_entry=[3])
    built = pm.do(model.pymc_model, {"rate": np.array([0.4, 0.3])})
    drawn = (pm.draw(built["observed"], 200, random_seed=1, **INTERPRETED) == 2).sum(axis=-1)
    truth = {"rate[1->2]": 0.4, "rate[2->3]": 0.3}
    simulated = [(model.simulate(truth, seed=seed)["stage"] == 3).sum() for seed in range(200)]
    assert abs(drawn.mean() - np.mean(simulated)) < 4 * np.std(simulated) / 10


@every_model
def test_changed_data_are_refused_and_not_ignored(name):
    model = small_model(name)
    built, column = model.pymc_model, next(iter(model.data))
    point = {
        item.name: np.zeros(built[item.name.removesuffix("_log__")].shape.eval(**INTERPRETED))
        for item in built.value_vars
    }
    pm.set_data({column: built[column].get_value() + 1}, model=built)
    with pytest.raises(bh.DataError, match="cannot be changed"):
        pm.draw(built["observed"], **INTERPRETED)
    with pytest.raises(bh.DataError, match="cannot be changed"):
        built.compile_logp(**INTERPRETED)(point)


def test_a_prior_with_no_distribution_function_is_cut_to_its_range():
    built = small_model("PoissonPlane", priors={"shape": bh.Prior("SkewNormal", mu=0.5, sigma=1, alpha=1)}).pymc_model
    exact = stats.skewnorm(1, 0.5, 1)
    assert pm.logp(built["shape"], 1.5).eval(**INTERPRETED) == pytest.approx(exact.logpdf(1.5) - exact.logsf(0))
    assert pm.draw(built["shape"], 50, random_seed=1, **INTERPRETED).min() > 0


@every_model
def test_arviz_checks_the_fit(name):
    idata = predictive(name)
    assert idata["posterior_predictive"]["observed"].shape[2:] == idata["observed_data"]["observed"].shape
    assert "posterior_predictive" not in posterior_of(name).idata.children
    assert az.plot_ppc_dist(idata).viz["figure"].item().axes
    assert az.plot_loo_pit(idata).viz["figure"].item().axes


@pytest.mark.parametrize("name", ["DoublyCensored", "PoissonPlane", "StagedMarkov"])
def test_the_pit_is_uniform_at_the_true_values(name):
    """Times are in tenths, which floats do not hold exactly, so a draw must tie with an equal observed value."""
    table = study(name)[0]
    values = {"rate": [4.0, 3.0]} if name == "StagedMarkov" else {"shape": 2.0, "scale": 0.3}
    values |= {"growth_rate": 1.0, "expected_cases": 1000} if name == "PoissonPlane" else {}
    changes = {"observed_until": 1.1, "step": 0.1} if name == "PoissonPlane" else {}
    times = table.select_dtypes(float).columns
    large = pd.concat([table.assign(person=table.get("person", "") + str(copy)) for copy in range(20)])
    design = small_model(name, large.assign(**{column: large[column] / 10 for column in times}), **changes)
    model = small_model(name, design.simulate(values, seed=1), **changes)
    trace = az.from_dict(
        {"posterior": {key: np.full((1, 60, *np.shape(value)), value) for key, value in values.items()}}
    )
    idata, rng = model.posterior(trace).predictive(seed=2), np.random.default_rng(3)
    drawn, seen = idata["posterior_predictive"]["observed"].values[0], idata["observed_data"]["observed"].values
    pit = ((drawn < seen).sum(axis=0) + rng.random(len(seen)) * (1 + (drawn == seen).sum(axis=0))) / 61
    assert stats.kstest(pit, "uniform").pvalue > 0.01


@every_model
def test_arviz_compares_subject_with_subject(name):
    table, plain = study(name)[0], posterior_of(name)
    shuffled = small_model(name, table.sample(frac=1, random_state=1)).posterior(plain.idata["posterior"].to_dataset())
    ours, theirs = (fit.idata["log_likelihood"]["observed"] for fit in (plain, shuffled))
    assert np.array_equal(ours["subject"], theirs["subject"]) == (name == "Nowcast")  # its terms are cells, not rows
    np.testing.assert_allclose(ours, theirs.sel(subject=ours["subject"]), rtol=1e-8)
    fits = {"all": plain, "half": plain.model.posterior(plain.idata.isel(draw=slice(250), missing_dims="ignore"))}
    found = az.compare({key: fit.idata for key, fit in fits.items()}, round_to="none")
    for key, fit in fits.items():
        assert found.at[key, "elpd"] == pytest.approx(az.loo(fit.idata).elpd)
        # How much of the tail is smoothed depends on the chains' efficiency, which we take from the log-likelihood.
        total = fit.idata["log_likelihood"]["observed"].sum("subject")
        theirs = az.loo(fit.idata, reff=min(float(az.ess(total.to_numpy())) / total.size, 1.0))
        assert bh.rank_models(fits).at[key, "elpd"] == pytest.approx(theirs.elpd, abs=0.01)


@pytest.fixture(scope="module")
def two_groups():
    """Exact exponential times, in rows that are not sorted, with an index and weights."""
    table = pd.DataFrame(
        {"o": 0.0, "t": [2.5, 0.4, 1.1, 0.2, 1.1, 3.3], "group": list("babbaa"), "n": [1, 1, 2, 1, 0, 1]},
        index=list("uvwxyz"),
    )
    priors = {"rate": bh.Prior("Gamma", alpha=2, beta=3), "rate[b]": bh.Prior("LogNormal", mu=0, sigma=1)}
    model = bh.DoublyCensored(table, origin="o", event="t", family="exponential", by="group", weight="n", priors=priors)
    return model.sample(200, 2, seed=1, progress=False)


def test_subjects_are_in_the_order_of_the_data_under_its_ids(two_groups, tmp_path):
    for fit in (two_groups, bh.load(two_groups.save(tmp_path / "fit.nc"))):
        terms = fit.predictive(seed=1)["log_likelihood"]["observed"]
        assert terms["subject"].values.tolist() == ["u", "v", "w.1", "w.2", "x", "z"]
        assert fit.predictive(seed=1)["posterior_predictive"]["subject"].equals(terms["subject"])
        rates = fit.draws("rate").sel(stratum=list("babbba")).to_numpy()
        np.testing.assert_allclose(terms, stats.expon.logpdf([2.5, 0.4, 1.1, 1.1, 0.2, 3.3], scale=1 / rates))


def test_priors_of_several_forms_are_in_the_trace(two_groups):
    built, idata = two_groups.model.pymc_model, two_groups.idata
    assert [item.name for item in built.free_RVs] == ["rate[a]", "rate[b]"]
    np.testing.assert_array_equal(idata["posterior"]["rate[b]"], idata["posterior"]["rate"].sel(stratum="b"))


def test_released_names_stay_reachable(two_groups):
    built, idata = two_groups.model.pymc_model, two_groups.idata
    assert idata["observed_data"]["observed[a]"].values.tolist() == [[0.4, 0.4], [3.3, 3.3]]
    assert "observed[a]" in pm.sample_posterior_predictive(few(idata), model=built, **QUIET)["posterior_predictive"]
    names = ["observed", "observed[a]", "observed_windows"]
    drawn = pm.sample_posterior_predictive(few(idata), model=built, var_names=names, **QUIET)["posterior_predictive"]
    np.testing.assert_array_equal(drawn["observed[a]"], drawn["observed_windows"][:, :, [1, 5]])
    np.testing.assert_allclose(drawn["observed_windows"][..., 1], drawn["observed"], atol=1e-10)
    assert not any(item.name.startswith("observed") for item in built.unobserved_value_vars)


def test_arviz_takes_a_by_that_has_one_of_its_own_names(two_groups):
    assert az.plot_prior_posterior(two_groups.idata, var_names=["rate"]).viz["figure"].item().axes


def test_a_level_with_infinite_draws_leaves_the_others_in_idata():
    table, arguments = study("DoublyCensored")
    table = pd.concat([table.assign(arm="a"), table.assign(arm="b", well=table["well"].clip(3), ill=np.nan)[:8]])
    model = bh.DoublyCensored(table, **arguments | {"family": "gompertz", "by": "arm"})
    shape = np.stack([np.linspace(0.3, 0.4, 20), np.linspace(-1, 0.4, 20)], axis=-1)
    trace = az.from_dict({"posterior": {"shape": shape[None], "rate": np.full((1, 20, 2), 0.1)}})
    fit = model.posterior(trace)
    assert np.isinf(fit.draws("median").sel(arm="b")).any() and "median[b]" not in fit.idata["posterior"]
    np.testing.assert_array_equal(fit.idata["posterior"]["median[a]"], fit.draws("median[a]"))


@every_model
def test_draws_agree_with_the_summary_and_the_curves(name):
    fit = posterior_of(name)
    for key, row in fit.rows().items():
        own = fit.draws(row.quantity.name)
        own = own if row.label is None else own.sel({own.dims[-1]: row.label})
        assert own.dims == ("chain", "draw") and np.array_equal(own, fit.draws(key))
        assert np.median(own) == pytest.approx(fit.summary().loc[key, "estimate"])
    curve = fit.model.study.curves[0]
    drawn = fit.draws(curve, at=[1, 2])
    assert drawn.dims[:2] == ("chain", "draw") and drawn.dims[-1] == "at" and drawn["at"].values.tolist() == [1, 2]
    np.testing.assert_allclose(drawn.median(("chain", "draw")).values.ravel(), fit.curve(curve, at=[1, 2])["estimate"])
    assert fit.draws(curve).sizes["at"] == fit.curve(curve)["at"].nunique()
    with pytest.raises(bh.DataError, match="quantity or curve"):
        fit.draws("medain")
