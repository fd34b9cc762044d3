import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeshiv as bh
from bayeshiv.cli.spec import read_spec
from bayeshiv.components.walk import STEPS, turned_steps
from bayeshiv.mcmc.nuts import Settings
from bayeshiv.models.backcalculation.numerics.kernel import walk_loglik
from bayeshiv.models.backcalculation.numerics.laplace import CEILING
from bayeshiv.models.backcalculation.numerics.tilt import tilt, tilt_slopes
from bayeshiv.models.backcalculation.tilting import KERNEL_ARRAYS
from bayeshiv.numerics import NUMPY

pytestmark = pytest.mark.filterwarnings("ignore::bayeshiv.NoteWarning")
SPEC = Path(__file__).resolve().parents[2] / "models" / "dutch_aids.toml"


def trouble(fit):
    return [note.message for note in fit.notes if note.kind == "not_converged"]


@pytest.fixture(scope="module")
def dutch_posterior():
    return read_spec(SPEC).model().sample(seed=1, progress=False)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_samplers_coordinates_leave_the_prior_a_plain_random_walk(build, epidemic, order):
    """The map from latent values is linear, so the covariance of the log rate can be found exactly."""

    def covariance(counts):
        item, scale = build(counts, order=order, forecast_until=27).study.first, {"walk_scale": np.array([0.3])}
        latent = np.diag(STEPS.spread(NUMPY, scale, item.arrays)) / 100
        values = item.natural(NUMPY, scale | {"walk": latent, "expected_cases": np.ones(1)}, item.arrays)
        return (
            np.cov(np.vstack([sign * 100 * np.diff(np.log(values["infections"])) for sign in (1, -1)]).T, ddof=0) * 26
        )

    strong = covariance(epidemic(5000, seed=1)[0])
    np.testing.assert_allclose(strong, covariance([0] * 24), atol=1e-8)
    steps = np.diff(np.diff(strong, order - 1, axis=0), order - 1, axis=1)
    np.testing.assert_allclose(steps, 0.09 * np.eye(27 - order), atol=1e-8)


@pytest.mark.parametrize(("order", "size"), [(1, 0.0), (2, 7.0), (3, 0.0)])
def test_the_kernel_matches_scipy_and_its_own_differences(build, order, size):
    item = build([0, 1, 4, None, 15, 12, 8], order=order, infections_from=-2, forecast_until=9).study.first
    names = ("from_latent", "to_periods", "log_exposure", "log_seen", "design", "counted", "counts")
    fixed = [*(np.ascontiguousarray(item.arrays[name]) for name in names), np.array([order, CEILING])]
    point = np.append(np.random.default_rng(1).normal(0, 0.2, 10), [35, size])

    def plain(x):
        infections = np.exp(item.walk.shape(NUMPY, x[:10], item.arrays))
        means = x[10] * (item.design @ infections) / np.sum(item.design @ infections)
        if not size:
            return stats.poisson.logpmf(item.counts, means).sum()
        # Less the part that the kernel leaves to the graph.
        mixing = np.sum([np.log1p(np.arange(count) / x[11]).sum() for count in item.counts])
        return stats.nbinom.logpmf(item.counts, x[11], x[11] / (x[11] + means)).sum() - mixing

    value, *slopes = walk_loglik(point[:10], point[10:11], point[11:], *fixed)
    assert value[0] + item.arrays["constants"].sum() == pytest.approx(plain(point))
    differences = [(plain(point + step) - plain(point - step)) / 2e-6 for step in 1e-6 * np.eye(12)]
    np.testing.assert_allclose(np.concatenate(slopes), differences, rtol=1e-5, atol=1e-6)


def test_each_dutch_group_converges(dutch_posterior):
    assert not trouble(dutch_posterior)
    assert dutch_posterior.summary()["r_hat"].max() <= 1.01
    assert not dutch_posterior.idata["sample_stats"]["diverging"].any()


def test_the_total_is_summed_draw_by_draw(dutch_posterior):
    draws = dutch_posterior.idata["posterior"]["infections"].sum("risk_group").to_numpy()
    total = dutch_posterior.curve("infections").query("risk_group == 'total'")
    np.testing.assert_allclose(total["upper"], np.quantile(draws, 0.975, axis=(0, 1)))
    assert total["at"].iloc[-1] == 2010
    expected = np.median(draws[..., :24].sum(axis=-1))
    assert dutch_posterior.summary().at["cumulative_infections[total]", "estimate"] == pytest.approx(expected)


