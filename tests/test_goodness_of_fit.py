"""The checks of fit: they find what is wrong, their remedy clears it, and they leave right models alone."""

import html
import pickle
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import bayeshiv as bh
from bayeshiv.components.count_checks import Counts
from bayeshiv.components.delay_checks import Bent
from bayeshiv.components.score_tests import Residuals
from bayeshiv.core import goodness
from bayeshiv.core.likelihood import ROW_EFFECT
from bayeshiv.models.staged_markov.departures import edge_chances, spells, subject_scores
from bayeshiv.models.staged_markov.goodness import _Intervals
from bayeshiv.plotting.goodness import pictured
from tests.examples import MODELS, posterior_of, small_model
from tests.simulated_outbreaks import START, steady_outbreak
from validation.misfit_studies import cohort, competing, diagnoses, followed, outbreak, plane, staged, surveillance

pytestmark = pytest.mark.filterwarnings("ignore::bayeshiv.NoteWarning")
CLASSES = {
    cohort: bh.DoublyCensored,
    followed: bh.DoublyCensored,
    plane: bh.PoissonPlane,
    staged: bh.StagedMarkov,
    competing: bh.CompetingMortality,
    diagnoses: bh.BackCalculation,
    surveillance: bh.CD4BackCalculation,
    outbreak: bh.Nowcast,
}


def model(simulate, change=lambda table: table, seed=0, **arguments):
    table, own, _ = simulate(np.random.default_rng(seed))
    return CLASSES[simulate.func](change(table), **(own | arguments))


def alarms(fit):
    return " ".join(note.message for note in fit.notes if note.kind == "poor_fit")


def with_columns(table):
    if "start" in table:
        return table.assign(share=1 - 0.7 * 0.3 ** (19 - table["start"]))
    return table.assign(when=table["origin"]) if "origin" in table else table


NB = {"counts": "negative_binomial"}
REMEDIES = [
    (partial(cohort, n=300, delay="mixed"), "shape", 'family="spline"', {"family": "spline"}),
    (partial(cohort, n=500, drift=1.0), "drift", "`covariates`", {"covariates": ["negative"]}),
    (partial(cohort, n=500, seen="cases", stated=False), "drift", "`observed_until`", {"observed_until": 11}),
    pytest.param(
        partial(plane, n=1500, delay="lognormal"),
        "shape",
        'family="spline"',
        {"family": "spline"},
        marks=pytest.mark.slow,
    ),
    (partial(plane, n=1000, drift=1.5), "drift", "`covariates`", {"covariates": ["when"], "likelihood": "truncated"}),
    pytest.param(
        partial(plane, n=1000, origins="peaked"),
        "intensity",
        "random_walk",
        {"intensity": "random_walk", "step": 0.5},
        marks=pytest.mark.slow,
    ),
    (partial(plane, n=6000, step=0.5, noise=0.4), "overdispersion", "negative_binomial", NB),
    (partial(staged, n=400, power=1.6), "clock", 'clock="weibull"', {"clock": "weibull"}),
    pytest.param(
        partial(staged, n=400, frailty=0.8),
        "subjects",
        'group_effects="subject"',
        {"group_effects": "subject"},
        marks=pytest.mark.slow,
    ),
    (partial(competing, n=4000, ageing=1.3), "transitions", 'death="weibull"', {"death": "weibull"}),
    (partial(diagnoses, n=10_000, noise=0.2), "overdispersion", "negative_binomial", NB),
    (partial(diagnoses, n=10_000, unreported=0.7), "latest", "`reported`", {"reported": "share"}),
    (partial(surveillance, n=20_000, dip=0.6), "dip", "from 2021", {"dips": [2021]}),
    (partial(surveillance, n=50_000, noise=0.2, counts="poisson"), "overdispersion", "negative_binomial", NB),
]


