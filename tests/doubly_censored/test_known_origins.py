"""With known origins the self-consistent estimate is Kaplan and Meier's, at any size. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeshiv as bh

pytestmark = pytest.mark.filterwarnings("ignore::bayeshiv.NoteWarning")
EVENT = ("seen", "dead_by")


def survival_data(size, recorded=np.ceil):
    """Staggered origins, and many early deaths in a long follow-up."""
    rng = np.random.default_rng(size)
    origin, end = recorded(rng.uniform(0, 3000, size)), recorded(rng.uniform(300, 3650, size))
    delay = recorded(rng.weibull(0.6, size) * 500)
    died, time = delay <= end, np.minimum(delay, end)
    table = pd.DataFrame({"origin": origin, "seen": origin + time, "dead_by": np.where(died, origin + time, np.nan)})
    return table, time, died


def product_limit(time, died, at, entry=0):
    deaths = np.unique(time[died])
    spared = [1 - np.sum(died & (time == t)) / np.sum((entry < t) & (time >= t)) for t in deaths]
    return np.append(1, np.cumprod(spared))[np.searchsorted(deaths, at, "right")]


@pytest.mark.parametrize("recorded", [np.ceil, np.array])
def test_a_large_table_gives_kaplan_meier_and_greenwood(recorded, tmp_path):
    table, time, died = survival_data(5000, recorded)
    fit = bh.DoublyCensored(table, "origin", EVENT).npmle()
    expected = stats.ecdf(stats.CensoredData.right_censored(time, ~died)).sf
    at = np.append([7, 30, 365], time[died][:20])
    curve = bh.load(fit.save(tmp_path / "fit.nc")).curve("survival", at)
    bounds = expected.confidence_interval(method="log-log")
    for name, steps in {"estimate": expected, "lower": bounds.low, "upper": bounds.high}.items():
        np.testing.assert_allclose(curve[name], steps.evaluate(curve["at"]), atol=1e-9)
    assert fit.curve("cdf", [0])["estimate"].item() == 0
    # Before any censoring, survival can be exactly a half, which scipy's product misses in the last digits.
    median = expected.quantiles[np.argmax(expected.probabilities.round(12) <= 0.5)]
    assert fit.summary()["estimate"]["median"] == pytest.approx(median)
    assert not fit.notes


def test_dates_give_kaplan_meier_in_days():
    table, time, died = survival_data(1000)
    dates = table.apply(lambda days: pd.Timestamp("1985-01-01") + pd.to_timedelta(days, unit="D"))
    at = np.array([0, 7, 30, 365, 1000])
    curve = bh.DoublyCensored(dates, "origin", EVENT, unit="days").npmle().curve("survival", at)
    # A survivor last seen on some day may have died later that day.
    np.testing.assert_allclose(curve["estimate"], product_limit(time - ~died, died, at), atol=1e-9)


@pytest.mark.parametrize("entry", [1500, "entered"])
def test_late_entry_gives_the_product_limit(entry):
    table, time, died = survival_data(1500, np.array)
    table["entered"] = table["origin"] + np.linspace(-200, 400, len(table))
    entered = np.broadcast_to(table.get(entry, entry), len(table))
    kept, at = (table["seen"] > entered).to_numpy(), [7, 30, 365, 2000]
    expected = product_limit(time[kept], died[kept], at, (entered - table["origin"].to_numpy())[kept])
    curve = bh.DoublyCensored(table[kept], "origin", EVENT, entry=entry).npmle().curve("survival", at)
    np.testing.assert_allclose(curve["estimate"], expected, atol=1e-9)


def test_too_many_masses_are_rounded_up_with_a_note():
    table, time, died = survival_data(2600, np.array)
    # Two copies, so the hazard ratio is 1 and the estimate is the delays' own distribution.
    twins = pd.concat([table[died].assign(group=group) for group in (0, 1)])
    fit = bh.DoublyCensored(twins, "origin", EVENT, covariates=["group"]).npmle()
    at = fit.step * np.array([0, 1, 10, 100])
    assert [note.kind for note in fit.notes] == ["coarse_grid"]
    np.testing.assert_allclose(fit.curve("cdf", at)["estimate"], stats.ecdf(time[died]).cdf.evaluate(at), atol=1e-5)


def test_a_grid_coarser_than_the_data_gets_a_note():
    table = survival_data(200)[0].eval("earliest = origin - 60")
    fit = bh.DoublyCensored(table, ("earliest", "origin"), EVENT, unit="days").npmle(starts=1)
    assert fit.notes[0].kind == "coarse_grid"
    assert f"{fit.step:.4g} days" in fit.notes[0].message


def test_the_density_is_not_diluted_near_a_delay_of_zero():
    table = pd.DataFrame({"origin": 0, "event": np.arange(2400)})
    density = bh.DoublyCensored(table, "origin", "event").npmle().curve("density", [0, 10, 50, 500, 2399])
    np.testing.assert_allclose(density["estimate"], 1 / 2400)


@pytest.mark.parametrize(
    ("period", "unit", "length", "step"),
    [("M", "days", 365.25 / 12, None), ("M", "months", 1, 1), ("Q", "years", 0.25, None), ("Y", "years", 1, None)],
)
def test_calendar_periods_give_the_estimate_of_numbered_ones(period, unit, length, step):
    rng = np.random.default_rng(1)
    origin = rng.uniform(0, 24, 300)
    a, c = origin.astype(int), (origin + rng.gamma(2, 1, 300)).astype(int)
    periods = pd.period_range("1995-03", periods=c.max() + 1, freq=period)
    dated = bh.DoublyCensored(pd.DataFrame({"a": periods[a], "c": periods[c]}), "a", "c", unit=unit).npmle(step)
    numbered = pd.DataFrame({"a": a, "b": a + 1, "c": c, "d": c + 1})
    expected = bh.DoublyCensored(numbered, ("a", "b"), ("c", "d")).npmle()
    assert dated.step == pytest.approx(length)
    assert dated.loglik == pytest.approx(expected.loglik)
    assert not dated.notes
    delays = np.arange(8)
    shares = [np.mean(c - a <= delay) for delay in delays]
    np.testing.assert_allclose(dated.curve("cdf", delays * length)["estimate"], shares, atol=1e-6)
    shares = [np.mean(a < place) for place in range(24)]
    np.testing.assert_allclose(dated.curve("origin_cdf", periods[:24].start_time)["estimate"], shares, atol=1e-6)


def test_bounds_that_a_window_pins_to_one_point_get_a_note():
    table = pd.DataFrame({"origin": 0, "seen": [0, 1, 2], "dead_by": [1, 2, 3], "n": 200})
    fit = bh.DoublyCensored(table, "origin", EVENT, weight="n").npmle()
    assert [(note.kind, note.quantities) for note in fit.notes] == [("rounded", ("median",))]
    assert not bh.DoublyCensored(table, "origin", "dead_by", weight="n").npmle().notes


def test_right_truncated_exact_delays_give_the_product_limit_in_reverse_time():
    rng = np.random.default_rng(2)
    origin, delay = rng.uniform(0, 10, 500), rng.gamma(2, 1, 500)
    origin, delay = origin[origin + delay < 10], delay[origin + delay < 10]
    fit = bh.DoublyCensored(pd.DataFrame({"a": origin, "c": origin + delay}), "a", "c", observed_until=10).npmle()
    at = np.array([0.5, 1, 2, 4])
    expected = product_limit(10 - delay, delay > 0, 10 - at, entry=origin)
    np.testing.assert_allclose(fit.curve("relative_cdf", at)["estimate"], expected, atol=1e-6)
