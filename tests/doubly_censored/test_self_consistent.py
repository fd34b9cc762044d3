"""The nonparametric estimate against plain EM, product-limit estimates and its own definition."""

import numpy as np
import pytest
from scipy import optimize, stats

import bayeshiv as bh
from bayeshiv.models.doubly_censored import fit_masses
from bayeshiv.models.doubly_censored.grid import Grid
from bayeshiv.models.doubly_censored.self_consistent import Objective, finish, starting_points

INF = np.inf
TRUTH = {"shape": 2.0, "scale": 3.5}


def admissible(table, origins, delays):
    """The paper's indicators α, shape (subjects, origins, delays)."""
    a, b, left, right = (table[name].to_numpy()[:, None, None] for name in "ablr")
    c, d = origins[:, None], origins[:, None] + delays
    return (a < c) & (c <= b) & (left < d) & (d <= np.nan_to_num(right, nan=INF))


def masses_on(fit, origins, delays, **options):
    cdf = fit.curve("cdf", delays[:-1], **options)["estimate"]
    return np.diff(fit.curve("origin_cdf", origins)["estimate"], prepend=0), np.diff(cdf, prepend=0, append=1)


@pytest.fixture(scope="module")
def simulated(cohort):
    model = cohort(300, family="weibull")
    return model._changed(model.simulate(TRUTH, seed=1))


def test_the_estimate_is_self_consistent_and_no_worse_than_em(simulated):
    fit = simulated.npmle(starts=8)
    origins, delays = np.arange(0.5, 5.5, 0.5), np.arange(0, 10.5, 0.5)
    alpha = admissible(simulated.data, origins, delays)

    def em_step(w, f):
        joint = alpha * np.outer(w, f)
        chance = joint.sum(axis=(1, 2))
        expected = (joint / chance[:, None, None]).mean(axis=0)
        return expected.sum(axis=1), expected.sum(axis=0), np.log(chance).sum()

    w, f = masses_on(fit, origins, delays)
    again_w, again_f, loglik = em_step(w, f)
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    assert np.concatenate([again_w, again_f]) == pytest.approx(np.concatenate([w, f]), abs=1e-6)

    w, f = np.ones(len(origins)) / len(origins), np.ones(len(delays)) / len(delays)
    for _ in range(500):
        w, f, loglik = em_step(w, f)
    assert fit.loglik >= loglik


def test_exact_origins_give_kaplan_meier_with_greenwood_bounds(windows):
    rng = np.random.default_rng(3)
    delay, follow_up = (rng.weibull(1.5, 40) + 0.01).round(2), rng.uniform(0.3, 2.5, 40).round(2)
    died, time = delay <= follow_up, np.minimum(delay, follow_up)
    fit = windows(np.column_stack([0 * time, 0 * time, time, np.where(died, time, INF)])).npmle(starts=2)
    expected = stats.ecdf(stats.CensoredData.right_censored(time, ~died)).sf
    at = np.quantile(time[died], [0.2, 0.5, 0.8], method="nearest")
    curve = fit.curve("survival", at)
    assert list(curve["estimate"]) == pytest.approx(expected.evaluate(at), abs=1e-6)
    risk, events = (
        (time[:, None] >= np.unique(time)).sum(axis=0),
        np.bincount(np.unique(time, return_inverse=True)[1], died),
    )
    greenwood = np.array([np.sum((events / risk / np.maximum(risk - events, 1))[np.unique(time) <= t]) for t in at])
    factor = np.exp(stats.norm.ppf(0.975) * np.sqrt(greenwood) / -np.log(curve["estimate"]))
    assert list(curve["lower"]) == pytest.approx(list(curve["estimate"] ** factor), abs=1e-5)