def test_prediction_limits_hold_most_counts(dutch_posterior):
    table = dutch_posterior.table("diagnoses").dropna()
    means = dutch_posterior.curve("diagnoses").loc[table.index]
    inside = [table["count"].between(item["lower"], item["upper"]).mean() for item in (table, means)]
    assert inside[0] > 0.85 > inside[1]


def test_posterior_survives_saving_and_pickling(dutch_posterior, tmp_path):
    for again in (bh.load(dutch_posterior.save(tmp_path / "fit.nc")), pickle.loads(pickle.dumps(dutch_posterior))):
        pd.testing.assert_frame_equal(again.summary(), dutch_posterior.summary())
        pd.testing.assert_frame_equal(again.curve("deaths"), dutch_posterior.curve("deaths"))


def test_comparison_and_report(dutch_posterior, tmp_path):
    model = dutch_posterior.model
    mle = model.mle()
    table = bh.compare(dutch_posterior, mle)
    assert table.index.tolist() == mle.summary().index.tolist()
    assert table.at["expected_cases[total]", "verdict"] == "agree"
    bh.report(dutch_posterior, mle, model.npmle(smoothing=2, seed=1), path=tmp_path / "report.html")
    assert "The treatment era" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_every_other_treatment_era_in_the_spec_changes_the_incubation():
    spec = read_spec(SPEC)
    main = spec.model()
    for entry in (entry for entry in spec.content["alternative"] if "treatment" in entry["arguments"]):
        assert np.abs(spec.alternative(entry, main).study.first.matrix - main.study.first.matrix).max() > 0.003


@pytest.mark.parametrize("size", [5, 20_000])
def test_bands_cover_a_simulated_epidemic(build, epidemic, size):
    counts, truth = epidemic(size, seed=1)
    fit = build(counts, forecast_until=31).sample(seed=1, progress=False)
    curve = fit.curve("infections")[:24]
    assert not trouble(fit)
    assert np.mean((curve["lower"] <= truth) & (truth <= curve["upper"])) >= 0.9
    row = fit.summary().loc["cumulative_infections"]
    assert row["lower"] < truth.sum() < row["upper"]


def test_posterior_matches_importance_sampling_from_the_prior(build):
    """Few counts, so that the plain prior, written out afresh, is a good proposal."""
    counts, rng = np.array([0, 2, 1, 5, 9, 3]), np.random.default_rng(1)
    priors = {"expected_cases": bh.Prior("LogNormal", mu=3, sigma=0.5)}
    model = build(counts, incubation=[0.3, 0.4, 0.2], counts="negative_binomial", priors=priors)
    scale, extra = np.abs(rng.normal(0, [[[1]], [[0.5]]], (2, 400_000, 1)))
    infections = np.exp(np.cumsum(scale * rng.normal(size=(400_000, 6)), axis=1))
    means = infections @ model.study.first.matrix.T
    level = rng.lognormal(3, 0.5, (400_000, 1)) / means.sum(axis=1, keepdims=True)
    weights = stats.nbinom.pmf(counts, extra**-2, 1 / (1 + extra**2 * level * means)).prod(axis=1)
    summary = model.sample(seed=1, progress=False).summary(prob=0.5)
    for name, draws in [
        ("walk_scale", scale),
        ("overdispersion", extra),
        ("cumulative_infections", level * infections),
    ]:
        below = [weights @ (draws.sum(axis=1) < summary.at[name, end]) / weights.sum() for end in ("lower", "upper")]
        np.testing.assert_allclose(below, [0.25, 0.75], atol=0.03)


def test_an_uncertain_incubation_widens_the_bands_and_groups_share_it(build, epidemic, cohort_fit, tmp_path):
    starts = np.tile(np.arange(24), 2)
    table = pd.DataFrame({"start": starts, "end": starts + 1, "group": np.repeat(["a", "b"], 24)})
    table["diagnoses"] = np.concatenate([epidemic(500, seed)[0] for seed in (1, 2)])
    model = build(table, by="group", incubation=cohort_fit, incubation_draws=8, unit="years", forecast_until=31)
    pooled = model.sample(draws=500, seed=1, progress=False)
    known = model._changed(incubation=model.study.first.matrix).sample(draws=250, seed=1, progress=False)
    widths = [fit.curve("cumulative_infections", at=8).eval("upper - lower") for fit in (pooled, known)]
    assert np.all(widths[0] > 1.5 * widths[1])
    early = pooled.idata["posterior"]["infections"].to_numpy()[..., :9].sum(axis=-1).reshape(-1, 2)
    assert np.corrcoef(early.T)[0, 1] > 0.5
    assert pooled.summary()["r_hat"].max() <= 1.01
    pd.testing.assert_frame_equal(bh.load(pooled.save(tmp_path / "fit.nc")).summary(), pooled.summary())
    settings = Settings(**pooled._results["settings"], progress=False)
    pd.testing.assert_frame_equal(model._run(settings, {"a": pooled.runs["a"]}).summary(), pooled.summary())
    with pytest.raises(bh.DataError, match="own copy"):
        model._changed(feedback=True)


