"""What the nowcast learns from simulated outbreaks whose truth is known."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayeshiv as bh
from bayeshiv.models.nowcast.npmle import _expected
from bayeshiv.notes import quietly
from tests.examples import posterior_of, small_model, study
from tests.simulated_outbreaks import START, YOUNG_KINDS, steady_outbreak, young_outbreak
from validation.designs import DESIGNS


def day(number):
    return START + pd.Timedelta(days=number)


def nowcast(table, now=69, **changes):
    with quietly():
        return bh.Nowcast(
            table, origin="onset", event="reported", weight="cases", now=day(now), max_delay=14, **changes
        )


def last_week(fit):
    row = fit.table("nowcast", width=7).iloc[-1]
    assert row["lower"] <= row["final"] <= row["upper"], row
    return row


@cache
def steady():
    return nowcast(steady_outbreak(1, rate=200)).mle()


def test_a_steady_series_gets_its_delay_and_narrow_intervals():
    fit = steady()
    assert (row := last_week(fit))["upper"] - row["lower"] < 0.35 * row["final"] and row["reported"] < 0.7 * row[
        "final"
    ]
    assert fit.summary().loc["mean_delay", "estimate"] == pytest.approx(3, abs=0.3)
    assert fit.summary().loc["growth_rate", "lower"] < 0 < fit.summary().loc["growth_rate", "upper"]
    table = fit.table("nowcast")
    assert (table["lower"] >= table["reported"]).all() and (table["upper"] == table["reported"])[:-14].all()
    assert fit.table("reporting").query("kind != 'closed'").empty and not fit.notes[len(fit.model.notes) :]


def test_weekends_with_no_reports_are_found_and_their_cases_still_come():
    def to_monday(_, reported, rng):
        return np.where(reported % 7 >= 5, reported + 7 - reported % 7, reported)

    fit = nowcast(steady_outbreak(2, moved=to_monday)).mle()  # day 69 is a Sunday
    assert fit.study.first.triangle.closed_weekdays == [5, 6] and "Sat and Sun" in repr(fit.model)
    assert fit.table("nowcast").iloc[-1]["reported"] == 0
    assert fit.summary().loc["mean_delay", "estimate"] == pytest.approx(3 + 3 / 7, abs=0.3)
    assert (row := last_week(fit))["estimate"] == pytest.approx(row["final"], rel=0.15)


def test_a_weekday_effect_on_origins_is_learnt():
    table = steady_outbreak(3, rate=100)
    table.loc[table["onset"].dt.day_of_week == 6, "cases"] = np.random.default_rng(0).binomial(
        table.loc[table["onset"].dt.day_of_week == 6, "cases"], 0.3
    )
    saturday, sunday = nowcast(table).mle().curve("origins")["estimate"][-2:]
    assert sunday / saturday == pytest.approx(0.3, abs=0.1)


def test_listed_holidays_keep_a_quiet_day_from_looking_like_a_fall():
    holidays = [30, 44, 58, 68, 69]

    def slow(_, reported, rng):
        return np.where(np.isin(reported, holidays) & (rng.random(len(reported)) < 0.7), reported + 2, reported)

    table = steady_outbreak(4, rate=100, moved=slow)
    fit = nowcast(table, holidays=[day(number) for number in holidays]).mle()
    assert fit.point(None)["report_holiday"][0] < -0.7
    surprises = [own.table("reporting")["at"].isin(map(day, holidays)).sum() for own in (fit, nowcast(table).mle())]
    assert surprises[0] == 0 < surprises[1]
    assert (row := last_week(fit))["estimate"] == pytest.approx(row["final"], rel=0.15)


@pytest.mark.parametrize("fewer_origins", [True, False])
def test_origins_fall_on_an_unlisted_holiday_only_if_they_do_at_weekends(fewer_origins):
    def quiet(days):
        return (days % 7 >= 5) | np.isin(days, [66, 67])

    def slow(_, reported, rng):
        waits = rng.random(len(reported)) < 0.8
        for _ in range(2):
            reported = reported + (quiet(reported) & waits)
        return reported

    table = steady_outbreak(8, rate=300, moved=slow)
    kept = np.where(quiet((table["onset"] - START).dt.days) & fewer_origins, 0.35, 1)
    fit = nowcast(table.assign(cases=np.random.default_rng(0).binomial(table["cases"], kept)), now=67).mle()
    row = fit.table("nowcast", width=2).iloc[-1]
    assert (row["estimate"] < 0.6 * 600) == fewer_origins and (row["upper"] < 600) == fewer_origins
    assert fewer_origins or row["estimate"] == pytest.approx(row["final"], rel=0.2)


@pytest.mark.parametrize("days", [3, 6])
def test_a_hold_up_that_is_still_on_is_not_taken_for_a_fall(days):
    def held(_, reported, rng):
        return np.where((reported > 69 - days) & (reported < 71) & (rng.random(len(reported)) < 0.6), 71, reported)

    fit = nowcast(steady_outbreak(9, rate=150, moved=held)).mle()
    found = fit.table("reporting").query("kind == 'hold-up'").iloc[0]
    assert found["at"] == day(70 - days) and found["factor"] == pytest.approx(0.4, abs=0.08)
    assert (row := last_week(fit))["estimate"] == pytest.approx(row["final"], rel=0.15)
    assert any("of the usual reports" in str(note) for note in fit.notes)


def test_a_sudden_fall_in_the_origins_is_not_taken_for_a_hold_up():
    table = steady_outbreak(9, rate=150)
    kept = np.where(table["onset"] > day(62), 0.4, 1)
    fit = nowcast(table.assign(cases=np.random.default_rng(0).binomial(table["cases"], kept))).mle()
    assert fit.table("reporting").query("kind == 'hold-up'").empty
    assert (row := last_week(fit))["estimate"] == pytest.approx(row["final"], rel=0.2)


def test_an_abrupt_change_is_found_and_misleads_only_the_chain_ladder():
    def quicker(onset, reported, rng):
        start = np.maximum(onset, 55)
        return np.where(reported >= 55, start + (reported - start) // 3, reported)

    model = nowcast(steady_outbreak(5, rate=200, mean_delay=5, moved=quicker))
    changes = model.mle().table("reporting").query("kind == 'lasting change'")
    assert ((changes["at"] - day(55)).abs() <= pd.Timedelta(days=1)).any() and changes["factor"].prod() > 2
    assert (row := last_week(model.mle()))["estimate"] == pytest.approx(row["final"], rel=0.1)
    assert model.npmle().table("nowcast", width=7).iloc[-1]["estimate"] > 1.3 * row["final"]


def test_a_backlog_is_not_taken_for_growth():
    def held(_, reported, rng):
        return np.where((reported >= 64) & (reported < 68) & (rng.random(len(reported)) < 0.8), 68, reported)

    row = last_week(nowcast(steady_outbreak(6, rate=200, moved=held)).mle())
    assert row["estimate"] == pytest.approx(row["final"], rel=0.2)


def test_withdrawals_can_take_a_nowcast_below_what_is_reported():
    table = steady_outbreak(7, rate=200, mean_delay=1)
    early = table[table["reported"] <= table["onset"] + pd.Timedelta(days=2)].groupby("onset")["cases"].sum()
    gone = pd.DataFrame({"cases": -np.random.default_rng(0).binomial(early, 0.2), "onset": early.index})
    model = nowcast(pd.concat([table, gone.assign(reported=gone["onset"] + pd.Timedelta(days=10))]))
    for fit in (model.mle(), model.npmle()):
        row = fit.table("nowcast", width=3).iloc[-6]
        assert row["lower"] <= row["final"] <= row["upper"] < row["reported"]


def test_past_errors_widen_the_intervals_of_an_erratic_series():
    table = steady_outbreak(1, rate=200)
    late = (table["reported"] - table["onset"]).dt.days > 1
    factors = np.exp(np.random.default_rng(0).normal(0, 0.8, 17))[(table["onset"] - START).dt.days // 5]
    erratic = nowcast(table.assign(cases=np.where(late, np.round(table["cases"] * factors), table["cases"]))).mle()
    widths = [np.log(row["upper"] / row["lower"]) for row in (x.curve("origins").iloc[-1] for x in (steady(), erratic))]
    sds = [np.median(fit.study.first.outlook["unforeseen"]) for fit in (steady(), erratic)]
    assert widths[1] > 2 * widths[0] and sds[0] < 0.05 < sds[1]


@pytest.mark.parametrize("kind", YOUNG_KINDS)
def test_a_young_outbreak_does_not_explode_and_says_that_it_is_young(kind):
    cases, alarm = young_outbreak(kind, 1000)
    with quietly():
        fit = bh.Nowcast(cases, origin="onset", event="reported", now=alarm + pd.Timedelta(days=8), max_delay=15).mle()
    row = fit.table("nowcast", width=7).iloc[-1]
    assert row["estimate"] < 3 * row["final"] and "prior_driven" in [note.kind for note in fit.notes]


def test_the_first_few_reports_allow_for_a_hold_up():
    cases, alarm = young_outbreak("backlogged", 1003)
    with quietly():
        fit = bh.Nowcast(cases, origin="onset", event="reported", now=alarm + pd.Timedelta(days=5), max_delay=15).mle()
    assert (row := last_week(fit))["final"] > 4 * row["estimate"]


def test_groups_that_erred_together_get_correlated_draws_and_keep_their_own_intervals(monkeypatch):
    table = steady_outbreak(1, rate=100)
    model = nowcast(pd.concat([table.assign(area=name) for name in "ab"]), by="area")
    together, apart = model.mle(), model.mle()
    first = [own[:, -7:].sum(axis=1) for own in together._recent.values()]
    monkeypatch.setattr("bayeshiv.models.nowcast.fits.error_correlation", lambda _: 0.0)
    second = [own[:, -7:].sum(axis=1) for own in apart._recent.values()]
    assert np.corrcoef(first)[0, 1] > np.corrcoef(second)[0, 1] + 0.1  # its Monte Carlo error is about 0.02
    np.testing.assert_allclose(np.std(first, axis=1), np.std(second, axis=1), rtol=0.1)


def test_the_chain_ladder_by_hand():
    """The factors are 45 / 30 and 18 / 15, so 5 / 9 and 5 / 6 of the cases come by delays 0 and 1."""
    found = _expected(np.array([[10.0, 5, 3], [20, 10, 0], [40, 0, 0]]), 3, 5).sum(axis=1)
    usual = 70 / (5 / 9 + 5 / 6)
    np.testing.assert_allclose(found, [31 / (5 / 6 + 1 / usual) / 6, 41 / (5 / 9 + 1 / usual) * 4 / 9])


def test_the_draws_are_those_of_the_curve_and_agree_with_empirical_bayes():
    fit = posterior_of("Nowcast")
    single, sums, curve = fit.draws("origins"), fit.draws("origins", width=3), fit.curve("origins", width=3)
    np.testing.assert_array_equal(single.rolling(at=3).sum()[..., 2:], sums)
    np.testing.assert_allclose(
        sums.quantile([0.025, 0.5, 0.975], ("chain", "draw")).T, curve[["lower", "estimate", "upper"]]
    )
    last, other = curve.iloc[-1], fit.model.mle().curve("origins", width=3).iloc[-1]
    assert abs(last["estimate"] - other["estimate"]) < 0.1 * (last["upper"] - last["lower"])


def test_a_longer_series_compiles_nothing(monkeypatch):
    import numba

    posterior_of("Nowcast")
    table = study("Nowcast")[0]
    monkeypatch.setattr(numba.core.compiler, "compile_extra", lambda *_, **__: pytest.fail("it compiled"))
    for now in (6, 7):
        fit = small_model("Nowcast", table, now=now).sample(draws=20, chains=1, seed=1, progress=False)
        assert fit.draws("origins").sizes["at"] == now + 1


def groups():
    table = study("Nowcast")[0]
    return pd.concat([table.assign(area="north"), table.assign(area="south", cases=table["cases"] // 3)])


def test_groups_get_a_total(tmp_path):
    model = small_model("Nowcast", groups(), by="area")
    fit = model.sample(draws=100, seed=1, progress=False)
    drawn = fit.draws("origins")
    np.testing.assert_array_equal(drawn.sel(area="total"), drawn.sel(area=["north", "south"]).sum("area"))
    for own in (fit, model.mle(), model.npmle()):
        assert list(own.table("nowcast")["area"].unique()) == ["north", "south", "total"]
    page = bh.report(fit, model.npmle(), path=tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("The nowcast") < page.index("How earlier nowcasts held up") < page.index("Longest delay")


@pytest.mark.slow
def test_a_small_group_borrows_from_a_large_one_with_pool():
    table = pd.concat(
        [steady_outbreak(seed, 45, rate).assign(area=name) for seed, name, rate in [(1, "a", 80), (2, "b", 2)]]
    )
    arguments = {"now": 29, "by": "area", "history": 25}
    apart, pooled = (nowcast(table, pool=pool, **arguments).sample(250, 2, 1, progress=False) for pool in (False, True))
    assert pooled.summary().loc["mean_delay[b]", "se"] < apart.summary().loc["mean_delay[b]", "se"]
    last_week(pooled)


@pytest.mark.slow
def test_a_prior_on_the_standard_deviations_has_them_sampled():
    model = small_model("Nowcast", priors={"effect_sd[shock]": bh.Prior.between(0.5, 0.6)})
    fit = model.sample(draws=200, chains=2, seed=1, progress=False)
    assert 0.5 < fit.draws("effect_sd").sel(effect_sd_dim="shock").median() < 0.6
    assert (fit.curve("origins")["upper"] < 500).all()


@pytest.mark.slow
def test_the_growth_rate_allows_for_the_doubt_about_the_standard_deviations():
    """Each study draws those from their priors."""
    model, rng, errors = DESIGNS["Nowcast"].model(default_priors=True), np.random.default_rng(5), []
    structure = model.study.first.structure
    for _ in range(400):
        sds = np.array([rng.lognormal(np.log(item.sd), item.doubt) for item in structure.effects])
        steps = np.append(1.0, rng.normal(0, sds[structure.owner]))
        truth = structure.values(steps, np.zeros(len(structure.owner))) | {"overdispersion": np.full(3, 0.15)}
        with quietly():
            fit = model.remade(model.simulated({None: truth}, rng)).mle().summary().loc["growth_rate"]
        errors.append((fit["estimate"] + (truth["trend"] + truth["origin_walk"])[-7] / 7) / fit["se"])
    assert np.std(errors) == pytest.approx(1, abs=0.1)