@pytest.mark.parametrize("limit", ["entry", "observed_until"])
def test_truncated_exact_times_give_the_product_limit_estimate(windows, limit):
    rng = np.random.default_rng(5)
    origin, delay, bound = rng.integers(0, 5, 300), rng.integers(1, 9, 300), rng.integers(0, 11, 300)
    kept = delay > bound if limit == "entry" else delay <= bound
    origin, delay, bound = origin[kept], delay[kept], bound[kept]
    rows = np.column_stack([origin, origin, origin + delay, origin + delay])
    fit = windows(rows, {"t": origin + bound}, **{limit: "t"}).npmle(starts=2)
    at = np.arange(1, 9)[:, None]
    events = (delay == at).sum(axis=1)
    if limit == "entry":
        expected = 1 - np.cumprod(1 - events / ((bound < at) & (at <= delay)).sum(axis=1))
    else:
        steps = 1 - events / ((delay <= at) & (at <= bound)).sum(axis=1)
        expected = np.append(np.cumprod(steps[:0:-1])[::-1], 1)
    assert list(fit.curve("cdf", at.ravel())["estimate"]) == pytest.approx(expected, abs=1e-6)


def test_right_truncation_leaves_the_scale_open(cohort):
    model = cohort(400, censored=False, family="weibull", observed_until=7)
    with pytest.warns(bh.NoteWarning, match="Right truncation hides"):
        fit = model._changed(model.simulate(TRUTH, seed=2)).npmle(starts=5)
    assert (fit.curve("cdf")["lower"] == 0).all()
    assert fit.summary()["upper"]["median"] == INF
    band, truth = fit.curve("relative_cdf", [2, 4]), bh.Weibull(**TRUTH)
    expected = truth.cdf([2.25, 4.25]) / truth.cdf(6.75)
    assert ((band["lower"] < expected) & (expected < band["upper"])).all()


def test_proportional_hazards_match_the_grouped_time_model(windows):
    """With exact origins, Kim's model is a complementary log-log regression."""
    rng = np.random.default_rng(7)
    x = rng.integers(0, 3, 300)
    year = np.minimum(np.ceil(rng.exponential(4 / 1.6**x)), 5)
    model = windows(
        np.column_stack([0 * x, 0 * x, year - 1, np.where(year < 5, year, INF)]), {"x": x}, covariates=["x"]
    )

    def loss(point):
        total = np.concatenate([[0], np.cumsum(np.exp(point[:4])), [INF]])
        before, after = (np.exp(-total[year.astype(int) - back] * np.exp(point[4] * x)) for back in (1, 0))
        return -np.log(before - after).sum()

    best, fit = optimize.minimize(loss, np.array([-1.0, -1, -1, -1, 0])), model.npmle(starts=2)
    row = fit.summary().loc["hazard_ratio[x]"]
    steps = 1e-3 * np.eye(5)
    hessian = [
        [loss(best.x + a + b) - loss(best.x + a - b) - loss(best.x - a + b) + loss(best.x - a - b) for a in steps]
        for b in steps
    ]
    assert (fit.loglik, row["estimate"]) == pytest.approx((-best.fun, np.exp(best.x[4])), abs=1e-5)
    assert row["se"] / row["estimate"] == pytest.approx(np.linalg.inv(np.array(hessian) / 4e-6)[4, 4] ** 0.5, rel=1e-3)
    survival = fit.curve("survival", [2], covariates={"x": 0})["estimate"][0]
    assert survival == pytest.approx(np.exp(-np.exp(best.x[:2]).sum()), abs=1e-5)


def test_the_gradient_is_that_of_the_value(cohort):
    likelihood = cohort(60, entry="enters", origin_model="estimated", covariates=["x", "g"]).study.strata[None]
    objective = Objective(Grid.of(likelihood.records, 0.0, 0.5, joint=True), likelihood.delay.covariates.spread)
    point = starting_points(objective, 4, np.random.default_rng(0))[-1] + 0.1
    expected = optimize.approx_fprime(point, lambda at: objective.loss(at)[0], 1e-7)
    assert objective.loss(point)[1] == pytest.approx(expected, abs=1e-5)


