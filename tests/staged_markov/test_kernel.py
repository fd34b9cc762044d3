"""The compiled likelihood against `expm`, arbitrary precision and numerical gradients."""

from itertools import pairwise, permutations

import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.linalg import expm

import bayeshiv as bh
from bayeshiv.mle.surface import Surface, differences


def gradients(model, values):
    """The kernel's gradient and a numerical one, both on the log scale."""
    surface = Surface(model.study.strata[None])
    point = surface.point(model.study.read_values(values)[None])
    return surface.value_and_gradient(point)[1], differences(surface.loglik, point)[1]


def named(rates):
    return {f"rate[{a}->{b}]": rate for (a, b), rate in rates.items()}


def random_graph(rng, size):
    """A path through all states, and any further moves."""
    others = [move for move in permutations(range(size), 2) if rng.random() < 0.35 and move[0] != size - 1]
    return sorted({*pairwise(range(size)), *others})


def precise_loglik(rates, size, end, time, exact):
    with mpmath.workdps(90):
        generator = mpmath.zeros(size)
        for (a, b), rate in rates.items():
            generator[a, b] += rate
            generator[a, a] -= rate
        chances = mpmath.expm(generator * time)
        return float(mpmath.log((chances * generator)[0, end] if exact else chances[0, end]))


@given(st.integers(0, 10**6), st.sampled_from([(-1, 1), (-12, 0), (-3, 4), (2, 4), (-9, 9)]))
def test_any_entry_at_any_scale(table, seed, powers):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 6))
    rates = {move: 10 ** rng.uniform(*powers) for move in random_graph(rng, size)}
    for end, exact in [*((end, False) for end in range(size)), (size - 1, True)]:
        model = bh.StagedMarkov(table([(0, 0), (1.3, end)]), transitions=list(rates), exact_entry=[end] * exact)
        assert model.loglik(named(rates)) == approx(precise_loglik(rates, size, end, 1.3, exact), rel=1e-10, abs=1e-11)
        own, numerical = gradients(model, named(rates))
        assert own == approx(numerical, rel=1e-6, abs=1e-5 + 1e-9 * abs(model.loglik(named(rates))))


def test_equal_rates(table):
    rates = {(1, 2): 0.5, (2, 3): 0.5}
    for end, chance in zip((1, 2, 3), (0.367879, 0.367879, 0.264241), strict=True):
        model = bh.StagedMarkov(table([(0, 1), (2, end)]), transitions=list(rates))
        assert np.exp(model.loglik(named(rates))) == approx(chance, abs=5e-7)
        assert np.allclose(*gradients(model, named(rates)), atol=1e-8)


def test_a_cycle_with_complex_eigenvalues(table):
    rates = {(1, 2): 1.0, (2, 3): 1.0, (3, 1): 1.0}
    generator = np.roll(np.eye(3), 1, axis=1) - np.eye(3)
    assert np.iscomplex(np.linalg.eigvals(generator)).any()
    model = bh.StagedMarkov(table([(0, 1), (2, 3), (2.5, 2)]), transitions=list(rates))
    assert model.loglik(named(rates)) == approx(np.log(expm(2 * generator)[0, 2] * expm(generator / 2)[2, 1]))
    assert np.allclose(*gradients(model, named(rates)), atol=1e-8)


def test_a_chance_below_the_smallest_float(table):
    model = bh.StagedMarkov(table([(0, 1), (1, 2)]), transitions=[(1, 2), (2, 3)])
    assert model.loglik({"rate": 1e4}) == approx(np.log(1e4) - 1e4, rel=1e-13)
    assert gradients(model, {"rate": 1e4})[0] == approx([1 - 5e3, -5e3], rel=1e-9)


def test_a_rate_of_zero(table):
    model = bh.StagedMarkov(table([(0, 1), (1, 2)]), transitions=[(1, 2), (2, 3)])
    assert model.loglik({"rate": [1.0, 0.0]}) == approx(np.log(1 - np.exp(-1)))
    assert model.loglik({"rate": [0.0, 1.0]}) == -np.inf


