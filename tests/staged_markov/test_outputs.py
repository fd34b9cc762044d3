"""Curves and tables against ODE solutions, and the model-free estimates against counts."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import integrate, optimize, stats

import bayeshiv as bh

RATES = {(1, 2): 0.3, (1, 4): 0.05, (2, 1): 0.2, (2, 3): 0.4, (2, 5): 0.1, (3, 2): 0.15, (3, 4): 0.5}
RATIO, BREAK, FAR = 2.0, 3.0, 3000.0


def published(rates=RATES, shape=None, piecewise=False):
    values = {move: (rate, rate / 10) for move, rate in rates.items()}
    values |= {"shape": (shape, 0.1)} if shape else {}
    values |= {"hazard_ratio[1->2, from 3]": (RATIO, 0.2)} if piecewise else {}
    clock, breaks = "weibull" if shape else "constant", {(1, 2): [BREAK] * piecewise}
    return bh.StagedMarkov(None, transitions=list(rates), published=values, clock=clock, breakpoints=breaks).mle()


def solve(shape, piecewise, start, since, stop=()):
    """Occupancy and its integral over time since `since`, and the generator."""

    def generator(time):
        matrix, power = np.zeros((5, 5)), shape or 1.0
        for (a, b), rate in RATES.items():
            later = RATIO if piecewise and (a, b) == (1, 2) and time >= BREAK else 1.0
            matrix[a - 1, b - 1] = (a not in stop) * later * power * rate * (rate * max(time, 1e-30)) ** (power - 1)
        return matrix - np.diag(matrix.sum(axis=1))

    def slope(time, y):
        return np.concatenate([y[:5] @ generator(since + time), y[:5], time * y[:5] @ generator(since + time)])

    options = {"method": "LSODA", "rtol": 1e-11, "atol": 1e-14, "dense_output": True}
    return integrate.solve_ivp(slope, (0, FAR), np.eye(15)[start - 1], **options).sol, generator


@pytest.mark.parametrize(
    ("shape", "piecewise", "since"),
    [(None, False, 0), (None, True, 0), (None, True, 1), (1.7, False, 0), (0.8, True, 1)],
)
def test_against_the_forward_equations(shape, piecewise, since):
    fit, at = published(shape=shape, piecewise=piecewise), np.array([0.4, 2.5, 7.0])
    path, _ = solve(shape, piecewise, 2, since)
    assert fit.curve("occupancy", at, start=2, since=since)["estimate"].tolist() == approx(
        path(at)[:5].ravel(), abs=1e-8
    )
    assert fit.table("stays", start=2, since=since)["estimate"].tolist() == approx(path(FAR)[5:8], rel=1e-7)
    assert fit.table("stays", start=2, since=since, until=6)["estimate"].tolist() == approx(path(6)[5:10], rel=1e-7)

    path, generator = solve(shape, piecewise, 1, since, stop=[3])
    density = np.array([(path(time)[:5] @ generator(since + time))[2] for time in at])
    arrived = path(at)[2]
    for name, expected in {"cdf": arrived, "survival": 1 - arrived, "density": density}.items():
        assert fit.curve(name, at, end=3, since=since)["estimate"].tolist() == approx(expected, rel=1e-6)
    assert fit.curve("hazard", at, end=3, since=since)["estimate"].tolist() == approx(density / (1 - arrived), rel=1e-6)
    table = fit.table("passage", start=1, end=3, since=since)["estimate"]
    assert table["probability[1]"] == approx(path(FAR)[2], rel=1e-7)
    assert table["mean_if_reached[1]"] == approx(path(FAR)[12] / path(FAR)[2], rel=1e-6)
    assert table["median[1]"] == approx(optimize.brentq(lambda time: path(time)[2] - 0.5, 0, FAR), rel=1e-6)

    path, _ = solve(shape, piecewise, 1, since)
    assert fit.table("passage", start=1, since=since).loc["mean[1]", "estimate"] == approx(
        path(FAR)[5:8].sum(), rel=1e-7
    )


def test_next_states_and_stays():
    fit = published()
    assert fit.table("next_state")["estimate"].tolist()[2:5] == approx(np.array([0.2, 0.4, 0.1]) / 0.7)
    assert fit.summary().loc["mean_stay[2]", "estimate"] == approx(1 / 0.7)
    weibull = published({(1, 2): 0.25}, shape=2.0).summary()["estimate"]
    law = stats.weibull_min(2, scale=4)
    assert weibull[["mean_stay[1]", "mean", "median"]].tolist() == approx([law.mean(), law.mean(), law.median()])


def test_a_median_that_is_never_reached():
    row = published().table("passage", start=1, end=5).loc["median[1]"]
    assert row["estimate"] == np.inf and not row.isna().any()


def test_far_tails():
    fit = published({(1, 2): 2.0, (2, 3): 0.5})
    assert fit.curve("survival", 1000)["estimate"].item() == approx(4 / 3 * np.exp(-500), rel=1e-9)
    assert fit.curve("hazard", [1000, 1e6])["estimate"].tolist() == approx([0.5, 0.5])
    for name, value in {"survival": 1, "cdf": 0, "density": 0, "hazard": 0}.items():
        assert fit.curve(name, -1)["estimate"].item() == value


@given(st.lists(st.floats(-40, 40), min_size=7, max_size=7), st.floats(-3, 3), st.booleans())
def test_extreme_values_give_no_nan(logs, log_shape, weibull):
    likelihood = published(shape=1.5 if weibull else None, piecewise=weibull).model.study.strata[None]
    values = likelihood.start() | {"rate": np.exp(logs)} | ({"shape": np.exp([log_shape])} if weibull else {})
    assert not any(np.isnan(quantity(values)).any() for quantity in likelihood.quantities())
    at = np.array([0.0, 0.01, 5.0, 1e4])
    assert likelihood.curve("occupancy")(values, at).sum(axis=0) == approx(1)
    assert all(np.all(likelihood.curve(name)(values, at) >= 0) for name in ("density", "hazard"))


def test_aalen_johansen_is_kaplan_meier_for_two_states(table):
    times, died = np.array([1, 2, 2, 3, 4, 4, 6, 7.0]), np.array([1, 1, 1, 0, 1, 0, 1, 0], dtype=bool)
    data = table(
        *([(0, "alive"), (time, "dead" if event else "alive")] for time, event in zip(times, died, strict=True))
    )
    fit = bh.StagedMarkov(data, transitions=[("alive", "dead")], exact_entry="dead").npmle()
    assert fit.method == "Aalen-Johansen" and "Aalen–Johansen" in str(fit.notes[-1])
    expected = stats.ecdf(stats.CensoredData(times[died], right=times[~died])).sf
    at = np.array([0.5, 1, 2.5, 4, 6.5])
    assert fit.curve("survival", at)["estimate"].tolist() == approx(expected.evaluate(at))
    assert fit.summary().loc["median", "estimate"] == 4
    greenwood = 5 / 8 * np.sqrt(1 / (8 * 7) + 2 / (7 * 5))
    assert fit.summary().loc["occupancy[alive, at 3.5]", "se"] == approx(greenwood)
    steps = [(1, 8), (2, 7), (1, 4), (1, 2)]
    assert fit.loglik == approx(sum(d * np.log(d / n) + (n - d) * np.log(1 - d / n) for d, n in steps))
    assert fit.curve("survival", 100)[["lower", "upper"]].iloc[0].tolist() == [0, 1]


@pytest.mark.parametrize(("exact", "method"), [([1, 2, 3, 4, 5], "Aalen-Johansen"), ([4, 5], "observed prevalence")])
def test_the_model_free_estimate_follows_the_truth(cohort, exact, method):
    arguments = {"transitions": list(RATES), "exact_entry": exact}
    data = cohort({"rate": list(RATES.values())}, subjects=3000, visits=9, **arguments)
    fit, at = bh.StagedMarkov(data, **arguments).npmle(), [2.0, 5.0, 7.5]
    assert fit.method == method
    for name, options in [("occupancy", {}), ("cdf", {}), *[("cdf", {"end": 3})] * (len(exact) == 5)]:
        found, truth = fit.curve(name, at, prob=0.9999, **options), published().curve(name, at, **options)["estimate"]
        assert ((found["lower"] < truth) & (truth < found["upper"])).all()
        assert (found["upper"] - found["lower"]).max() < 0.12


def test_observed_prevalence_by_hand(table):
    data = table([(0, 1), (2, 2), (4, 2)], [(0, 1), (1.5, 3)], [(0, 1), (3, 1)], [(5, 1), (9, 1)])
    fit = bh.StagedMarkov(data, transitions=[(1, 2), (1, 3), (2, 3)], exact_entry=[3]).mle()
    counts = fit.table("prevalence", at=[0.5, 2, 4], replicates=2).pivot(index="at", columns="state", values="observed")
    assert counts.to_numpy().tolist() == [[4, 0, 0], [2, 1, 1], [1, 1, 1]]
    assert fit.model.npmle().curve("occupancy", 4)["estimate"].tolist() == approx([3 / 8, 3 / 8, 1 / 4])


def test_expected_prevalence_shows_a_wrong_model_and_not_a_right_one(cohort):
    arguments = {"transitions": [(1, 2), (2, 3)], "exact_entry": [3]}
    data = cohort({"rate": [0.3, 0.3], "shape": 2.5}, subjects=1000, clock="weibull", **arguments)

    def missed(clock):
        table = bh.StagedMarkov(data, clock=clock, **arguments).mle().table("prevalence", replicates=100, prob=0.99)
        return np.mean((table["observed"] < table["lower"]) | (table["observed"] > table["upper"]))

    assert missed("constant") > 0.5 and missed("weibull") < 0.1


def test_plots_and_their_labels(cohort):
    arguments = {"transitions": [("$a", "b"), ("b", "$a"), ("b", "dead")], "unit": "years"}
    model = bh.StagedMarkov(cohort({"rate": 0.3}, subjects=60, **arguments), **arguments)
    fit = model.mle()
    diagram = fit.plot("diagram")
    diagram.figure.canvas.draw()
    assert {r"\$a", f"{fit.summary().iloc[0, 0]:.3g}"} <= {text.get_text() for text in diagram.texts}
    assert "simulated" in diagram.get_title("left")
    assert "years" in fit.plot("prevalence", replicates=5).get_xlabel()
    assert model.npmle().plot().get_ylabel() == "Probability"
    with pytest.raises(bh.DataError, match="needs fitted rates"):
        model.npmle().table("stays")
    with pytest.raises(bh.DataError, match="no passage from state dead"):
        fit.curve("cdf", start="dead", end="b")
    with pytest.raises(bh.DataError, match="Unknown option 'begin'"):
        fit.curve("cdf", begin="b")


@pytest.mark.parametrize("options", [{}, {"clock": "weibull"}, {"breakpoints": [3]}])
def test_a_late_entrant_joins_the_risk_set_at_entry(table, options):
    data = table([(0, 1), (1, 2)], [(0, 1), (4, 2)], [(0, 1), (6, 1)], [(2, 1), (3, 2)], [(3.5, 1), (5, 2)])
    fit = bh.StagedMarkov(data, transitions=[(1, 2)], exact_entry=[2], **options).npmle()
    assert fit.curve("survival", [1, 3, 4, 5])["estimate"].tolist() == approx(np.cumprod([2 / 3, 2 / 3, 2 / 3, 1 / 2]))
    assert ["2 subjects entered late" in note.message for note in fit.notes] == [True]


def test_calendar_years_count_from_each_first_row_and_an_empty_risk_set_gets_a_note(table):
    data = table([(0, 1), (1, 2)], [(2, 1), (4, 2)], [(3, 1), (9, 1)])
    arguments = {"transitions": [(1, 2)], "exact_entry": [2]}
    assert "between times 1 and 2" in bh.StagedMarkov(data, **arguments).npmle().notes[-1].message
    fit = bh.StagedMarkov(data.assign(time=data["time"] + 1990), **arguments).npmle()
    assert fit.curve("survival", [1, 2])["estimate"].tolist() == approx([2 / 3, 1 / 3])
    assert "each subject's first row" in fit.notes[-1].message