@pytest.mark.parametrize(
    ("simulate", "check", "named", "remedy"), REMEDIES, ids=lambda x: x if isinstance(x, str) else ""
)
def test_a_wrong_model_gets_a_note_whose_remedy_clears_it(simulate, check, named, remedy):
    def cleared(seed):
        fit, mended = (model(simulate, with_columns, seed, **own).mle() for own in ({}, remedy))
        row = fit.goodness_of_fit().loc[check]
        assert row["verdict"] == "poor fit" and named in row["detail"] + row["looks_for"]
        assert row["detail"] in alarms(fit) and f"{row['size']:.0%}" in row["detail"]
        return not alarms(mended) and mended.goodness_of_fit()["p_value"].count() >= 2

    # A right model has a few false alarms in a hundred, and there are many cases here. After one, most must be clear.
    assert cleared(0) or sum(map(cleared, range(1, 41))) >= 34


@pytest.mark.parametrize("name", MODELS)
def test_every_check_that_is_made_has_a_picture(name):
    made = [item for item in small_model(name).mle().verdicts() if item.word != goodness.NOT_MADE]
    assert made and {item.finding.name for item in pictured(made)} == {item.finding.name for item in made}


@pytest.mark.parametrize("design", [{"years": 5}, {"years": 12, "entry": 6}])
def test_a_log_normal_is_told_from_a_weibull_when_only_part_of_it_is_seen(design):
    simulate = partial(followed, n=2000, delay="lognormal", **design)
    assert "the weibull family does not have" in alarms(model(simulate).mle())
    assert model(simulate, family="lognormal").mle().goodness_of_fit().loc["shape", "verdict"] == "passed"


def test_phases_clear_the_note_on_the_state_that_it_names():
    rng = np.random.default_rng(0)
    first, second = rng.exponential(2, 400), rng.gamma(2, 1.5, 400)
    times = np.column_stack([0 * first, first, first + second]).ravel()
    table = pd.DataFrame({"subject": np.arange(400).repeat(3), "time": times, "state": [1, 2, 3] * 400})
    made = partial(bh.StagedMarkov, table, transitions=[(1, 2), (2, 3)], exact_entry=[2, 3])
    assert "phases={2: 2}" in alarms(made().mle()) and not alarms(made(phases={2: 2}).mle())


def test_groups_clear_the_note_on_an_effect_that_changes():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"start": 0.0, "end": rng.weibull(np.repeat([1.2, 2.5], 300)), "x": np.repeat([0, 1], 300)})
    made = partial(bh.DoublyCensored, table, "start", "end", "weibull")
    assert "groups of x in `by`" in alarms(made(covariates=["x"]).mle()) and not alarms(made(by="x").mle())


def test_breakpoints_clear_the_note_on_rates_that_step_up():
    def quickened(table):
        return table.assign(time=np.minimum(table["time"], 1.5 + table["time"] / 2))

    made = partial(model, partial(staged, n=500), quickened)
    assert "`breakpoints`" in alarms(made().mle()) and not alarms(made(breakpoints=[3]).mle())


@pytest.mark.slow
def test_pooled_levels_are_checked_one_by_one_and_an_effect_of_ones_own_is_not():
    import pymc as pm

    rng = np.random.default_rng(0)
    parts = [cohort(rng, 300, delay) for delay in ("mixed", "weibull", "weibull")]
    table, settings = (
        pd.concat([part[0].assign(site=f"s{at}") for at, part in enumerate(parts)]),
        {"seed": 1, "draws": 250},
    )
    fit = bh.DoublyCensored(table, **parts[0][1], by="site", pool=True).sample(chains=2, progress=False, **settings)
    assert set(fit.goodness_of_fit().query("verdict == 'poor fit'")["site"]) == {"s0"}
    small = small_model("DoublyCensored")
    with pm.Model(coords=small.coords) as own:
        small.attach(effect=pm.Normal("slope") * np.linspace(-1, 1, len(small.data)))
    extended = small.sample(chains=2, progress=False, pymc_model=own, **settings)
    assert "`effect` of your own" in extended.goodness_of_fit().at["all", "detail"]


