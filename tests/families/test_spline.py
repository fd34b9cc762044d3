"""The spline: against Royston and Parmar's basis, and on simulated delays that no other family fits."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import integrate, optimize, stats

import bayeshiv as bh
from bayeshiv.cli import main
from bayeshiv.models.doubly_censored.moments import mode
from bayeshiv.models.doubly_censored.second_stage import fit_masses

pytestmark = pytest.mark.filterwarnings("ignore::bayeshiv.NoteWarning")
EARLY, LATE = stats.gamma(9, scale=0.5), stats.lognorm(0.15, scale=15)
AT = np.array([2.0, 4, 6, 9, 13, 15, 18])
TWO_MODES = 0.6 * EARLY.cdf(AT) + 0.4 * LATE.cdf(AT)


def random_member(seed):
    rng = np.random.default_rng(seed)
    knots = np.exp(np.cumsum(rng.uniform(0.1, 1, rng.integers(3, 9))) - 1)
    return bh.Spline(knots, np.exp(rng.uniform(-1.5, 1.8, len(knots) - 1)), np.exp(rng.uniform(-3, 1)))


def natural_basis(x, knots):
    """Royston and Parmar's."""
    first, *inner, last = np.log(knots)
    cubes = {knot: np.maximum(x - knot, 0) ** 3 for knot in (first, *inner, last)}
    bends = [cubes[k] - ((last - k) * cubes[first] + (k - first) * cubes[last]) / (last - first) for k in inner]
    return np.column_stack([np.ones_like(x), x, *bends])