def plain_terms(data, values, size, arguments):
    """Each subject's log-likelihood by the forward algorithm, with one `expm` for each piece of an interval."""
    shape, exact, breaks = values.get("shape", 1.0), arguments["exact_entry"], arguments["breakpoints"]
    shows = np.zeros((size, size))
    for true, seen in arguments["misclassification"]:
        shows[true, seen] = values[f"misclassification[{true}->{seen}]"]
    shows += np.diag(1 - shows.sum(axis=1))
    centre = data.loc[data["subject"].duplicated(keep="last"), "x"].mean()

    def generator(x, time):
        matrix = np.zeros((size, size))
        for a, b in arguments["transitions"]:
            matrix[a, b] = values[f"rate[{a}->{b}]"] ** shape * values[f"hazard_ratio[{a}->{b}, x]"] ** (x - centre)
            for start in [item for item in breaks if item <= time][-1:]:
                matrix[a, b] *= values[f"hazard_ratio[{a}->{b}, from {start:g}]"]
        return matrix

    terms = []
    for _, rows in data.groupby("subject"):
        rows, total = list(rows.itertuples()), 0.0
        vector = np.eye(size)[rows[0].state]
        if arguments["start_probabilities"]:
            vector = np.array([*arguments["start_probabilities"].values(), *[0] * (size - 2)]) * shows[:, rows[0].state]
        for before, row in pairwise(rows):
            cuts = [before.time, *(item for item in breaks if before.time < item < row.time), row.time]
            for start, end in pairwise(cuts):
                moves = generator(before.x, start)
                unrecorded = np.where(np.isin(range(size), exact), 0, moves)
                vector = vector @ expm((end**shape - start**shape) * (unrecorded - np.diag(moves.sum(axis=1))))
            if row.state in exact and row.state != before.state:
                vector = vector @ moves * shape * row.time ** (shape - 1)
            vector = vector * shows[:, arguments["state_sets"].get(row.state, [row.state])].sum(axis=1)
            total, vector = total + np.log(vector.sum()), vector / vector.sum()
        terms.append(total)
    return np.array(terms)


@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.sampled_from(["panel", "death", "paths", "misread"]))
def test_whole_histories(seed, weibull, piecewise, kind):
    rng = np.random.default_rng(seed)
    size, subjects, visits = 4, 12, 5
    arguments = {
        "transitions": random_graph(rng, size),
        "exact_entry": {"panel": [], "paths": [0, 1, 2, 3]}.get(kind, [3]),
        "state_sets": {9: [0, 1]},
        "misclassification": [(0, 1), (1, 0), (1, 2)] * (kind == "misread"),
        "start_probabilities": {0: 0.7, 1: 0.3} if kind == "misread" and seed % 2 else None,
        "breakpoints": [0.6, 1.1] * piecewise,
        "clock": "weibull" if weibull else "constant",
        "covariates": ["x"],
    }
    design = pd.DataFrame(
        {
            "subject": np.repeat(range(subjects), visits),
            "time": (np.cumsum(rng.uniform(0.2, 1, (subjects, visits)), axis=1) - 0.2).ravel(),
            "state": np.where(
                rng.random((subjects, visits)) * np.arange(visits) * (kind != "paths") > 1.5, 9, 0
            ).ravel(),
            "x": rng.normal(size=subjects * visits),
        }
    )
    template = bh.StagedMarkov(design, **arguments)
    ranges = {"rate": (0.1, 0.6), "hazard_ratio": (0.6, 1.6), "misclassification": (0.05, 0.2), "shape": (0.6, 1.8)}
    values = {str(slot): rng.uniform(*ranges[slot.name]) for slot in template.study.setup.scheme.names if slot}
    data = template.simulate(values, seed=seed)
    model = bh.StagedMarkov(data.sample(frac=1, random_state=seed), **arguments)
    expected = plain_terms(data, values, size, arguments)
    assert model.study.strata[None].pointwise(model.study.read_values(values)[None]) == approx(
        expected, rel=1e-9, abs=1e-10
    )
    assert model.loglik(values) == approx(expected.sum(), rel=1e-10)
    own, numerical = gradients(model, values)
    assert own == approx(numerical, abs=1e-6)


@pytest.mark.parametrize("exact", [[], [3], [2, 3]])
def test_the_weibull_gradient_when_stiff(table, exact):
    data = table([(0, 1), (1, 2), (2.5, 3)], [(0.5, 1), (2, 1), (3, 2)])
    model = bh.StagedMarkov(data, transitions=[(1, 2), (2, 1), (2, 3)], exact_entry=exact, clock="weibull")
    own, numerical = gradients(model, {"rate": [300.0, 200.0, 0.5], "shape": 1.3})
    assert own == approx(numerical, rel=1e-6, abs=1e-5)


def test_a_long_hidden_history_does_not_underflow(table):
    states = np.random.default_rng(0).integers(1, 3, 5000)
    data = table([(time, state) for time, state in enumerate(states)])
    model = bh.StagedMarkov(data, transitions=[(1, 2), (2, 1)], misclassification=[(1, 2), (2, 1)])
    assert model.loglik({"rate": 0.3, "misclassification": 0.5}) == approx(4999 * np.log(0.5), rel=1e-12)


def test_a_first_visit_in_a_set_is_split_by_the_start_probabilities(table):
    arguments = {"transitions": [(1, 2), (2, 3)], "state_sets": {12: [1, 2]}}
    data, chances = table([(0, 12), (1, 3)]), expm(np.array([[-1.0, 1, 0], [0, -2, 2], [0, 0, 0]]))[:2, 2]
    assert bh.StagedMarkov(data, **arguments).loglik({"rate": [1, 2]}) == approx(np.log(chances.mean()))
    model = bh.StagedMarkov(data, start_probabilities={1: 0.6, 2: 0.2, 3: 0.2}, **arguments)
    assert model.loglik({"rate": [1, 2]}) == approx(np.log(chances @ [0.75, 0.25]))