def test_a_nowcast_clears_the_note_on_reports_that_pause_at_weekends():
    table = steady_outbreak(0, moved=lambda _, day, rng: day + (day % 7 == 6) * (rng.random(len(day)) < 0.6))
    now = START + pd.Timedelta(days=84)
    own = {"origin": "onset", "event": "reported", "weight": "cases", "max_delay": 14, "unit": "days"}
    known = table[table["reported"] <= now]
    fit = bh.PoissonPlane(known, **own, observed_until=now, family="gamma", step=1, intensity="constant", **NB).mle()
    assert "`Nowcast`" in fit.goodness_of_fit().at["correlation", "detail"]
    assert not alarms(bh.Nowcast(table, **own, now=now).mle())


def test_a_longer_step_clears_the_note_on_batches():
    table, own, _ = outbreak(np.random.default_rng(0), 300, held=0.3)
    assert "`step`" in bh.Nowcast(table, **own).mle().goodness_of_fit().at["batches", "detail"]
    assert not alarms(bh.Nowcast(table, **own | {"step": 7, "max_delay": 2}).mle())


@pytest.mark.parametrize("fault", [{"reshaped": 4}, {"quicker": 1.25}])
def test_a_nowcast_says_when_the_latest_delays_have_changed(fault):
    said = alarms(model(partial(outbreak, n=500, **fault)).mle())
    assert "delays that changed for the latest origins from about 60" in said


@pytest.mark.parametrize("name", MODELS)
def test_every_model_is_checked_and_a_saved_fit_gives_the_same_table(name, tmp_path):
    fit = small_model(name).mle()
    if name == "CompetingMortality":  # this example sees AIDS and death only at visits
        assert "`exact_entry`" in alarms(fit)
        fit = small_model(name, exact_entry=[]).mle()
    table = fit.goodness_of_fit()
    assert table["p_value"].count() >= 2 and not alarms(fit) and "stopped" not in "".join(table["detail"])
    assert (table["p_value"] / table["p_adjusted"])[table["p_adjusted"] < 1].sum() <= 1 + 1e-9
    pd.testing.assert_frame_equal(bh.load(fit.save(tmp_path / "fit.nc")).goodness_of_fit(), table, rtol=1e-3)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).goodness_of_fit(), table)
    assert fit.plot("goodness_of_fit").get_ylabel() == "Observed / expected"


@pytest.mark.parametrize("name", MODELS)
def test_a_posterior_is_checked_as_the_mle_is(name):
    ours, theirs = (fit.goodness_of_fit()["p_value"] for fit in (posterior_of(name), small_model(name).mle()))
    both = (ours - theirs).dropna()
    assert len(both) >= 2 and both.abs().median() < 0.15


@pytest.mark.parametrize("kind", ["mle", "posterior"])
@pytest.mark.parametrize(
    "name", ["PoissonPlane", "DoublyCensored", "StagedMarkov", "CompetingMortality", "BackCalculation"]
)
def test_a_fit_saved_in_format_1_can_be_checked(name, kind):
    table = bh.load(Path(__file__).parent / "saved_fits" / "format_1" / f"{name}_{kind}.nc").goodness_of_fit()
    assert table["p_value"].count() or "no data" in table["detail"].iloc[0]
    assert "stopped" not in "".join(table["detail"])


def windowed(table):
    return table.assign(first=np.floor(table["origin"]), last=np.floor(table["origin"]) + 1)


def lagged(table):
    return table.assign(told=table["event"] + np.random.default_rng(1).weibull(1.3, len(table))).query("told <= 12")


def entered(table):
    return table[table["well"] > 6].assign(entry=lambda own: own["well"] - np.floor(2 * own["well"] - 12) / 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: model(partial(cohort, n=2000), entered, entry="entry"),
        lambda: model(partial(cohort, n=2000, seen="cases", effect=0.3)),
        lambda: model(partial(plane, n=1500), windowed, origin=("first", "last")),
        lambda: model(partial(plane, n=3000, step=0.5), lagged, report="told"),
        lambda: model(partial(plane, n=30_000, step=0.5), family="free", intensity="random_walk", max_delay=6),
        lambda: model(partial(staged, n=2000, misread=0.08), breakpoints=[2.5]),
        lambda: model(partial(staged, n=3000, power=1.4, clock="weibull")),
        lambda: model(partial(competing, n=3000)),
    ],
)
def test_censoring_and_truncation_raise_no_alarm_in_a_large_study(make):
    table = make().mle().goodness_of_fit()
    assert set(table["verdict"]) == {"passed"}


