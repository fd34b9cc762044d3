"""Reading, constraints, simulation, saving and the posterior."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import bayeshiv as bh

CHAIN = [(1, 2), (2, 3)]
ILLNESS = {"transitions": [(1, 2), (1, 3), (2, 1), (2, 3)], "exact_entry": [3]}
TRUTH = {"rate": [0.3, 0.05, 0.2, 0.25]}


@pytest.fixture(scope="module")
def data(cohort):
    return cohort(TRUTH | {"hazard_ratio": 1.0}, covariates=["age", "sex"], **ILLNESS)


def estimates(frame, **changes):
    return bh.StagedMarkov(frame, **(ILLNESS | changes)).mle().wald()["estimate"]


def kinds(fit):
    return {note.kind: note for note in fit.notes}


def test_order_names_and_lone_visits_change_nothing(data):
    names = {1: "Well", 2: "ill", 3: "dead"}
    other = pd.concat([data, pd.DataFrame({"subject": [9001, 9002], "time": 0.0, "state": 1})], ignore_index=True)
    other = other.assign(state=other["state"].map(names)).sample(frac=1, random_state=0)
    before = other.copy()
    moves = [(names[a].lower(), names[b]) for a, b in ILLNESS["transitions"]]
    fit = bh.StagedMarkov(other, transitions=moves, exact_entry="DEAD").mle()
    assert fit.wald()["estimate"].tolist() == approx(estimates(data).tolist(), rel=1e-9)
    assert fit.wald().index[0] == "rate[well->ill]"
    assert "2 subjects with only one visit" in str(kinds(fit)["rows_left_out"])
    pd.testing.assert_frame_equal(other, before)


def test_a_repeated_row_is_left_out_with_a_note(data):
    model = bh.StagedMarkov(pd.concat([data, data.iloc[[3]]], ignore_index=True), **ILLNESS)
    assert model.loglik(TRUTH) == bh.StagedMarkov(data, **ILLNESS).loglik(TRUTH)
    assert f"row {len(data)}" in str(kinds(model)["rows_left_out"])


def test_a_stay_that_may_be_a_return_gets_a_note(table):
    data, moves = table([(0, "home"), (1, "ward"), (3, "ward")]), ["home->ward", "ward->home"]
    assert "row 2" in str(kinds(bh.StagedMarkov(data, transitions=moves, exact_entry="ward"))["assumption"])
    assert not bh.StagedMarkov(data, transitions=moves, exact_entry=["home", "ward"]).notes


def test_weights_count_subjects(data):
    counts = data["subject"] % 3
    copies = pd.concat([data[counts > copy].assign(subject=data["subject"] + 1000 * copy) for copy in range(2)])
    weighted = bh.StagedMarkov(data.assign(n=counts), weight="n", **ILLNESS)
    assert weighted.loglik(TRUTH) == approx(bh.StagedMarkov(copies, **ILLNESS).loglik(TRUTH), rel=1e-12)
    assert weighted.simulate(TRUTH, seed=0)["subject"].nunique() == copies["subject"].nunique()


@pytest.mark.parametrize("clock", ["constant", "weibull"])
def test_units_do_not_matter(data, clock):
    options = {"clock": clock, "covariates": {(1, 2): ["age"]}}
    years, months = estimates(data, **options), estimates(data.assign(time=12 * data["time"]), **options)
    factor = {"rate": 1 / 12, "hazard_ratio": 1, "shape": 1}
    assert months.tolist() == approx([value * factor.get(name.split("[")[0], 12) for name, value in years.items()])
    days = bh.StagedMarkov(data.assign(age=365 * data["age"]), **ILLNESS, **options)
    assert days.mle().loglik == approx(bh.StagedMarkov(data, **ILLNESS, **options).mle().loglik, abs=1e-7)


def test_dates_count_from_the_first_visit_or_by_the_calendar(data):
    days = np.ceil(data["time"] * 365.25) + (data["state"] == 3)
    calendar = days + 20 * (data["subject"] % 50)
    dated = data.assign(time=(pd.Timestamp("2001-01-01") + pd.to_timedelta(calendar, "D")).dt.strftime("%Y-%m-%d"))
    options = {"clock": "weibull", "breakpoints": {(1, 2): [2]}}
    expected = estimates(data.assign(time=days / 365.25), **options)
    assert estimates(dated, **options).tolist() == approx(expected.tolist(), rel=1e-5)
    found = estimates(dated, breakpoints={(1, 2): ["2004-01-01"]})
    expected = estimates(data.assign(time=(calendar + 0.5) / 365.25), breakpoints={(1, 2): [1095 / 365.25]})
    assert found.tolist() == approx(expected.tolist(), rel=1e-5)
    assert "hazard_ratio[1->2, from 2004-01-01]" in found
    day_first = dated.assign(time=pd.to_datetime(dated["time"]).dt.strftime("%d/%m/%Y"))
    model = bh.StagedMarkov(day_first, breakpoints=["01/02/2004"], date_format="%d/%m/%Y", **ILLNESS)
    assert "from 2004-02-01" in repr(model._changed())
    model = bh.StagedMarkov(dated, **ILLNESS)
    assert model._changed(model.simulate({"rate": 1e6}, seed=0)).data["time"].str.startswith("200").all()


def test_a_covariate_may_be_missing_only_on_a_last_row(data):
    last = ~data["subject"].duplicated(keep="last")
    found = estimates(data.assign(age=data["age"].mask(last)), covariates={(1, 2): ["age"]})
    assert found.tolist() == approx(estimates(data, covariates={(1, 2): ["age"]}).tolist())
    with pytest.raises(bh.DataError, match=r"'age', row 0: the covariate is missing"):
        estimates(data.assign(age=data["age"].mask(data.index == 0)), covariates=["age"])


def test_results_for_a_covariate_profile_and_period(data):
    fit = bh.StagedMarkov(data, covariates={"1->2": "sex"}, breakpoints={"1->2": [2]}, **ILLNESS).mle()
    rows = fit.wald()["estimate"]
    expected = rows["rate[1->2]"] * rows["hazard_ratio[1->2, sex=M]"] * rows["hazard_ratio[1->2, from 2]"]
    assert fit.table("rates", covariates={"sex": "M"}, since=2).loc["rate[1->2]", "estimate"] == approx(expected)


def test_strata_are_fitted_apart(data):
    model = bh.StagedMarkov(data, by="sex", **ILLNESS)
    fit = model.mle()
    assert fit.wald().loc["rate[M, 1->2]", "estimate"] == approx(estimates(data[data["sex"] == "M"]).iloc[0], rel=1e-5)
    assert set(model.npmle().curve("occupancy")["sex"]) == {"F", "M"}
    assert "total_stay[F, 1]" in fit.table("stays").index


def test_equal_and_fixed_rates(table):
    data = table([(0, 1), (2, 2), (3, 3)], [(0, 1), (1, 2), (4, 2)])
    arguments = {"transitions": CHAIN, "exact_entry": [1, 2, 3]}
    tied = bh.StagedMarkov(data, equal=[["rate[1->2]", (2, 3)]], **arguments)
    assert tied.mle().wald()["estimate"].iloc[:2].tolist() == approx([3 / 7, 3 / 7])
    assert tied.mle().aic == approx(2 - 2 * (3 * np.log(3 / 7) - 3))
    with pytest.raises(bh.DataError, match="must equal"):
        tied.loglik({"rate[1->2]": 1.0, "rate[2->3]": 2.0})
    held = bh.StagedMarkov(data, fixed={"rate[1 -> 2]": 0.5}, **arguments).mle()
    assert held.wald()["estimate"][["rate[2->3]", "mean"]].tolist() == approx([1 / 4, 6])
    assert held.loglik == approx(2 * np.log(0.5) - 1.5 + np.log(1 / 4) - 1)


def test_equal_rates_share_their_effects_and_fixed_ones_have_none(data):
    options = {"equal": ["rate[1->3]", "rate[2->3]"], "fixed": {(2, 1): 0.2}, "covariates": ["sex"]}
    rows = estimates(data, **options)
    assert rows["hazard_ratio[1->3, sex=M]"] == rows["hazard_ratio[2->3, sex=M]"] != rows["hazard_ratio[1->2, sex=M]"]
    assert not any("2->1" in name for name in rows.index)


def test_a_fixed_chance_of_misreading_or_hazard_ratio(data):
    options = {"misclassification": [(1, 2), (2, 1)], "covariates": {(1, 2): ["sex"]}} | ILLNESS
    fixed, rest = {"misclassification[1->2]": 0.1, "hazard_ratio[1->2, sex=M]": 1.5}, {"misclassification[2->1]": 0.2}
    expected = bh.StagedMarkov(data, **options).loglik(TRUTH | rest | fixed)
    assert bh.StagedMarkov(data, fixed=fixed, **options).loglik(TRUTH | rest) == approx(expected)


def test_a_transition_never_seen_is_on_the_boundary(cohort):
    data = cohort({"rate": 0.3}, subjects=100, transitions=CHAIN)
    fit = bh.StagedMarkov(data, transitions=[*CHAIN, (2, 1)]).mle()
    assert kinds(fit)["boundary"].quantities == ("rate[2->1]",)
    assert fit.summary().loc["rate[2->1]", ["estimate", "lower"]].tolist() == [0, 0]
    assert np.isfinite(fit.curve("occupancy", at=[1, 5])[["estimate", "lower", "upper"]]).all().all()


def test_a_stage_that_nobody_is_seen_in_is_not_identified(table):
    data = table(*([(0, 1), (1, 2 + (place % 3 == 0))] for place in range(30)))
    assert "rate[1->2]" in kinds(bh.StagedMarkov(data, transitions=CHAIN).mle())["not_identified"].quantities


def test_impossible_histories_are_all_named(table):
    data = table([(0, 1), (1, 2), (2.5, 1)], [(0, 1), (4, 1), (4, 2)], [(0, 1), (1, 7)], [(0, 1), (None, 2)])
    with pytest.raises(bh.DataError) as caught:
        bh.StagedMarkov(data, transitions=CHAIN)
    assert "4 problems" in str(caught.value)
    assert "subject 1 in state 2 at 1 and state 1 at 2.5 (rows 1 and 2)" in str(caught.value)
    assert "two states at one time: subject 2 in state 1 at 4 and state 2 at 4" in str(caught.value)


def test_a_history_that_is_impossible_only_as_a_whole(table):
    with pytest.raises(bh.DataError, match="state 12 at 2 and state 1 at 3"):
        bh.StagedMarkov(table([(0, 1), (1, 2), (2, 12), (3, 1)]), transitions=CHAIN, state_sets={12: [1, 2]})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transitions": None}, "Give `transitions`"),
        ({"transitions": (1, 2)}, "is not a pair"),
        ({"transitions": [(1, 1)]}, "Staying needs no transition"),
        ({"transitions": [(1, 2), "1->2"]}, "twice"),
        ({"transitions": [(a, a + 1) for a in range(60)]}, "limit is 50"),
        ({"exact_entry": [9]}, "Unknown state in `exact_entry`"),
        ({"state_sets": {2: [1, 2]}}, "already a state"),
        ({"state_sets": [1, 2]}, "must map codes"),
        ({"misclassification": [(2, 3)]}, "exact_entry"),
        ({"start_probabilities": {1: 0.5}}, "add up to 0.5"),
        ({"start_probabilities": {2: 1}, "misclassification": [(1, 2)]}, "rule out the first visit"),
        ({"breakpoints": [50]}, "visits run from"),
        ({"breakpoints": ["soon"]}, "finite number"),
        ({"clock": "gamma"}, "Unknown clock"),
        ({"covariates": {(3, 1): ["age"]}}, "Unknown transition"),
        ({"covariates": ["time"]}, "both name column"),
        ({"covariates": [3]}, "column names"),
        ({"subject": None}, "a column name"),
        ({"by": "age"}, "limit is 200"),
        ({"fixed": {"rate[1->2]": 0}}, "above 0"),
        ({"fixed": {"shape": 1}}, "Unknown name in `fixed`"),
        ({"fixed": dict.fromkeys(ILLNESS["transitions"], 1)}, "nothing to estimate"),
        ({"fixed": {(1, 2): 1, (2, 1): 2}, "equal": [[(1, 2), (2, 1)]]}, "another value"),
        ({"equal": [["rate[1->2]"]]}, "two or more"),
        ({"published": {(1, 2): 0.3}}, "standard error"),
        ({"endpoint": 1}, "later states"),
        ({"priors": {"speed": bh.Prior.between(1, 2)}}, "Unknown name in `priors`"),
    ],
)
def test_bad_arguments(data, changes, message):
    with pytest.raises(bh.DataError, match=message):
        bh.StagedMarkov(data, **(ILLNESS | changes))


def test_what_a_model_without_data_refuses():
    with pytest.raises(bh.DataError, match=r"needs an estimate and a standard error for rate\[2->3\]"):
        bh.StagedMarkov(None, transitions=CHAIN, published={(1, 2): (1, 0.1)})
    model = bh.StagedMarkov(None, transitions=CHAIN, published={(1, 2): (1, 0.1)}, fixed={(2, 3): 2})
    with pytest.raises(bh.DataError, match="no data"):
        model.npmle()


def test_a_group_or_weight_must_not_change_within_a_subject(data):
    with pytest.raises(bh.DataError, match="'n' changes within a subject"):
        bh.StagedMarkov(data.assign(n=1 + data.index % 2), weight="n", **ILLNESS)


cell = st.one_of(st.integers(0, 4), st.sampled_from([None, "x", -1, 1e-9, 1e9]))
tidy_row = st.tuples(st.integers(1, 3), st.integers(0, 30), st.integers(1, 2))


@given(
    st.lists(tidy_row, max_size=8, unique_by=lambda row: row[:2]),
    st.lists(st.tuples(cell, cell, cell), max_size=1),
    st.sampled_from([[], [3], [1, 2, 3]]),
)
def test_any_table_ends_in_a_fit_or_a_data_error(rows, stray, exact):
    frame = pd.DataFrame(rows + stray, columns=["subject", "time", "state"])
    try:
        model = bh.StagedMarkov(frame, transitions=[(1, 2), (2, 1), (2, 3)], exact_entry=exact)
        fit = model.mle()
        free = model.npmle()
    except bh.DataError:
        return
    assert not fit.summary()[["estimate", "lower", "upper"]].isna().any().any()
    assert not free.summary().isna().any().any() and not free.curve("occupancy").isna().any().any()


@pytest.mark.parametrize(
    ("changes", "truth"),
    [
        ({"clock": "weibull"}, {"shape": 1.6}),
        ({"clock": "weibull", "exact_entry": [1, 2, 3]}, {"shape": 0.7}),
        ({"covariates": {(1, 2): ["sex"]}, "breakpoints": {(2, 3): [2]}}, {"hazard_ratio": 2.0}),
        ({"misclassification": [(1, 2), (2, 1)], "start_probabilities": {1: 0.8, 2: 0.2}}, {"misclassification": 0.1}),
    ],
)
def test_recovery_from_a_simulated_cohort(cohort, changes, truth):
    arguments = ILLNESS | changes
    model = bh.StagedMarkov(cohort(TRUTH | truth, subjects=4000, **arguments), **arguments)
    fit = model.mle()
    # Twice the gap is about chi-squared on at most 6 degrees of freedom, whose 99.9% point is 22.5.
    assert 0 < 2 * (fit.loglik - model.loglik(TRUTH | truth)) < 22.5
    assert fit.wald().loc["rate[1->2]", "se"] < 0.02


def test_the_score_has_mean_zero_when_a_study_is_simulated_again(stages):
    """Deaths cut histories short and some visits tell only a set, so the schedule has to be rebuilt."""
    model, rates = stages(), np.array([0.4, 0.03, 0.05, 0.04])
    rng, scores = np.random.default_rng(0), []
    for _ in range(60):
        again = model._changed(model._simulate({None: {"rate": rates}}, rng))
        scores.append(again.study.strata[None].value_and_gradient({"rate": rates})[1]["rate"])
    assert (again.data["state"] == "23").any()
    assert np.all(np.abs(np.mean(scores, axis=0)) < 3.5 * np.std(scores, axis=0) / np.sqrt(len(scores)))


@given(st.lists(st.floats(-9, 6), min_size=4, max_size=4), st.floats(-1.5, 0.3), st.sampled_from([[], [3]]))
def test_extreme_simulations_are_accepted(data, logs, log_shape, exact):
    model = bh.StagedMarkov(data.iloc[:60], clock="weibull", **(ILLNESS | {"exact_entry": exact}))
    values = {"rate": np.exp(logs), "shape": np.exp(log_shape)}
    assert np.isfinite(model._changed(model.simulate(values, seed=1)).loglik(values))


def test_a_bootstrap_draws_whole_subjects(data):
    model = bh.StagedMarkov(data, **ILLNESS)
    drawn = model.resampled(np.random.default_rng(0))
    own, other = (frame.groupby("subject")["time"].agg(tuple) for frame in (data, drawn))
    assert len(other) == len(own) > other.nunique() and set(other) < set(own)


def test_fits_are_saved_and_pickled(data, tmp_path):
    options = {"covariates": {(1, 2): ["sex"]}, "state_sets": {12: np.array([1, 2])}, "fixed": {(1, 3): 0.05}}
    model = bh.StagedMarkov(data, **ILLNESS, **options)
    bare = bh.StagedMarkov(None, transitions=CHAIN, published=dict.fromkeys(CHAIN, (1, 0.1)))
    for fit in (model.mle(), model.npmle(), bare.mle()):
        summary = fit.summary()
        for copy in (bh.load(fit.save(tmp_path / "fit.nc")), pickle.loads(pickle.dumps(fit))):
            pd.testing.assert_frame_equal(copy.summary(), summary)
            pd.testing.assert_frame_equal(copy.curve("cdf", at=2), fit.curve("cdf", at=2))


def test_the_frequentist_path_stays_light():
    script = (
        "import sys, bayeshiv as bh\n"
        "model = bh.StagedMarkov(bh.datasets.load('hiv_stages'), transitions=[(1, 2), (2, 3), (3, 4), (4, 5)],"
        " state_sets={23: [2, 3]})\n"
        "model.mle().summary(), model.npmle().summary(), bh.CompetingMortality(None).mle().summary()\n"
        "print({'pymc', 'pytensor', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"


def test_a_weibull_posterior_matches_a_grid(cohort):
    import pymc as pm

    arguments = {"transitions": CHAIN, "exact_entry": [3], "clock": "weibull"}
    model = bh.StagedMarkov(cohort({"rate": [0.3, 0.4], "shape": 1.5}, **arguments), **arguments)
    posterior = model.sample(seed=1, progress=False)
    assert not posterior.notes
    rows = model.mle().wald().iloc[:3]
    axes = np.log(rows[["estimate"]].to_numpy()) + np.outer(rows["se"] / rows["estimate"], np.linspace(-5, 5, 15))
    logs = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    centres, spreads = np.log([2 / model.data["time"].max()] * 2 + [1]), np.array([2, 2, 0.5])
    heights = model.study.strata[None].loglik({"rate": np.exp(logs[:, :2]), "shape": np.exp(logs[:, 2:])})
    weights = np.exp(heights - heights.max() - np.sum(((logs - centres) / spreads) ** 2, axis=1) / 2)
    mean = np.average(logs, axis=0, weights=weights)
    spread = np.sqrt(np.average((logs - mean) ** 2, axis=0, weights=weights))
    drawn = np.log(np.dstack([posterior.idata["posterior"][name] for name in ("rate", "shape")]))
    assert np.all(np.abs(drawn.mean(axis=(0, 1)) - mean) < 0.08 * spread)
    assert drawn.std(axis=(0, 1)) == approx(spread, rel=0.06)
    assert posterior.idata["log_likelihood"]["observed"].sizes["subject"] == 300

    built = model.pymc_model
    point = {"rate_log__": np.log([0.3, 0.4]), "shape_log__": np.log(1.5)}
    density = built.compile_logp([built["observed"]], mode="FAST_COMPILE")(point)
    assert density == approx(model.loglik({"rate": [0.3, 0.4], "shape": 1.5}))
    drawn = pm.draw(built["observed"], draws=3, random_seed=1, mode="FAST_COMPILE")
    assert drawn.shape == (3, 300) and set(np.unique(drawn)) <= {0, 1, 2}


def test_a_cohort_simulated_from_the_model_passes_its_check_of_prevalence():
    design = {"transitions": [(1, 2), (2, 3), (3, 4), (4, 5)], "exact_entry": [5], "state_sets": {23: [2, 3]}}
    visits = bh.datasets.load("hiv_stages")
    table = bh.StagedMarkov(visits, "subject", "time", "state", **design).mle().table("prevalence", prob=0.99)
    assert "2 or 3 or 23" in set(table["state"])
    assert table["observed"].between(table["lower"], table["upper"]).mean() > 0.9


def test_equal_baselines_leave_each_rate_its_own_effect(table, tmp_path):
    data = table([(0, 1), (2, 2), (3, 3)], [(0, 1), (1, 2), (4, 2)], [(0, 1), (1, 2), (6, 3)], [(0, 1), (1, 2), (4, 2)])
    arguments = {"transitions": CHAIN, "exact_entry": [1, 2, 3], "covariates": ["treated"]}
    data["treated"] = (data["subject"] > 2).astype(int)
    fit = bh.StagedMarkov(data, equal_baselines=[CHAIN], **arguments).mle()
    # Moves over time at risk: pooled for the untreated, and by transition for the treated.
    expected = [3 / 7, 3 / 7, (2 / 2) / (3 / 7), (1 / 8) / (3 / 7)]
    for same in (fit, bh.load(fit.save(tmp_path / "fit.nc"))):
        assert same.wald()["estimate"].iloc[:4].tolist() == approx(expected, rel=1e-4)
    assert not fit.model.notes
    assert "equal_baselines" in bh.StagedMarkov(data, equal=[CHAIN], **arguments).notes[0].message
    ratios = ["hazard_ratio[1->2, treated]", "hazard_ratio[2->3, treated]"]
    assert not bh.StagedMarkov(data, equal=[CHAIN, ratios], **arguments).notes
    with pytest.raises(bh.DataError, match="name in `equal_baselines`"):
        bh.StagedMarkov(data, equal_baselines=[ratios], **arguments)


def test_a_weibull_clock_that_may_not_start_at_the_origin_gets_a_note(table):
    data = table([(0, 1), (2, 2), (3, 3)], [(1, 2), (4, 3)], [(0, 1), (5, 1)])

    def messages(time):
        return [
            note.message for note in bh.StagedMarkov(data.assign(time=time), transitions=CHAIN, clock="weibull").notes
        ]

    assert not messages(data["time"])
    assert "from 1985 to 1990, like a calendar's" in messages(data["time"] + 1985)[0]
    assert "not in state 1 in row" in messages(pd.Timestamp("1985-01-09") + pd.to_timedelta(data["time"] * 99, "D"))[0]


def test_a_mistyped_subject_is_named_with_its_row(table):
    data = table([(0, 1), (2, 2), (3, 3)], [(0, 1), (4, 2), (5, 2)])
    data.loc[4, "subject"] = 22
    assert "(22). Check row 4 for a mistyped 'subject'" in bh.StagedMarkov(data, transitions=CHAIN).notes[0].message


def staggered_visits():
    """Simulated: 40 subjects recruited over 20 years, each seen four times in about three."""
    rng = np.random.default_rng(0)
    days = rng.integers(0, 7300, (40, 1)) + np.cumsum(rng.integers(300, 430, (40, 4)), axis=1)
    states = np.sort(rng.integers(1, 4, (40, 4)), axis=1)
    states[:2] = [1, 1, 2, 3], [1, 1, 1, 1]
    time = pd.Timestamp("1985-01-01") + pd.to_timedelta(days.ravel(), "D")
    return pd.DataFrame({"subject": np.repeat(np.arange(40), 4), "time": time, "state": states.ravel()})


def test_a_mistyped_year_inside_the_study_is_named_by_its_gap():
    data = staggered_visits()
    assert not bh.StagedMarkov(data, transitions=CHAIN).notes
    data.loc[0, "time"] -= pd.DateOffset(years=10)
    assert data["time"].min() < data.loc[0, "time"]
    (note,) = bh.StagedMarkov(data, transitions=CHAIN).notes
    assert "'time', rows 0 and 1: the gap" in note.message


@pytest.mark.parametrize(("subject", "weight", "named"), [(0, 500, "0, 1, 2 and 3"), (1, 500, ""), (1, 1e9, "4, 5")])
def test_a_subject_that_outweighs_the_rest_is_named(subject, weight, named):
    data = staggered_visits()
    model = bh.StagedMarkov(
        data.assign(n=np.where(data["subject"] == subject, weight, 1)), transitions=CHAIN, weight="n"
    )
    assert [f"'n', rows {named}" in note.message for note in model.notes] == [True] * bool(named)


def test_covariates_of_different_transitions_may_be_collinear():
    data = staggered_visits().eval("men = subject % 2").eval("women = 1 - men")
    same = bh.StagedMarkov(data, transitions=CHAIN, covariates=["men"]).mle()
    apart = bh.StagedMarkov(data, transitions=CHAIN, covariates={(1, 2): ["men"], (2, 3): ["women"]}).mle()
    assert apart.loglik == pytest.approx(same.loglik, abs=1e-6)
    with pytest.raises(bh.DataError, match="'women' is collinear with 'men'"):
        bh.StagedMarkov(data, transitions=CHAIN, covariates={(1, 2): ["men", "women"]})


def test_start_probabilities_may_be_counted_from_the_table(tmp_path):
    data = staggered_visits()
    shares = data.groupby("subject")["state"].first().value_counts(normalize=True)
    counted, typed = (
        bh.StagedMarkov(data, transitions=CHAIN, misclassification=[(1, 2)], start_probabilities=given).mle()
        for given in (shares, dict(shares.items()))
    )
    assert bh.load(counted.save(tmp_path / "fit.nc")).loglik == typed.loglik