def test_pooled_runs_that_are_too_short_are_noted_whatever_the_executor(build, epidemic, cohort_fit):
    model = build(epidemic(500, 1)[0], incubation=cohort_fit, incubation_draws=3, unit="years", forecast_until=31)
    fits = [model.sample(20, seed=1, tune=100, progress=False, executor=item) for item in (None, ThreadPoolExecutor(2))]
    assert trouble(fits[0])
    pd.testing.assert_frame_equal(fits[0].summary(), fits[1].summary())


def test_feedback_components_reproduce_the_incubations_draws(build, men, cohort_fit):
    item = build(men, incubation=cohort_fit, feedback=True).study.first
    course, rng = item.outputs.course, np.random.default_rng(1)
    level = {"walk_scale": np.ones(1), "walk": np.zeros((4000, 15)), "expected_cases": np.ones(1)}
    values = item.natural(NUMPY, level | {"incubation": rng.normal(size=(4000, 6))}, item.arrays)
    found = values["diagnoses"] / values["infections"][:, -1:]
    expected = np.array([matrix @ np.exp(item.log_exposure) for matrix in course.matrices(course.candidates(400))])
    quartiles = [
        np.quantile(draws[:, 4:], [0.25, 0.75], axis=0) for draws in (found, expected / np.exp(item.log_exposure[-1]))
    ]
    np.testing.assert_allclose(*quartiles, rtol=0.08)


def test_feedback_widens_the_bands(build, epidemic, cohort_fit):
    model = build(epidemic(500, 1)[0], incubation=cohort_fit, feedback=True, unit="years")
    known = model._changed(
        incubation=model._changed(forecast_until=31).study.first.matrix, feedback=False, forecast_until=31
    )
    fits = [item.sample(draws=200, chains=2, tune=400, seed=1, progress=False) for item in (model, known)]
    wide, narrow = (fit.curve("cumulative_infections", at=8).eval("upper - lower").item() for fit in fits)
    assert wide > 1.5 * narrow


def test_the_pymc_model_draws_counts(build):
    import pymc as pm

    model = build([3, None, 9, 4], incubation=[0.5, 0.3], priors={"expected_cases": bh.Prior.between(990, 1010)})
    counts = pm.draw(model.pymc_model["observed"], 20, random_seed=1, mode="FAST_COMPILE")
    assert counts.shape == (20, 3) and np.all(np.abs(counts.sum(axis=1) - 1000) < 150)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("counts", ["poisson", "negative_binomial"])
def test_every_order_and_kind_of_count_converges_on_the_dutch_data(order, counts):
    assert not trouble(read_spec(SPEC).model({"order": order, "counts": counts}).sample(seed=1, progress=False))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_samplers_coordinates_have_the_volume_and_slopes_that_differences_give(build, men, order):
    item, rng = build(men, order=order, forecast_until=1999).study.first, np.random.default_rng(order)
    fixed, size = [np.ascontiguousarray(item.arrays[name]) for name in KERNEL_ARRAYS], item.walk.size - 1
    start, scale = item.sampled_start()["walk"], item.start()["walk_scale"]
    for _ in range(5):
        unit = turned_steps(NUMPY, {"walk": 1.0, "walk_scale": scale * rng.lognormal(0, 0.5)}, item.arrays)
        point = np.r_[start + 2 * rng.normal(size=size), np.log(unit), np.log(scale)]

        def parts(point):
            return point[:size], np.exp(point[size:-1]), np.exp(point[-1:])

        found = tilt(*parts(point), *fixed)
        ends = [[tilt(*parts(point + sign * step), *fixed) for step in 1e-4 * np.eye(len(point))] for sign in (1, -1)]
        slopes = np.subtract(*ends)[:, : size + 1] / 2e-4
        assert np.abs(found[:size] - point[:size]).max() > 0.01
        assert found[size] == pytest.approx(np.linalg.slogdet(slopes[:size, :size])[1], abs=1e-4)
        pulls = np.r_[rng.normal(size=size + 1), np.zeros(size + 1)]
        ours = np.concatenate(tilt_slopes(*parts(point), *fixed, found, pulls)[1:])
        ours[size:] *= np.exp(point[size:])
        np.testing.assert_allclose(ours, slopes @ pulls[: size + 1], rtol=1e-3, atol=1e-4)