@pytest.mark.parametrize("design", [{"years": 5}, {"years": 12, "entry": 6}, {"years": 12, "gap": 3}])
def test_the_shape_check_keeps_its_level_on_a_right_model(design):
    fits = (model(partial(followed, n=300, **design), seed=seed).mle() for seed in range(60))
    found = np.array([fit.goodness_of_fit().loc["shape", "p_value"] for fit in fits])
    # Bonferroni's bound makes large p-values too large, so only too many small ones count.
    assert stats.kstest(found, "uniform", alternative="greater").pvalue > 0.001 and np.median(found) < 0.9


def test_weights_count_as_subjects_and_a_tiny_misfit_in_a_huge_study_is_no_alarm():
    days = np.arange(30.0)
    shares = np.diff(
        0.99 * stats.weibull_min.cdf(np.arange(31), 2, scale=9) + 0.01 * stats.gamma.cdf(np.arange(31), 3, scale=3)
    )
    table = pd.DataFrame({"origin": 0.0, "well": days, "ill": days + 1})
    made = partial(bh.DoublyCensored, origin="origin", event=("well", "ill"), family="weibull", observed_until=30)
    huge = made(table.assign(n=np.round(1e8 * shares)), weight="n").mle()
    assert huge.goodness_of_fit().at["shape", "verdict"] == "too small to matter" and not alarms(huge)
    counts = np.random.default_rng(0).multinomial(300, shares / shares.sum())
    weighted, each = made(table.assign(n=counts), weight="n"), made(table.loc[table.index.repeat(counts)])
    pd.testing.assert_frame_equal(weighted.mle().goodness_of_fit(), each.mle().goodness_of_fit(), rtol=1e-3)


