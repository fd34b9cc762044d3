"""A Weibull shape for each transition, against survreg and an ODE solver."""

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import integrate, stats

import bayeshiv as bh
from tests.staged_markov.plain import MOVES, design
from tests.staged_markov.test_kernel import gradients

EACH = {"transitions": MOVES, "exact_entry": [0, 1, 2, 3], "clock": "weibull_by_transition"}


def test_progression_against_death(public):
    people = public("mgus2")
    ends = people.assign(time=people["ptime"], state=np.select([people["pstat"] == 1, people["death"] == 1], [2, 3], 1))
    data = pd.concat([people.assign(time=0, state=1), ends])
    one, each = (
        bh.StagedMarkov(data, "id", transitions=[(1, 2), (1, 3)], exact_entry=[2, 3], clock=clock).mle()
        for clock in ("weibull", "weibull_by_transition")
    )
    assert (one.loglik, each.loglik) == approx((-6086.4977, -6079.8547), abs=5e-5)
    assert each.wald().loc[["shape[1->2]", "shape[1->3]"], "estimate"].tolist() == approx([1.185, 0.863], abs=5e-4)


def study(seed, subjects=20, **more):
    rng = np.random.default_rng(seed)
    template = bh.StagedMarkov(design(rng, subjects, 4), **EACH, **more)
    values = {"rate": rng.uniform(0.1, 0.8, 6), "shape": rng.uniform(0.6, 2.5, 6), "hazard_ratio": 1.3}
    values = values if more else {name: values[name] for name in ("rate", "shape")}
    return template.remade(template.simulate(values, seed=seed)), values


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_equal_shapes_give_the_shared_clock_and_the_gradient_is_right(seed):
    model, values = study(seed, covariates=["x"], breakpoints=[0.8])
    equal = values | {"shape": 1.4}
    assert model.loglik(equal) == approx(model.remade(model.data, clock="weibull").loglik(equal), rel=1e-10)
    exact, numerical = gradients(model, values)
    assert exact == approx(numerical, abs=1e-6)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 3.0]), st.sampled_from([1, 30]))
def test_curves_solve_the_forward_equation(seed, since, haste):
    model, values = study(seed)
    values["rate"][-1] *= haste
    (source, target), rate, shape = np.transpose(MOVES), values["rate"], values["shape"]

    def generator(time):
        matrix = np.zeros((4, 4))
        matrix[source, target] = shape * rate * (rate * time) ** (shape - 1)
        return matrix - np.diag(matrix.sum(axis=1))

    def slopes(log_time, now):
        """Of the chances, and of the time lived."""
        return np.exp(log_time) * np.append(now[:4] @ generator(np.exp(log_time)), now[:3].sum())

    ends = np.log([since or 1e-20, 2000])
    solved = integrate.solve_ivp(slopes, ends, np.eye(5)[0], "LSODA", dense_output=True, rtol=1e-9, atol=1e-12)
    likelihood, at = model.study.first, np.array([2.0, 0.05, 0.7, 6])
    expected = solved.sol(np.log(since + at))[:4]
    assert likelihood.curve("occupancy", since=since)(values, at) == approx(expected, abs=1e-4)
    density = [now @ generator(since + time)[:, 3] for now, time in zip(expected.T, at, strict=True)]
    assert likelihood.curve("density", since=since)(values, at)[0] == approx(density, rel=2e-3, abs=1e-6)
    if not since:
        rows = {row.name: row(values) for row in likelihood.rows(None)}
        assert rows["mean"] == approx(solved.y[4, -1], rel=1e-4)
        assert solved.sol(np.log(rows["median"]))[3] == approx(0.5, abs=1e-4)
        assert rows["mean_stay[2]"] == approx(stats.weibull_min(shape[-1], scale=1 / rate[-1]).mean())


def test_the_simulator_and_the_fit_agree():
    values = {"rate": np.array([0.6, 0.3, 0.4, 0.5, 0.3, 0.7]), "shape": np.array([1.3, 0.7, 1, 2, 1.5, 0.8])}
    template = study(1, subjects=1500)[0]
    model = template.remade(template.simulate(values, seed=1))
    table = model.mle().wald(prob=0.999).iloc[:12]
    truth = np.concatenate([values["rate"], values["shape"]])
    assert ((table["lower"] < truth) & (truth < table["upper"])).all()


def test_the_mean_is_infinite_where_the_way_back_outgrows_the_way_on(table):
    moves = {"transitions": [(1, 2), (2, 1), (2, 3)], "exact_entry": [1, 2, 3], "clock": "weibull_by_transition"}
    likelihood = bh.StagedMarkov(table([(0, 1), (1, 2), (2, 1), (3, 2), (4, 3)]), **moves).study.first
    mean = next(item for item in likelihood.quantities() if item.name == "mean")
    # In the end the hazard of leaving for good goes as t^(shape on + shape out − shape back − 1).
    found = mean({"rate": np.full((2, 3), 0.5), "shape": np.array([[1.0, 1.5, 1.0], [1.0, 2.5, 1.0]])})
    assert np.isfinite(found[0]).all() and np.isposinf(found[1]).all()
