"""Periods and limits that must not change the question. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayeshiv as bh

MONDAY = pd.Timestamp("2024-01-01")


def simulated_periods(periods, size, shape, scale):
    """The periods of onset and report, from 0, of the cases that are reported in time."""
    rng = np.random.default_rng(1)
    onset = rng.uniform(0, periods, size)
    report = onset + rng.gamma(shape, scale, size)
    return np.floor(onset[report < periods]).astype(int), np.floor(report[report < periods]).astype(int)


def gamma_by_scipy(onset, report, periods):
    """The median delay in periods and the total of origins, at a constant intensity."""
    nodes, weights = np.polynomial.legendre.leggauss(40)

    def cdf(logs):
        ends = np.arange(1, periods + 1)[:, None] - (nodes + 1) / 2
        return stats.gamma.cdf(ends, np.exp(logs[0]), scale=np.exp(logs[1])) @ weights / 2

    def loss(logs):
        return -np.log(np.diff(cdf(logs), prepend=0)[report - onset] / cdf(logs).sum()).sum()

    start = [1, np.log(np.mean(report - onset) / 2)]
    best = optimize.minimize(loss, start, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-8}).x
    return stats.gamma.median(np.exp(best[0]), scale=np.exp(best[1])), periods * len(onset) / cdf(best).sum()


def plane(onset, report, until, **arguments):
    design = {"event": "report", "observed_until": until, "family": "gamma", "intensity": "constant"}
    return bh.PoissonPlane(pd.DataFrame({"onset": onset, "report": report}), "onset", **(design | arguments))


def days(numbers):
    return MONDAY + pd.to_timedelta(numbers, "D")


@pytest.mark.parametrize(("periods", "scale", "most"), [(10, 2, None), (10, 2, 60), (90, 9, 600)])
def test_a_max_delay_beyond_the_study_loses_no_cases(periods, scale, most):
    onset, report = simulated_periods(periods, 5000, 4, scale)
    fit = plane(days(onset), days(report), days(periods - 1), unit="days", max_delay=most).mle()
    found = fit.wald()["estimate"][["median", "total_origins"]]
    np.testing.assert_allclose(found, gamma_by_scipy(onset, report, periods), rtol=1e-3)
    assert not fit.notes


def test_a_free_delay_beyond_the_study_gives_shapes_only():
    model = plane(*simulated_periods(10, 5000, 4, 2), 9, max_delay=60, family="free", intensity="random_walk")
    for fit in (model.mle(), model.npmle()):
        assert any("total_origins" in note.quantities for note in fit.notes if note.kind == "not_identified")


NAMES = {
    "Mondays": (lambda k: days(7 * k), "weeks", 1),
    "Saturdays": (lambda k: days(7 * k + 5), "days", 7),
    "firsts of months": (lambda k: pd.date_range("2020-01-01", periods=12, freq="MS")[k], "months", 1),
    "ends of months": (lambda k: pd.date_range("2020-01-01", periods=12, freq="ME")[k], "months", 1),
    "middles of quarters": (
        lambda k: pd.date_range("2020-02-01", periods=12, freq="3MS").shift(14, "D")[k],
        None,
        0.25,
    ),
    "day numbers": (lambda k: 7 * k, "days", 7),
}


@pytest.mark.parametrize("naming", NAMES)
def test_a_period_named_by_one_of_its_days_is_fitted_whole(naming):
    name, unit, length = NAMES[naming]
    onset, report = simulated_periods(12, 2000, 3, 0.4)
    model = plane(name(onset), name(report), name(11), unit=unit)
    median, total = gamma_by_scipy(onset, report, 12)
    found = model.mle().wald()["estimate"][["median", "total_origins"]]
    np.testing.assert_allclose(found, [median * length, total], rtol=5e-3)
    assert not model.notes
    assert len(model.npmle().curve("origins")) == 12


@pytest.mark.parametrize("step", [None, 1])
def test_weeks_keep_their_names_and_a_partial_last_week_is_left_out(step):
    onset, report = simulated_periods(12, 2000, 3, 0.4)
    curve = plane(days(7 * onset), days(7 * report), days(77), unit="weeks", step=step).npmle().curve("origins")
    assert curve["at"].tolist() == days(7 * np.arange(12)).tolist()
    assert curve["estimate"].iloc[0] == np.sum(onset == 0)
    midweek = plane(days(7 * onset), days(7 * report), days(79), unit="weeks", step=step)
    assert f"{np.sum(report == 11)} cases with an end in the last period" in midweek.notes[0].message


def test_one_odd_date_among_mondays_is_named():
    onset, report = (7 * item for item in simulated_periods(12, 300, 3, 0.4))
    report[np.argmax(report < 70)] += 1
    assert "but for row" in plane(days(onset), days(report), days(83), unit="days").notes[0].message


def test_negative_binomial_counts_have_cox_and_reids_maximum():
    rng, share = np.random.default_rng(0), np.array([0.3, 0.4, 0.2, 0.1])
    seen = np.add.outer(np.arange(52), np.arange(4)) < 52
    counts = rng.poisson(100 * share * rng.gamma(1 / 0.09, 0.09, seen.shape)) * seen

    def fitted(point):
        masses, size = special.softmax(np.r_[0, point[:3]]), np.exp(-2 * point[3])
        means = np.outer(counts.sum(axis=1), masses)
        for _ in range(40):
            means = means * ((counts / (size + means)).sum(1) / (seen * means / (size + means)).sum(1))[:, None]
        return means, size

    def loss(point):
        means, size = fitted(point)
        information = (seen * means / (1 + means / size)).sum(axis=1)
        return np.log(information).sum() / 2 - stats.nbinom.logpmf(counts, size, size / (size + means))[seen].sum()

    best = optimize.minimize(loss, [0, 0, 0, -1]).x
    week, delay = np.nonzero(seen)
    design = {"max_delay": 3, "family": "free", "intensity": "random_walk", "counts": "negative_binomial"}
    fit = plane(week.repeat(counts[seen]), (week + delay).repeat(counts[seen]), 51, **design).mle()
    assert not fit.notes
    assert fit.wald()["estimate"]["overdispersion"] == pytest.approx(np.exp(best[3]), rel=1e-3)
    assert fit.curve("origins", at=[51])["estimate"].item() == pytest.approx(fitted(best)[0][-1].sum(), rel=0.03)


def test_a_period_with_no_reports_yet_has_a_note():
    onset, report = simulated_periods(20, 1000, 3, 1)
    early = onset < 19
    model = plane(onset[early], report[early], 19, max_delay=12, family="free", intensity="random_walk")
    for fit in (model.mle(), model.npmle()):
        assert any("No case is reported yet" in note.message for note in fit.notes)


@pytest.mark.parametrize("cumulative", [False, True])
def test_running_totals_have_a_note(cumulative):
    onset, report = simulated_periods(20, 4000, 3, 0.7)
    triangle = pd.crosstab(onset, report - onset)
    cells = (triangle.cumsum(axis=1) if cumulative else triangle).stack().rename_axis(["onset", "delay"])
    cells = cells.reset_index(name="n").query("onset + delay < 20")
    model = bh.PoissonPlane(cells, "onset", "delay", weight="n", observed_until=19)
    assert any("running totals" in note.message for note in model.notes) == cumulative


def test_a_wide_triangle_is_refused_with_the_way_to_make_it_long():
    wide = pd.DataFrame({"onset": [0, 1], "0": [3, 4], "1": [5, None]})
    with pytest.raises(bh.DataError, match="melt"):
        bh.PoissonPlane(wide, "onset", "0", weight=["0", "1"], observed_until=1)


def test_a_mistyped_year_is_named():
    onset, report = simulated_periods(40, 300, 3, 1)

    def typed(year, **arguments):
        return plane(days(onset).insert(0, f"{year}-01-05"), days(report).insert(0, MONDAY), days(39), **arguments)

    with pytest.raises(bh.DataError, match=r"row 0 .*origins_from"):
        typed(1924)
    with pytest.raises(bh.DataError, match="first check row 0"):
        typed(2017, intensity="random_walk")
    assert "row 0" in typed(2022).notes[0].message
    nowcast = {"unit": "days", "max_delay": 12, "family": "free", "intensity": "random_walk"}
    pd.testing.assert_frame_equal(
        typed(1924, **nowcast).npmle().curve("origins"),
        plane(days(onset), days(report), days(39), **nowcast).npmle().curve("origins"),
    )


def test_a_mistyped_limit_of_the_study_is_named():
    onset, report = map(days, simulated_periods(40, 300, 3, 1))
    assert "`observed_until` is 2025-02-09" in plane(onset, report, "2025-02-09").notes[0].message
    assert "`origins_from` is 2023-01-01" in plane(onset, report, days(39), origins_from="2023-01-01").notes[0].message
    with pytest.raises(bh.DataError, match="`observed_until` is 2204-02-09"):
        plane(onset, report, "2204-02-09", intensity="random_walk")
    assert not plane(onset, report, "2025-02-09", origins_until=days(39)).notes


@pytest.mark.slow
def test_the_sampler_agrees_with_the_maximum_over_many_delays():
    onset, report = simulated_periods(90, 3000, 4, 9)
    posterior = plane(onset, report, 89, step=1, max_delay=600).sample(draws=300, tune=300, seed=1, progress=False)
    rows = posterior.summary().loc[["median", "total_origins"]]
    assert np.all(np.abs(rows["estimate"].to_numpy() - gamma_by_scipy(onset, report, 90)) < 0.5 * rows["se"])
