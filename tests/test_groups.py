"""`pool` and `group_effects`, in every model that has them."""

import numpy as np
import pandas as pd
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import integrate, special, stats

import bayeshiv as bh
from bayeshiv.cli import main
from bayeshiv.core.layout import Layout
from bayeshiv.mcmc.coordinates import Coordinates
from bayeshiv.mcmc.joint import Joint
from bayeshiv.results.arviz_data import common_group, parameter_group
from tests.examples import INTERPRETED, in_sites, small_model

REGRESSIONS = ["PoissonPlane", "DoublyCensored", "StagedMarkov", "CompetingMortality"]
PRIORS = {"rate": bh.Prior("LogNormal", mu=0, sigma=1)}


def exponential(sizes, sd, seed=0, **changes):
    """Simulated exact times, with each site's events and time at risk."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    table = pd.DataFrame({"o": 0.0, "t": rng.exponential(np.exp(rng.normal(0, sd, len(sizes)))[site]), "site": site})
    model = bh.DoublyCensored(table, origin="o", event="t", family="exponential", **changes)
    return model, np.array(sizes), table.groupby("site")["t"].sum().to_numpy()


def exact_hierarchy(events, exposure, sd_scale):
    """Grids of the centre's log and the deviation, their posterior, and each site's posterior mean log rate."""
    centre, sd = np.meshgrid(np.linspace(-3, 3, 121), np.linspace(0.0125, 3.9875, 160), indexing="ij")
    nodes = np.linspace(-6, 6, 241)
    logs = centre[..., None] + sd[..., None] * nodes
    terms = [np.exp(d * logs - t * np.exp(logs) + d - nodes**2 / 2) for d, t in zip(events, exposure, strict=True)]
    mass = stats.norm.pdf(centre) * stats.halfnorm.pdf(sd, scale=sd_scale) * np.prod([x.sum(-1) for x in terms], 0)
    mass /= mass.sum()
    return centre, sd, mass, [np.sum(mass * (x * logs).sum(-1) / np.maximum(x.sum(-1), 1e-300)) for x in terms]


def test_the_pooled_posterior_is_the_one_by_quadrature(tmp_path):
    model, events, exposure = exponential([1, 3, 5, 12, 40], 0.8, by="site", pool=True, priors=PRIORS)
    fit, (centre, sd, mass, means) = model.sample(seed=1, progress=False), exact_hierarchy(events, exposure, 0.5)
    assert float(np.log(fit.draws("population[rate]")).mean()) == pytest.approx(np.sum(mass * centre), abs=0.03)
    assert float(fit.draws("between_sd[rate]").mean()) == pytest.approx(np.sum(mass * sd), abs=0.025)
    np.testing.assert_allclose(np.log(fit.draws("rate")).mean(["chain", "draw"]), means, atol=0.04)
    assert not fit.idata["sample_stats"]["diverging"].any()

    loaded = bh.load(fit.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert {"population[rate]", "between_sd[rate]"} <= set(loaded.idata["posterior"].data_vars)
    with pytest.warns(bh.NoteWarning, match="`pool` acts on the posterior only"):
        mle = model.mle()
    np.testing.assert_allclose(mle.summary().filter(regex="^rate", axis=0)["estimate"], events / exposure, rtol=1e-4)
    assert bh.compare(fit, mle).loc["rate[2]", "verdict"] == "pooled"
    ax = fit.plot("forest", quantity="rate", apart=mle)
    ax.figure.canvas.draw()
    assert ax.get_position().width > 0.8
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["Posterior, pooled", "MLE, apart"]


def test_the_posterior_of_group_effects_is_the_one_by_quadrature(tmp_path):
    model, events, exposure = exponential([1, 3, 5, 12, 40], 0.8, group_effects="site", priors=PRIORS)
    fit, (centre, sd, mass, means) = model.sample(2000, seed=1, progress=False), exact_hierarchy(events, exposure, 1)
    assert float(np.log(fit.draws("rate")).mean()) == pytest.approx(np.sum(mass * centre), abs=0.04)
    assert float(fit.draws("group_sd[site]").mean()) == pytest.approx(np.sum(mass * sd), abs=0.04)
    own = (np.log(fit.draws("rate")) + fit.draws("group_effect")).mean(["chain", "draw"])
    np.testing.assert_allclose(own, means, atol=0.04)
    pd.testing.assert_frame_equal(bh.load(fit.save(tmp_path / "fit.nc")).table("groups"), fit.table("groups"))


@pytest.mark.parametrize("name", [*REGRESSIONS, "BackCalculation", "shared assumption"])
def test_the_joint_sampler_explores_the_pymc_model(name):
    shared = {"incubation": {"mean_stay": [bh.Prior.between(2, 4)]}}
    name, changes = ("BackCalculation", shared) if name == "shared assumption" else (name, {"pool": True})
    model = small_model(name, in_sites(name, 2), by="site", **changes)
    joint, layout = Joint.of(model.study.hierarchy, model.study.strata, model.study.plans), Layout(model.study)
    coordinates, built = Coordinates(joint, joint.plan), remove_value_transforms(model.pymc_model)
    density, gaps = built.compile_logp(**INTERPRETED), []

    def point_at(moved):
        values, log_prior, _ = coordinates.read(moved[None, None], np.zeros((1, 1)))
        common, levels, excess = joint.read(values)
        found = parameter_group(layout, levels) | common_group(layout, common, False)
        point = {item.name: found[item.name].to_numpy()[0, 0] for item in built.value_vars}
        logliks = [item.loglik(item.working_values(own)) for item, own in zip(strata, levels, strict=True)]
        return point, (sum(term.sum() for term in log_prior.values()) + excess + sum(logliks)).item()

    strata = model.study.strata.values()
    for moved in np.random.default_rng(0).normal(0, 0.3, (3, coordinates.size)):
        point, ours = point_at(moved)
        ends = [point_at(moved + step)[0] for step in 1e-6 * np.eye(len(moved))]
        slopes = [np.concatenate([np.ravel(end[key] - point[key]) for key in point]) for end in ends]
        gaps.append(density(point) + np.linalg.slogdet(slopes)[1] - ours)
    assert np.ptp(gaps) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", [*REGRESSIONS, "BackCalculation"])
def test_every_model_pools(name, tmp_path):
    fit = small_model(name, in_sites(name), by="site", pool=True).sample(seed=1, progress=False)
    assert not [note for note in fit.notes if note.kind == "not_converged"]
    pd.testing.assert_frame_equal(bh.load(fit.save(tmp_path / "fit.nc")).summary(), fit.summary())


@pytest.mark.slow
def test_pooling_beats_separate_fits_of_25_small_groups():
    errors = {True: [], False: []}
    for seed in range(3):
        rng, site = np.random.default_rng(seed), np.repeat(np.arange(25), 5)
        medians = 5 * np.exp(rng.normal(0, 0.3, 25))
        event = rng.uniform(0, 1, 125) + medians[site] * rng.weibull(2, 125) / np.log(2) ** 0.5
        table = pd.DataFrame({"a": 0.0, "b": 1.0, "c": np.floor(event), "d": np.floor(event) + 1, "site": site})
        for pool, own in errors.items():
            model = bh.DoublyCensored(table, ("a", "b"), ("c", "d"), "weibull", by="site", pool=pool)
            fit = model.sample(seed=seed, progress=False)
            own.extend(np.log(fit.draws("median").median(["chain", "draw"]).to_numpy() / medians))
            assert not (pool and fit.idata["sample_stats"]["diverging"].any())
    pooled, apart = (np.mean(np.square(own)) for own in errors.values())
    print(f"RMSE of the log medians: {pooled**0.5:.3f} pooled, {apart**0.5:.3f} apart")
    assert pooled < 0.75 * apart


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pool": True}, "Give `by` too"),
        ({"pool": True, "by": "o"}, "nothing to `pool`|used as|both"),
        ({"pool": True, "by": "site", "priors": {"median[0]": bh.Prior.between(1, 2)}}, "one prior for median"),
        ({"pool": True, "by": "site", "priors": {"between_sd[shape]": bh.Prior.between(1, 2)}}, "between_sd.median"),
        ({"group_effects": "site", "by": "site"}, "both name column"),
        ({"group_effects": "clinic"}, "clinic"),
    ],
)
def test_what_cannot_be_pooled_is_refused(changes, message):
    with pytest.raises(bh.DataError, match=message):
        exponential([3, 4], 0.5, **changes)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_the_marginal_likelihood_is_the_integral_over_each_groups_effect(name):
    table = in_sites(name)
    model, plain = small_model(name, table, group_effects="site"), small_model(name, table)
    values = plain.mle().summary()["estimate"].to_dict()
    likelihood, (working,) = model.study.first, plain.study.read_values(values).values()
    effects = np.linspace(-3, 3, 1201)
    terms = likelihood.by_group(working, effects[:, None] + np.zeros(3)) + stats.norm.logpdf(effects, 0, 0.5)[:, None]
    expected = np.log(integrate.trapezoid(np.exp(terms - terms.max(0)), effects, axis=0)) + terms.max(0)
    assert model.loglik(values | {"group_sd": 0.5}) == pytest.approx(expected.sum(), abs=1e-3)
    assert model.loglik(values | {"group_sd": 0}) == pytest.approx(plain.loglik(values))
    assert model.mle().loglik >= model.loglik(values | {"group_sd": 0}) - 1e-3
    assert len(model.simulate(values | {"group_sd": 0.5}, seed=1)["site"].unique()) == 3


@pytest.mark.slow
@pytest.mark.parametrize("name", REGRESSIONS)
def test_every_regression_samples_group_effects(name, tmp_path):
    model = small_model(name, in_sites(name, 8), group_effects="site")
    fit = model.sample(seed=1, progress=False)
    assert not [note for note in fit.notes if note.kind == "not_converged"]
    assert len(fit.table("groups")) == 8 and "group_effect" in model.pymc_model.named_vars
    assert "Group effects" in bh.report(fit, model.mle(), path=tmp_path / "report.html").read_text()


def test_a_groups_effect_given_the_mle_is_its_conditional_mean():
    model, events, exposure = exponential([1, 4, 9, 20, 6, 7], 1.0, group_effects="site")
    fit, effects = model.mle(), np.linspace(-8, 8, 4001)[:, None]
    rate, sd = fit.summary().loc[["rate", "group_sd[site]"], "estimate"]
    logs = events * effects - exposure * rate * np.exp(effects) - effects**2 / (2 * sd**2)
    np.testing.assert_allclose(
        fit.table("groups")["estimate"], np.sum(special.softmax(logs, 0) * effects, 0), atol=1e-3
    )


def test_groups_that_do_not_differ_put_the_deviation_on_its_boundary():
    table = pd.DataFrame({"o": 0.0, "t": [0.5, 1.0, 2.0] * 4, "site": np.repeat(range(4), 3)})
    model = bh.DoublyCensored(table, origin="o", event="t", family="exponential", group_effects="site", priors=PRIORS)
    compared = bh.compare(model.sample(seed=1, progress=False), model.mle()).loc["group_sd[site]"]
    assert compared["verdict"] == "boundary" and compared["mle"] == 0 and 0 < compared["mle_upper"] < np.inf


@pytest.mark.parametrize(
    ("family", "loglik", "sd", "row", "effect"),
    [
        ("exponential", -333.8262, 0.57492, "hazard_ratio", 0.25742),
        ("weibull", -333.1428, 0.65323, "time_ratio", 4.0002),
    ],
)
def test_the_kidney_values(public, family, loglik, sd, row, effect):
    table = public("kidney")
    table = table.assign(start=0.0, end=table["days"].where(table["infected"] == 1))
    fit = bh.DoublyCensored(
        table, "start", ("days", "end"), family, covariates=["female"], group_effects="patient"
    ).mle()
    assert fit.loglik == pytest.approx(loglik, abs=2e-4)
    found = fit.summary().loc[["group_sd[patient]", f"{row}[female]"], "estimate"]
    np.testing.assert_allclose(found, [sd, effect], rtol=2e-4)


@pytest.mark.parametrize(
    ("arguments", "heading"),
    [('by = "site"\npool = true', "Pooled groups"), ('group_effects = "site"', "Group effects")],
)
def test_a_spec_sets_them_and_the_report_plots_the_groups(arguments, heading, tmp_path):
    exponential([1, 3, 5, 12, 40], 0.8, by="site")[0].data.to_csv(tmp_path / "times.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        'model = "DoublyCensored"\ndata = "times.csv"\n[arguments]\norigin = "o"\nevent = "t"\nfamily = "exponential"\n'
        f'{arguments}\n[priors]\nrate = {{ distribution = "LogNormal", mu = 0, sigma = 1 }}\n[sample]\nseed = 1\n'
    )
    assert main(["run", str(tmp_path / "spec.toml"), "--out", str(tmp_path / "out")]) == 0
    assert heading in (tmp_path / "out/report.html").read_text()