def test_the_note_names_the_level_and_the_report_draws_it(tmp_path):
    rng = np.random.default_rng(0)
    parts = {"a <b>": cohort(rng, 300, "mixed"), "right": cohort(rng, 300)}
    table = pd.concat([part[0].assign(site=name) for name, part in parts.items()])
    with pytest.warns(bh.NoteWarning, match=r"\[poor_fit\] The data for a <b> show a delay whose shape"):
        fit = bh.DoublyCensored(table, **parts["right"][1], by="site").mle()
    checks = fit.goodness_of_fit()
    assert set(checks.query("verdict == 'poor fit'")["site"]) == {"a <b>"} and len(checks) == 4
    assert "passed" in fit.plot("goodness_of_fit", check="shape", level="right").get_title("left")
    page = bh.report(fit, path=tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Where the model does not fit" in page and 'alt="Check of shape"' in page and "a <b>" not in page
    assert "4 checks of the model's assumptions were made" in html.unescape(page)


def test_a_check_that_cannot_be_made_says_why_and_leaves_the_fit_alone(monkeypatch):
    assert "too few events" in model(partial(cohort, n=8)).mle().goodness_of_fit().at["shape", "detail"]
    assert "no data" in bh.CompetingMortality(None).mle().goodness_of_fit().at["all", "detail"]
    nonparametric = small_model("DoublyCensored").npmle(starts=1)
    assert "sample() or mle()" in nonparametric.goodness_of_fit().at["all", "detail"]
    broken = replace(bh.DoublyCensored.presentation, findings=lambda fit, level: [1 / 0])
    monkeypatch.setattr(bh.DoublyCensored, "presentation", broken)
    fit = small_model("DoublyCensored").mle()
    assert "ZeroDivisionError" in fit.goodness_of_fit().at["all", "detail"] and np.isfinite(fit.loglik)
    with pytest.raises(bh.DataError, match="No check of this fit has a picture"):
        fit.plot("goodness_of_fit")


def test_real_misfits_are_found(public):
    psoriasis = bh.StagedMarkov(public("psor"), "ptnum", "months", "state", [(1, 2), (2, 3), (3, 4)])
    assert psoriasis.mle().goodness_of_fit().at["subjects", "verdict"] == "poor fit"
    german = public("nowcast/germany_covid_hosp").query("event_date >= '2021-09-01' and delay <= 40 and count > 0")
    german = german[pd.to_datetime(german["event_date"]) + pd.to_timedelta(german["delay"], "D") <= "2021-12-15"]
    study = {"weight": "count", "origins_from": "2021-09-01", "observed_until": "2021-12-15", "max_delay": 40}
    hospital = bh.PoissonPlane(german, "event_date", "delay", **study, intensity="random_walk", unit="days", step=1)
    said = alarms(hospital.mle())
    assert "a delay that changes with the time of origin" in said and "negative_binomial" in said and "Nowcast" in said
    men = bh.datasets.load("dutch_aids").query("risk_group == 'homosexual_men'")
    fit = bh.BackCalculation(men, "start", "end", "diagnoses", incubation=bh.Weibull(shape=2.5, scale=11)).mle()
    assert "a jump in the diagnoses at 1997" in alarms(fit)  # when combination therapy came


# The mathematics


@given(st.floats(0.1, 3), st.floats(0.05, 0.5), st.floats(-0.5, 0.5), st.floats(0.8, 1.2), st.booleans())
def test_a_bent_density_integrates_to_its_distribution_function(knot, width, tilt, haste, backwards):
    bent = Bent(bh.Weibull(shape=2, scale=3), knot, width, tilt, haste, backwards)
    assert integrate.quad(bent.density, 0.5, 6)[0] == pytest.approx(bent.cdf(6.0) - bent.cdf(0.5), rel=1e-6)


def test_the_score_test_is_pearsons_in_a_table_of_counts():
    table = np.random.default_rng(0).poisson(30, (3, 4))
    statistic, p, df, expected = stats.chi2_contingency(table)
    counts, (row, column) = Counts(table.ravel(), expected.ravel(), expected.ravel()), np.indices(table.shape)
    margins = np.column_stack([np.eye(3)[row.ravel()], np.eye(4)[column.ravel()]])
    test = Residuals.of(counts.pearson, counts.reach * margins).test(counts.reach * np.eye(12), [30] * 12)
    assert (test.statistic, test.df, test.p_value) == pytest.approx((statistic, df, p))


def test_the_edges_chances_add_up_to_those_of_the_states():
    fit = model(partial(staged, n=40, misread=0.1)).mle()
    histories, point = fit.study.first.histories(), fit.point(None)
    begins, _, state, *_ = arguments = histories._arguments(point)
    sums = np.zeros((len(begins) - 1, 4))
    np.add.at(sums, (np.arange(len(sums)).repeat(np.diff(begins)), state), edge_chances(*arguments))
    np.testing.assert_allclose(sums, histories.hidden_chances(point), atol=1e-12)


def test_a_wave_that_the_data_hardly_show_is_left_out():
    residuals = Residuals(np.array([1.0, 2, 9]), np.zeros((3, 0)))
    assert residuals.smooth_test(np.diag([1, 0.5, 0.5]), 100).statistic == pytest.approx(1 + 4 + 81)
    assert residuals.smooth_test(np.diag([1, 0.5, 0.1]), 100).p_value == pytest.approx(stats.chi2.sf(1, 1) / 0.8)


def test_many_checks_need_stronger_evidence():
    finding = goodness.Finding("shape", "a fault", "this", goodness.Test(8, 1, 0.005, 0.3))
    assert [goodness.judged(dict.fromkeys(levels, (finding,)))[0].word for levels in ("a", "abcdefghij")] == [
        "poor fit",
        "passed",
    ]


def test_the_checks_share_the_chance_of_an_alarm_by_their_weights():
    test = goodness.Test(8, 1, 0.01, 0.3)
    own = [goodness.Finding("shape", "a fault", "this", test, weight=weight) for weight in (4, 1)]
    verdicts = goodness.judged({None: [*own, goodness.Finding.none("Not made.")]})
    assert [item.p_adjusted for item in verdicts[:2]] == pytest.approx([0.0125, 0.05])


def test_a_test_with_a_likeliest_direction_keeps_its_level():
    rng = np.random.default_rng(0)
    slopes, directions = rng.normal(size=(2, 40, 4))
    tests = [Residuals.of(own, slopes).test(directions, [40] * 4, lead=True) for own in rng.normal(size=(3000, 40))]
    assert 0.08 < np.mean([test.p_value < 0.1 for test in tests]) < 0.11


@pytest.mark.parametrize(
    ("simulate", "way"),
    [
        (partial(cohort, n=6000, drift=0.3), "longer"),
        (partial(plane, n=40_000, drift=-0.3), "shorter"),
        (partial(plane, n=100_000, drift=0.2, step=0.5), "longer"),
    ],
)
def test_a_drift_is_given_its_own_size_however_little_of_it_shows(simulate, way):
    row = model(simulate).mle().goodness_of_fit().loc["drift"]
    assert row["verdict"] == "poor fit" and f"{way} than the earliest" in row["detail"]
    assert row["size"] == pytest.approx(abs(np.expm1(simulate.keywords["drift"])), rel=0.4)


def test_the_trends_are_the_scores_of_exactly_timed_stays():
    first, second = np.random.default_rng(0).exponential(size=(2, 5))
    time, rows = np.column_stack([0 * first, first, first + second]).ravel(), np.tile(np.arange(3), 5)
    pace = (rows > 0) * (1 - np.diff(time, prepend=0))  # both rates are 1
    known, units = spells(rows, rows == 0, rows > 0, -1), np.array([0.2, 0.3, 0.4, 3])
    trends = subject_scores(pace[:, None], np.arange(5).repeat(3), *known, time, units, np.ones(2), False)[1]

    def score(start, end, zero, unit, centre):
        def factor(t):
            return np.log1p((t - zero) / unit) - centre

        return factor(end) - integrate.quad(factor, start, end)[0]

    for found, a, b in zip(trends, first, first + second, strict=True):
        early = [score(0, a, 0, 0.4, 2), score(a, b, 0, 0.4, 2)]
        late = score(0, a, 0, 3, 0.25) + score(a, b, 0, 3, 0.25)
        assert found == pytest.approx([score(0, a, 0, 0.2, 2), score(a, b, a, 0.3, 2), sum(early), *early, late])


@pytest.mark.parametrize("options", [{}, {"breakpoints": [2.5]}, {"clock": "weibull"}])
def test_the_pace_is_the_slope_in_a_factor_on_a_subjects_hazards(options):
    fit = model(partial(staged, n=40), **options).mle()
    item, point = fit.study.first, fit.point(None)
    rows = _Intervals(item, item, item.panel, point, -1)
    low, high = (
        item.with_row_effect().pointwise(point | {ROW_EFFECT: np.full(len(fit.model.data), shift)})
        for shift in (-1e-4, 1e-4)
    )
    np.testing.assert_allclose(np.add.reduceat(rows.pace, rows.starts), (high - low) / 2e-4, atol=1e-3)


@pytest.mark.parametrize("alike", [0.3, 0.7])
def test_the_size_of_a_markers_misfit_is_its_correlation_however_long_the_follow_up(alike):
    rng, subjects, visits = np.random.default_rng(0), 60, 40
    noise = rng.multivariate_normal(
        np.zeros(visits), alike ** np.abs(np.subtract.outer(*[range(visits)] * 2)), subjects
    )
    later = np.arange(visits) > rng.exponential(20, (subjects, 1))
    subject, time = np.indices(noise.shape).reshape(2, -1)
    table = pd.DataFrame({"subject": subject, "time": time, "state": np.nan, "y": (20 - 10 * later + noise).ravel()})
    fit = bh.StagedMarkov(table, transitions=[(1, 2)], marker="y").mle()
    check, picture = fit.goodness_of_fit().loc["marker"], fit.plot("goodness_of_fit", check="marker").lines[-1]
    assert picture.get_ydata()[0] < 0.8 and picture.get_ydata()[-1] > 1.2
    # The correlation of 2,340 pairs has a standard error of at most 0.02.
    assert check["verdict"] == "poor fit" and check["size"] == pytest.approx(alike, abs=0.06)
