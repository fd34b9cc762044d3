"""Each subject's time of origin and future, against quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import bayeshiv as bh
from tests.examples import posterior_of, small_model, study


def weibull(values):
    return stats.weibull_min(values["shape"], scale=values["scale"])


def quantiles(density, first, last):
    def mass(end):
        return integrate.quad(density, first, end)[0]

    return [optimize.brentq(lambda end, p=p: mass(end) / mass(last) - p, first, last) for p in (0.5, 0.025, 0.975)]


def named(table):
    return table.set_axis([f"P{row}" for row in table.index])


@pytest.mark.parametrize("growth", [0.0, 1.5])
def test_an_origin_is_placed_by_its_window_and_its_event(growth):
    table = named(study("DoublyCensored")[0])
    fit = small_model(
        "DoublyCensored", table, **({"origin_model": "growth", "growth_rate": growth} if growth else {})
    ).mle()
    delay, found = weibull(fit.summary()["estimate"]), fit.table("subjects").set_index("subject")
    assert list(found.index) == list(table.index)
    for name in (table["ill"].isna().idxmax(), (table["ill"] - table["positive"]).idxmin()):
        first, last, well, ill = table.loc[name].fillna(np.inf)

        def density(time, well=well, ill=ill):
            return np.exp(growth * time) * (delay.sf(well - time) - delay.sf(ill - time))

        expected = quantiles(density, first, min(last, ill))
        np.testing.assert_allclose(found.loc[name, ["estimate", "lower", "upper"]].astype(float), expected, atol=1e-3)


def test_the_future_is_the_survival_given_what_was_seen():
    table = named(study("DoublyCensored")[0])
    fit, name = small_model("DoublyCensored", table).mle(), table["ill"].isna().idxmax()
    delay, (first, last, well, _) = weibull(fit.summary()["estimate"]), table.loc[name]
    free = [integrate.quad(lambda time, ahead=ahead: delay.sf(well + ahead - time), first, last)[0] for ahead in (0, 1)]
    found = fit.curve("survival", at=[0, 1], subject=name)
    np.testing.assert_allclose(found["estimate"], [1, free[1] / free[0]], rtol=1e-4)
    with pytest.raises(bh.DataError, match="has had the event"):
        fit.curve("survival", subject=table["ill"].notna().idxmax())
    with pytest.raises(bh.DataError, match="subject 'nobody'"):
        fit.curve("survival", subject="nobody")


def test_a_posterior_origin_averages_over_the_draws(tmp_path):
    fit, table = posterior_of("DoublyCensored"), study("DoublyCensored")[0]
    row = (table["ill"] - table["positive"]).idxmin()
    first, last, well, ill = table.loc[row]
    delay = weibull({name: np.ravel(fit.draws(name))[:, None] for name in ("shape", "scale")})
    times = np.linspace(first, min(last, ill), 401)
    passed = integrate.cumulative_trapezoid(delay.sf(well - times) - delay.sf(ill - times), times, initial=0)
    expected = np.interp([0.5, 0.025, 0.975], (passed / passed[:, -1:]).mean(axis=0), times)
    found = fit.table("subjects")
    np.testing.assert_allclose(found.loc[row, ["estimate", "lower", "upper"]].astype(float), expected, atol=0.01)
    pd.testing.assert_frame_equal(bh.load(fit.save(tmp_path / "fit.nc")).table("subjects"), found)


def test_a_plane_weighs_an_origin_by_the_growth_of_the_epidemic():
    cases = study("PoissonPlane")[0]
    table = pd.DataFrame({"first": cases["origin"] // 2 * 2, "event": cases["origin"] + cases["delay"] + 0.01})
    table["last"] = table["first"] + 2
    fit = bh.PoissonPlane(table, origin=("first", "last"), event="event", observed_until=10.5).mle()
    values, found = fit.summary()["estimate"], fit.table("subjects")
    for row in (0, (table["event"] - table["last"]).idxmin()):
        first, event, last = table.loc[row]

        def density(time, event=event):
            return np.exp(values["growth_rate"] * time) * weibull(values).pdf(event - time)

        expected = quantiles(density, first, min(last, event))
        np.testing.assert_allclose(found.loc[row, ["estimate", "lower", "upper"]].astype(float), expected, atol=1e-3)