@given(st.integers(0, 10**6))
def test_a_member_is_a_natural_spline_and_its_functions_agree(seed):
    member, p = random_member(seed), np.array([1e-9, 0.01, 0.2, 0.5, 0.8, 0.99, 1 - 1e-9])
    x = np.linspace(-3, np.log(member.knots[-1]) + 1, 60)
    logs, basis = np.log(-member.log_survival(np.exp(x))), natural_basis(x, member.knots)
    assert basis @ np.linalg.lstsq(basis, logs)[0] == approx(logs, abs=1e-8)
    assert member.survival(member.knots[len(member.knots) // 2]) == approx(np.exp(-member.cumulative_hazard))
    times = member.quantile(p)
    assert member.cdf(times) == approx(p, rel=1e-9, abs=0)
    assert integrate.quad(member.density, *times[[2, 4]], points=member.knots, limit=200)[0] == approx(0.6, rel=1e-6)
    x = np.linspace(np.log(times[3]) - 25, np.log(times[-1]) + 4, 20_001)
    assert member.mean() == approx(integrate.trapezoid(np.exp(x) * member.survival(np.exp(x)), x), rel=1e-6)


@given(st.integers(0, 10**6))
def test_later_steps_change_nothing_before_them(seed):
    member = random_member(seed)
    end = 1.2 * member.knots[-1]
    longer, before = member.continued(end, [0.5, -0.2]), np.linspace(0.1, end, 20)
    assert longer.hazard(before) == approx(member.hazard(before), rel=1e-9)
    assert np.log(longer.hazard(8 * end) / longer.hazard(4 * end)) / np.log(2) + 1 == approx(
        member.local_shape[-1] * np.exp(0.3)
    )


def test_a_last_shape_of_0_leaves_some_without_the_event():
    member = bh.Spline([1, 2, 4], [2, 0], 0.3)
    assert (member.mean(), member.quantile(0.9), member.hazard(9)) == (np.inf, np.inf, approx(0, abs=1e-12))
    assert member.survival(np.inf) == approx(member.survival(4))


def test_the_mode_is_the_higher_peak():
    member, at = bh.Spline([1, 2, 4, 8, 10, 12], [4, 0.1, 0.1, 12, 14], 0.2), np.linspace(0.5, 14, 27_001)
    for within in (np.inf, 5):
        assert mode(member, within) == approx(at[np.argmax(member.density(at) * (at < within))], abs=1e-3)


def test_the_mle_is_that_of_an_unconstrained_spline():
    times = np.random.default_rng(0).lognormal(1, 0.6, 300)
    fit = bh.DoublyCensored(pd.DataFrame({"zero": 0, "t": times}), "zero", "t", "spline", knots=[1, 2, 4, 8]).mle()
    basis, ahead, behind = (natural_basis(np.log(times) + step, [1, 2, 4, 8]) for step in (0, 1e-5, -1e-5))

    def loss(own):
        slope = np.maximum((ahead - behind) @ own / 2e-5, 1e-9)
        return -np.sum(basis @ own + np.log(slope / times) - np.exp(basis @ own))

    assert fit.loglik == approx(-optimize.minimize(loss, [-2, 2, 0, 0]).fun, abs=1e-5)


def cases(count, delays=None, seed=0):
    """Simulated: origins known to 2 days and events to 1, of which only those by day 40 are seen."""
    rng = np.random.default_rng(seed)
    origin, early = rng.uniform(0, 40, count), rng.random(count) < 0.6
    delay = delays.rvs(count, rng) if delays else np.where(early, EARLY.rvs(count, rng), LATE.rvs(count, rng))
    ends = {"a": origin // 2 * 2, "b": origin // 2 * 2 + 2, "c": (origin + delay) // 1, "d": (origin + delay) // 1 + 1}
    frame = pd.DataFrame(ends | {"origin": origin, "delay": delay, "lag": rng.gamma(2, 0.5, count)})
    frame = frame.assign(site=rng.choice(["x", "y", "z"], count), sex=rng.choice(["f", "m"], count))
    return frame[origin + delay <= 40].reset_index(drop=True)


def cohort(table, family="spline", **more):
    return bh.DoublyCensored(table, ("a", "b"), ("c", "d"), family, observed_until=40, **more)


def plane(table, family="spline", **more):
    return bh.PoissonPlane(table, "origin", "delay", observed_until=40, family=family, **more)


def has_two_modes(fit):
    early, gap, late = fit.curve("density", at=[4, 10, 14.5])["estimate"]
    return gap < min(early, late) / 3


@pytest.mark.parametrize("make", [cohort, plane, lambda table, **more: plane(table, step=1, **more)])
def test_the_default_follows_two_modes(make):
    fit = make(cases(1500)).mle()
    # Three standard errors of an empirical distribution function on this many delays.
    assert fit.curve("cdf", at=AT)["estimate"].to_numpy() == approx(TWO_MODES, abs=1.5 / len(fit.model.data) ** 0.5)
    assert has_two_modes(fit) and all(note.quantities == ("doubling_time",) for note in fit.notes)  # origins are level
    assert fit.aic < make(cases(1500), family="lognormal").mle().aic - 100


def test_a_window_of_origin_is_integrated_closely_across_the_knots():
    knots = [1.67, 3.26, 4.85, 6.46, 8.98, 12.34, 15.1, 18.23]
    own = {"local_shape": [6.9, 2.67, 2.04, 0.28, 0.08, 1.72, 4.16], "cumulative_hazard": 0.98}
    cdf = bh.Spline(knots, **own).cdf
    for day in range(1, 12):
        model = bh.DoublyCensored(
            pd.DataFrame({"a": [0], "b": 2, "c": day, "d": day + 1}), ("a", "b"), ("c", "d"), "spline", knots=knots
        )
        exact = integrate.quad(lambda s, c=day: (cdf(c + 1 - s) - cdf(c - s)) / 2, 0, 2, epsabs=0, epsrel=1e-11)[0]
        assert model.loglik(own) == approx(np.log(exact), abs=5e-8)


def test_a_plane_takes_no_rounding_error_for_a_fit():
    likelihood = plane(cases(50), "generalised_gamma").study.first
    far = [likelihood.start() | {"mu": np.array([mu]), "sigma": np.array([0.01]), "Q": -np.ones(1)} for mu in (4, 6, 9)]
    assert all(likelihood.loglik(values) < -1e9 for values in far)


def test_a_fit_is_saved_simulated_from_and_used_as_an_incubation(tmp_path):
    model = cohort(cases(400), covariates=["sex"])
    fit = model.mle()
    fit.save(tmp_path / "fit.nc")
    estimates = bh.load(tmp_path / "fit.nc").wald()["estimate"]
    assert model.loglik(estimates) == approx(fit.loglik)
    knots = model.study.arguments["knots"]
    assert model.remade(model.simulate(estimates, seed=1)).study.arguments["knots"] == knots
    assert model.remade(family="weibull").study.arguments["knots"] is None

    own = {"knots": knots, "local_shape": [*estimates.filter(like="local")], "cumulative_hazard": estimates.iloc[0]}
    assert bh.Spline(**own).cdf(AT) == approx(fit.curve("cdf", at=AT)["estimate"].to_numpy())
    counts = pd.DataFrame({"start": range(12), "end": range(1, 13), "n": range(12)})
    back = bh.BackCalculation(counts, "start", "end", "n", incubation={"family": "spline", **own})
    assert "spline (knots " in repr(back)


def test_a_reporting_lag_and_a_known_share():
    table = cases(400).assign(report=lambda frame: frame["origin"] + frame["delay"] + frame["lag"])
    lagged = plane(table[table["report"] < 40], "weibull", report="report", lag_family="spline", lag_knots=3, step=0.5)
    assert lagged.mle().wald().at["lag_median", "estimate"] == approx(stats.gamma(2, scale=0.5).median(), abs=0.15)
    known = plane(table, horizon=10, cdf_at_horizon=0.6).mle()
    assert known.curve("cdf", at=10)["estimate"].item() == approx(0.6) and has_two_modes(known)


@pytest.mark.slow
def test_a_spec_ranks_it_and_the_report_tells_of_it(tmp_path):
    cases(200).to_csv(tmp_path / "cases.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        'model = "DoublyCensored"\ndata = "cases.csv"\n[arguments]\norigin = ["a", "b"]\nevent = ["c", "d"]\n'
        'family = ["spline", "generalised_gamma"]\nknots = [2, 5, 9, 13, 18]\nobserved_until = 40\n'
    )
    assert main(["run", str(tmp_path / "spec.toml"), "--no-posterior", "--out", str(tmp_path / "out")]) == 0
    page = (tmp_path / "out" / "report.html").read_text()
    assert all(words in page for words in ("knots at 2, 5, 9, 13, 18", "Royston", "generalised_gamma"))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda table: cohort(table, "weibull", knots=4), 'for family="spline"'),
        (lambda table: plane(table, "free", knots=4), 'need family="spline"'),
        (lambda table: plane(table, lag_knots=4), "a `report`"),
        (lambda table: cohort(table, knots=2), "at least 3"),
        (lambda table: cohort(table, knots=10**9), "at most 30"),
        (lambda table: cohort(table, knots=[3, 2, 5]), "rising order"),
        (lambda table: cohort(table, knots=[0, 2, 5]), "above 0"),
        (lambda table: cohort(table, knots="auto"), "list of numbers"),
        (lambda table: bh.DoublyCensored(table, "a", "c", "spline"), "exactly 0"),
        (lambda table: bh.Spline([1, 2, 3], [1], 1), "needs 2 values"),
        (lambda table: fit_masses([1, 2, 3, 4, 5], [0.2] * 5, "spline"), "no spline"),
    ],
)
def test_what_cannot_be_fitted_is_refused(make, cause):
    table = cases(30)
    table.loc[0, "c"] = table.loc[0, "a"]
    with pytest.raises(bh.DataError, match=cause):
        make(table)


