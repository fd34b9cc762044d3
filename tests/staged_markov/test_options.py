"""Markers, phases, covariates on misreading, estimated starts and exact rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import integrate, special, stats

import bayeshiv as bh
from bayeshiv.core.likelihood import ROW_EFFECT
from tests.staged_markov.plain import MISREADS, MOVES, STATE_OF, Plain, design
from tests.staged_markov.test_kernel import gradients

FORWARD = {
    "transitions": [(1, 2), (1, 4), (2, 3), (2, 4), (3, 4)],
    "misclassification": ["1->2", "2->1", "2->3", "3->2"],
}
ILLNESS = {"transitions": [(1, 2), (1, 3), (2, 3)], "exact_entry": [3]}
RANGES = {"rate": (0.1, 0.6), "misclassification": (0.05, 0.2), "late_share": (0.1, 0.9), "late_pace": (0.1, 0.9)}


def random_study(seed, marker, phases, misread, estimated, dated, piecewise):
    """A model on simulated data with these options, and the values that the data came from."""
    rng = np.random.default_rng(seed)
    frame = design(rng, 8, 4)
    later = frame["time"] > 0
    frame.loc[later & (frame["subject"] < 2), ["state", "dated"]] = 2, False
    frame.loc[1, "dated"] = dated
    if marker:
        frame["state"] = frame["state"].where((rng.random(len(frame)) < 0.3) | frame["dated"])
        frame["y"] = frame["y"].where(rng.random(len(frame)) < 0.8)
    arguments = {
        "transitions": MOVES,
        "exact_entry": [3],
        "covariates": ["x"],
        "breakpoints": [0.8] * piecewise,
        "phases": {1: 2} if phases else None,
        "start_probabilities": "estimated" if estimated else None,
        "exact": "dated" if dated else None,
    }
    arguments |= {"marker": "y", "marker_order": "rising"} if marker else {}
    arguments |= {"misclassification": MISREADS, "misclassification_covariates": ["x"]} if misread else {}
    template = bh.StagedMarkov(frame, **arguments)
    names = [row.name for row in template.study.first.rows(None)]
    values = {name: rng.uniform(*RANGES.get(name.split("[")[0], (0.7, 1.5))) for name in names}
    values |= {f"marker_mean[{state}]": state - 1.0 for state in range(3 * marker)}
    values |= {f"start_probability[{state}]": (0.5, 0.3, 0.2)[state] for state in range(3 * estimated)}
    data = template.simulate(values, seed=seed)
    return bh.StagedMarkov(data.sample(frac=1, random_state=seed), **arguments), data, values


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.tuples(*[st.booleans()] * 6))
def test_any_options_against_a_sum_over_all_paths(seed, options):
    model, data, values = random_study(seed, *options)
    plain, likelihood, own = Plain(model, values), model.study.first, model.study.read_values(values)[None]
    histories = [plain.paths(rows) for _, rows in data.groupby("subject")]
    assert likelihood.pointwise(own) == approx([np.log(weights.sum()) for _, weights in histories], abs=1e-9)
    exact, numerical = gradients(model, values)
    assert exact == approx(numerical, abs=1e-6)

    chances = [
        np.einsum("p,pvs->vs", weights / weights.sum(), np.eye(4)[STATE_OF[paths]]) for paths, weights in histories
    ]
    assert likelihood.histories().chances(own) == approx(np.vstack(chances), abs=1e-9)
    best = np.concatenate([STATE_OF[paths[weights.argmax()]] for paths, weights in histories])
    assert likelihood.histories().path(own).tolist() == best.tolist()

    (paths, weights), last = histories[0], data[data["subject"] == 1].iloc[-1]
    now = np.bincount(paths[:, -1], weights, 5) / weights.sum()
    future = now @ plain.chances(last["x"], last["time"], last["time"] + 1.5) @ np.eye(4)[STATE_OF]
    assert likelihood.curve("occupancy", subject=1)(own, np.array([1.5]))[:, 0] == approx(future, abs=1e-9)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([0.01, 0.05, 0.2, 30.0]), st.sampled_from([1e-6, 1e6]))
def test_a_long_history_whose_states_differ_by_many_powers_of_ten(seed, sd, unit):
    rng = np.random.default_rng(seed)
    times, marks = np.cumsum(rng.uniform(0.1, 1, 150)), unit * rng.uniform(-0.2, 1.2, 150)
    frame = pd.DataFrame({"subject": 1, "time": times, "y": marks})
    arguments = {"marker": "y", "marker_order": "rising", "start_probabilities": {1: 0.5, 2: 0.5}}
    model = bh.StagedMarkov(frame, state=None, transitions=[(1, 2)], **arguments)
    values = {"rate": 0.05, "marker_mean": [0, unit], "marker_sd": sd * unit}
    # A path is the number of visits in state 1.
    early, late = (np.append(0, np.cumsum(stats.norm.logpdf(marks, mean, sd * unit))) for mean in (0, unit))
    staying = np.exp(-0.05 * (times - times[0]))
    paths = np.log(0.5 * np.array([1, *-np.diff(staying), staying[-1]])) + early + late[-1] - late
    assert model.loglik(values) == approx(special.logsumexp(paths), rel=1e-11)
    exact, numerical = gradients(model, values)
    assert exact == approx(numerical, rel=1e-5, abs=1e-4)


def test_a_rows_own_effect_acts_as_a_covariate_does():
    model, _, values = random_study(3, *[True] * 6)
    plain = model.study.read_values(values | {f"hazard_ratio[{a}->{b}, x]": 1.0 for a, b in MOVES})[None]
    steep = model.study.read_values(values | {f"hazard_ratio[{a}->{b}, x]": np.e for a, b in MOVES})[None]
    effect = {ROW_EFFECT: model.data["x"].to_numpy() - model.study.references["x"]}
    assert model.study.first.with_row_effect().pointwise(plain | effect) == approx(model.study.first.pointwise(steep))


# msm 1.7


@pytest.fixture(scope="module")
def fev(public):
    data = public("fev")
    data["state"] = np.where(data["fev"] == 999, 3, np.nan)
    return lambda **more: bh.StagedMarkov(data, "ptnum", "days", marker="fev", **ILLNESS, **more)


def test_lung_function(fev):
    model = fev(start_probabilities={1: 1})
    values = {"rate": np.exp([-6, -9, -6]), "marker_mean": [100, 54], "marker_sd": [16, 18]}
    assert -2 * model.loglik(values) == approx(52388.7382, abs=5e-5)
    assert fev().loglik(values) == model.loglik(values)
    assert "taken to start in state 1" in str(fev().notes[-1])
    fit = model.mle()
    assert -2 * fit.loglik <= 51815.816 and [note.kind for note in fit.notes] == ["poor_fit"]
    assert "values of fev that follow the last one" in fit.notes[0].message


def test_covariates_on_misreading(cav):
    fit = cav(**FORWARD, misclassification_covariates=["dage"]).mle()
    assert -2 * fit.loglik <= 3911.2495
    assert fit.tests().loc["dage on misclassification", "df"] == 4


def test_exact_rows_are_exact_entries(cav, public):
    data = public("cav").assign(died=lambda frame: frame["state"] == 4)
    assert cav(data, exact_entry=[], exact="died").mle().loglik == approx(-1984.3989, abs=5e-5)
    assert cav(data.assign(died=None), exact_entry=[], exact="died").mle().loglik == approx(-1993.0435, abs=5e-5)


# Markers


@pytest.fixture(scope="module")
def counts():
    """Simulated: 300 subjects whose count falls through two states before death."""
    frame = design(np.random.default_rng(1), 300, 8, state=np.nan)
    arguments = ILLNESS | {"marker": "y", "start_probabilities": "estimated"}
    truth = {"rate[1->2]": 0.3, "rate[1->3]": 0.05, "rate[2->3]": 0.3, "marker_mean[1]": 600, "marker_mean[2]": 300}
    truth |= {"marker_sd[1]": 150, "marker_sd[2]": 80, "start_probability[1]": 0.7}
    return bh.StagedMarkov(frame, marker_order="falling", **arguments).simulate(truth, seed=1), arguments, truth


def test_a_marker_is_recovered_in_any_unit_and_direction(counts):
    data, arguments, truth = counts
    fit = bh.StagedMarkov(data, **arguments).mle()
    table = fit.wald(prob=0.999).loc[list(truth)]
    assert ((table["lower"] < pd.Series(truth)) & (pd.Series(truth) < table["upper"])).all() and not fit.notes
    turned = bh.StagedMarkov(data.assign(y=5 - data["y"] / 1000), **arguments).mle()
    assert turned.loglik == approx(fit.loglik + data["y"].count() * np.log(1000), abs=1e-5)
    assert turned.wald().at["marker_mean[2]", "estimate"] == approx(5 - table.at["marker_mean[2]", "estimate"] / 1000)


def test_a_markers_values_can_be_fixed_tied_and_given_priors(counts):
    data, arguments, truth = counts
    free = bh.StagedMarkov(data, **arguments)
    held = bh.StagedMarkov(data, fixed={"marker_mean[2]": 300}, **arguments)
    assert held.loglik({key: truth[key] for key in truth if key != "marker_mean[2]"}) == approx(free.loglik(truth))
    assert 0 < free.mle().loglik - held.mle().loglik < 5
    tied = bh.StagedMarkov(data, equal=["marker_sd[1]", "marker_sd[2]"], **arguments).mle().wald()["estimate"]
    assert 80 < tied["marker_sd[1]"] == tied["marker_sd[2]"] < 150
    informed = bh.StagedMarkov(data, priors={"marker_mean[1]": bh.Prior.between(500, 700)}, **arguments)
    assert informed.mle().loglik == approx(free.mle().loglik, abs=1e-6)
    swapped = informed.study.read_values(truth)[None] | {"marker_mean": np.array([300.0, 600])}
    assert informed.study.first.loglik(swapped) == -np.inf
    with pytest.raises(bh.DataError, match=r'must fall.*marker_order="rising"'):
        free.loglik(truth | {"marker_mean[2]": 700})


def test_a_marker_needs_no_state_column_without_exact_entries(counts):
    alive = counts[0].dropna(subset="y")
    models = [bh.StagedMarkov(alive, state=state, transitions=[(1, 2)], marker="y") for state in (None, "state")]
    values = {"rate": 0.3, "marker_mean": [600, 300], "marker_sd": 100}
    assert models[0].loglik(values) == models[1].loglik(values)
    assert list(models[0].simulate(values, seed=1)) == ["subject", "time", "y"]


# Phases


def stays(times):
    rows = [(subject, at, state) for subject, time in enumerate(times) for at, state in ((0, 1), (time, 2))]
    return pd.DataFrame(rows, columns=["subject", "time", "state"])


@pytest.mark.parametrize("count", [2, 3])
def test_equal_phases_in_a_row_are_a_gamma_stay(count):
    times, labels = np.random.default_rng(0).gamma(count, 2, 50), [""] if count == 2 else [", 2", ", 3"]
    fixed = {f"{name}{label}]": 1 for name in ("late_share[1->2", "late_pace[1") for label in labels}
    fit = bh.StagedMarkov(stays(times), transitions=[(1, 2)], exact_entry=[2], phases={1: count}, fixed=fixed).mle()
    exact, found = stats.gamma(count, scale=times.mean() / count), fit.wald()["estimate"]
    assert fit.loglik == approx(exact.logpdf(times).sum())
    expected = [exact.mean(), exact.mean(), exact.median(), count**-0.5]
    assert found[["mean_stay[1]", "mean", "median", "stay_cv[1]"]].tolist() == approx(expected, rel=1e-5)
    assert fit.curve("hazard", at=3)["estimate"].item() == approx(exact.pdf(3) / exact.sf(3), rel=1e-5)
    assert fit.curve("occupancy", at=3)["estimate"].tolist() == approx([exact.sf(3), exact.cdf(3)], rel=1e-5)


def test_a_falling_hazard_is_found():
    rng = np.random.default_rng(0)
    times = rng.exponential(np.where(rng.random(1000) < 0.6, 0.5, 5))
    fit = bh.StagedMarkov(stays(times), transitions=[(1, 2)], exact_entry=[2], phases={1: 2}).mle()
    assert fit.loglik > np.log(1.2 * np.exp(-2 * times) + 0.08 * np.exp(-times / 5)).sum()
    assert fit.wald().at["stay_cv[1]", "lower"] > 1.4 and not fit.notes


@given(st.integers(0, 10**6), st.integers(2, 4))
def test_rates_keep_their_meaning_with_phases(table, seed, count):
    rng = np.random.default_rng(seed)
    model = bh.StagedMarkov(table([(0, 1), (1, 2)]), transitions=[(1, 2), (1, 3)], phases={1: count})
    values = {item.name: rng.uniform(0.2, 0.9, item.size) for item in model.study.first.parameters}
    rows = {row.name: row(values) for row in model.study.first.rows(None)}
    occupancy, times = model.study.first.curve("occupancy"), np.geomspace(1e-9, 1e4, 3000)
    (staying, second, _), mean = occupancy(values, times), 1 / values["rate"].sum()
    first_moment, second_moment = (integrate.trapezoid(staying * times**k, np.log(times)) for k in (1, 2))
    assert (first_moment, rows["mean_stay[1]"], rows["mean"]) == approx([mean] * 3)
    assert second[-1] == approx(values["rate"][0] * mean)
    assert rows["stay_cv[1]"] == approx(np.sqrt(2 * second_moment / mean**2 - 1))


# The simulator shares no code with the likelihood, so the score has mean 0 at the truth only if both are right.


@pytest.mark.parametrize("marker", [False, True])
def test_the_score_at_the_truth_is_centred(marker):
    small, _, values = random_study(5, marker, True, not marker, True, False, True)
    frame = design(np.random.default_rng(0), 3000, 5, state=np.nan if marker else 0)
    model = small.remade(small.remade(frame).simulate(values, seed=1))
    likelihood, own = model.study.first, model.study.read_values(values)[None]
    for name, value in own.items():
        steps = 1e-5 * np.eye(len(value))
        batch = {key: np.tile(item, (len(value), 1)) for key, item in own.items()}
        scores = likelihood.pointwise(batch | {name: value + steps}) - likelihood.pointwise(
            batch | {name: value - steps}
        )
        assert np.all(np.abs(scores.sum(axis=1)) < 4 * np.linalg.norm(scores, axis=1)), name


def test_simulated_deaths_are_dated_as_often_as_real_ones(cav, public):
    data = public("cav").assign(dated=lambda frame: (frame["state"] == 4) & (frame["PTNUM"] % 4 == 0))
    simulated = cav(data, exact_entry=[], exact="dated").simulate({"rate": 0.2}, seed=1)
    share = simulated.groupby("state")["dated"].mean()
    assert share[4] == approx(data.loc[data["state"] == 4, "dated"].mean(), abs=0.07) and not share[:3].any()


def test_known_first_states_give_their_shares(table):
    data = table(*[[(0, 1), (1, 2)]] * 5, *[[(0, 2), (1, 3)]] * 2, [(0, 2)], [(0, 1), (1, 1)], [(0, 2), (1, 2)])
    fit = bh.StagedMarkov(data, transitions=[(1, 2), (2, 3)], start_probabilities="estimated").mle()
    assert fit.wald().loc["start_probability[2]", ["estimate", "se"]].tolist() == approx([0.4, 0.024**0.5], rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"phases": {3: 2}}, "nobody leaves"),
        ({"phases": [1]}, "must map states"),
        ({"phases": {1: 1.5}}, "whole number"),
        ({"phases": {1: 10**9}}, "fewer `phases`"),
        ({"phases": {1: 2}, "clock": "weibull"}, "not built"),
        ({"misclassification_covariates": ["x"]}, "need `misclassification`"),
        ({"misclassification": ["1->2"], "misclassification_covariates": {"1->2": ["x"]}}, "one list"),
        ({"marker_order": "rising"}, "needs a `marker`"),
        ({"marker": "x", "marker_order": "up"}, "Unknown marker_order"),
        ({"marker": "x", "covariates": ["x"]}, "both name column"),
        ({"marker": "same"}, "two different values"),
        ({"marker": "x", "state": None}, "need a `state` column"),
        ({"marker": "x", "exact_entry": [1, 2, 3]}, "there are none"),
        ({"state": None}, "takes a column name"),
        ({"exact": "x"}, "neither true nor false"),
        ({"exact": "same"}, "must enter its state"),
        ({"start_probabilities": "estimate"}, 'or be "estimated"'),
        ({"start_probabilities": "estimated", "transitions": [(1, 2), (1, 3)]}, "only one state"),
        ({"clock": "weibull_by_transition"}, "every move at its exact time"),
    ],
)
def test_what_cannot_be_fitted_is_refused(table, arguments, cause):
    data = table([(0, 1), (1, 1), (2, 2), (3, 3)]).assign(x=[0.5, 2, 3, 4], same=1)
    with pytest.raises(bh.DataError, match=cause):
        bh.StagedMarkov(data, **(ILLNESS | arguments))


@pytest.mark.parametrize(
    ("arguments", "doubt"),
    [({"phases": {2: 2}}, "1 subject may be first seen in state 2"), ({"exact": "dated"}, "may have passed unseen")],
)
def test_assumptions_get_a_note(table, arguments, doubt):
    data = table([(0, 1), (1, 2), (3, 3)], [(0, 2), (1, 2)]).assign(dated=[0, 1, 1, 0, 0])
    assert [doubt in str(note) for note in bh.StagedMarkov(data, **ILLNESS, **arguments).notes] == [True]


def test_phases_that_the_visits_cannot_show_get_a_note(table):
    data = table(*[[(0, 1), (1, 1)]] * 60, *[[(0, 1), (1, 2)]] * 40)
    fit = bh.StagedMarkov(data, transitions=[(1, 2)], phases={1: 2}).mle()
    assert [note.kind for note in fit.notes if "late_pace[1]" in note.quantities] == ["not_identified"]
    assert fit.summary().at["mean_stay[1]", "upper"] == np.inf