def test_a_saddle_point_is_left(windows):
    """Origins at 1 or 2 and events at 2, 3 and 4: even masses are self-consistent, but are not a maximum."""
    records = windows([(0, 2, 2, 2), (0, 2, 3, 3), (0, 2, 3, 3), (0, 2, 3, 3), (0, 2, 4, 4)]).study.setup.records
    objective = Objective(Grid.of(records, 0.0, 1.0, joint=True), np.zeros(0))
    saddle = objective.point(np.ones(2), np.array([1e-30, 0.5, 0.5, 1e-30]))
    assert np.abs(objective.loss(saddle)[1]).max() < 1e-9
    solution = finish(objective, saddle)
    assert solution.loglik == pytest.approx(np.log(0.2 * 0.6**3 * 0.2), abs=1e-6)
    assert solution.loglik > objective.loglik(saddle) + 0.05
    assert not solution.saddle


def test_subjects_never_seen_infected_inform_the_origins(windows):
    rows = [(0, 1, 2, 3), (1, 2, 3, 4), (2, INF, -INF, INF), (2, INF, -INF, INF)]
    fit = windows(rows, origin_model="estimated").npmle(starts=2)
    assert list(fit.curve("origin_cdf", [1, 2, 9])["estimate"]) == pytest.approx([0.25, 0.5, 0.5], abs=1e-6)


def test_masaka_masses_are_not_unique(masaka):
    """With one window for everyone, origins trade against delays. The longest delays give the paper's Table 1."""
    with pytest.warns(bh.NoteWarning, match="not unique"):
        fit = masaka(bh.datasets.load("masaka").query("age_group == '45+'")).npmle()
    assert list(fit.curve("survival", [2, 3, 4, 5])["estimate"]) == pytest.approx(np.array([30, 28, 22, 16]) / 34)
    assert fit.curve("survival", [3])["lower"][0] < 22 / 34
    assert list(fit.curve("hazard", [4])["estimate"]) == pytest.approx([6 / 28])
    assert list(fit.curve("density", [4])["estimate"]) == pytest.approx([6 / 34])
    assert fit.table("masses")["mass"].iloc[-1] == pytest.approx(16 / 34)
    moments, member = fit.table("moments"), fit_masses(range(1, 6), np.array([0, 4, 2, 6, 6]) / 34)
    assert moments["estimate"]["mean_within"] == pytest.approx((2 * 4 + 3 * 2 + 4 * 6 + 5 * 6) / 18)
    assert moments["second_stage"]["median"] == pytest.approx(member.quantile(0.5), rel=1e-4)


def test_the_second_stage_recovers_the_family_and_rejects_another(windows):
    year = np.minimum(np.ceil(3.5 * np.random.default_rng(1).weibull(2, 2000)), 7)
    fit = windows(np.column_stack([0 * year, 0 * year, year - 1, np.where(year < 7, year, INF)])).npmle(starts=1)
    right, wrong = (fit.table("second_stage", family=name).iloc[0] for name in ("weibull", "exponential"))
    assert right[list(TRUTH)].to_dict() == pytest.approx(TRUTH, rel=0.05)
    expected = 2000 * np.diff(bh.Weibull(right["shape"], right["scale"]).cdf([0, 1, 2, 3, 4, 5, 6, INF]))
    test = stats.chisquare(np.bincount(year.astype(int))[1:], expected, ddof=2)
    assert (right["chi_square"], right["chi_square_p"]) == pytest.approx((test.statistic, test.pvalue), rel=1e-4)
    assert max(wrong["chi_square_p"], wrong["ks_p"]) < 1e-6 < 0.05 < right["ks_p"]


def test_times_off_the_grid_get_a_note(windows):
    with pytest.warns(bh.NoteWarning, match="2 subjects had a time or window with no point of the grid"):
        windows([(0, 1, 2.2, 2.4), (0, 1, 3.3, 3.3), (0, 1, 3, 4)]).npmle(step=1)


@pytest.mark.parametrize(("options", "message"), [({"step": 1e-9}, "Raise `step`"), ({"starts": 0}, "`starts`")])
def test_bad_options(masaka, options, message):
    with pytest.raises(bh.DataError, match=message):
        masaka().npmle(**options)