@pytest.mark.slow
@pytest.mark.parametrize("make", [cohort, plane])
def test_the_posterior_follows_two_modes(make, tmp_path):
    fit = make(cases(600)).sample(seed=1)
    band = fit.curve("cdf", at=AT, prob=0.999)
    assert ((band["lower"] < TWO_MODES) & (band["upper"] > TWO_MODES)).all() and has_two_modes(fit)
    # The truth is a mixture and no spline, so the check of the shape may rightly ask for more knots.
    assert all(note.kind == "prior_driven" or note.message.endswith("Try more `knots`.") for note in fit.notes)
    fit.save(tmp_path / "fit.nc")
    assert bh.load(tmp_path / "fit.nc").curve("hazard", at=80).equals(fit.curve("hazard", at=80))


@pytest.mark.slow
def test_the_posterior_shrinks_to_a_weibull_and_widens_past_the_data():
    model = cohort(cases(500, stats.weibull_min(2, scale=7)))
    fit = model.sample(seed=1)
    ours, free = (item.summary()["estimate"].filter(like="local_shape") for item in (fit, model.mle()))
    assert np.abs(ours - 2).max() < np.abs(free - 2).max() / 2
    band = fit.curve("hazard", at=[6, 15, 40, 80])
    widths = np.log(band["upper"] / band["lower"]).to_numpy()
    assert np.all(np.diff(widths) > 0) and widths[-1] > 5 * widths[0]


@pytest.mark.slow
def test_levels_can_be_pooled():
    fit = cohort(cases(450), by="site", pool=True).sample(seed=1, chains=2, draws=150, tune=200)
    band = fit.curve("cdf", at=9, prob=0.999)
    assert len(band) == 3 and ((band["lower"] < TWO_MODES[3]) & (band["upper"] > TWO_MODES[3])).all()
