"""The kernel against a worked example, matrix exponentials, SciPy's distributions and simulated people."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import bayeshiv as bh
from bayeshiv.datasets._cd4_surveillance import ENTRY, PRIMARY, STAYS, follow
from bayeshiv.models.cd4.cases import CD4_COLUMNS
from bayeshiv.models.cd4.numerics import kernel

EDGES = np.array([0, 1, 2, 4, 4.5])
WORKED = {
    "infections": [100, 200, 300, 50],
    "diagnosis_rate": [[0, 0, 0, 0], [0.1, 0.15, 0.2, 0.5], [0.2, 0.25, 0.3, 0.6], [0.4, 0.4, 0.5, 1]],
}
#: By period: diagnoses in each stratum, late diagnoses, and all AIDS diagnoses.
MEANS = np.array(
    [
        [0, 0, 0, 0, 0.416941, 0.416941],
        [8.01145, 5.17736, 5.21256, 3.15289, 2.40971, 2.97591],
        [64.6948, 36.7066, 35.3867, 18.7277, 12.6428, 23.2748],
        [36.2245, 17.2392, 17.9766, 9.69442, 4.08055, 10.4335],
    ]
)
STATES = [
    [23.7811, 41.4563, 17.7192, 13.2434, 3.26522, 0.0993995],
    [47.9416, 122.855, 53.4933, 40.8713, 10.0082, 0.325081],
    [36.2530, 188.159, 87.9181, 73.3717, 20.3813, 0.695612],
    [25.6934, 172.842, 83.7553, 69.9976, 18.4450, 0.650115],
]
STRATA = np.array([[0, 0, 0, 0], [5, 4, 6, 2], [50, 30, 33, 12], [30, 11, 15, 9]])
LATE, EARLY, AIDS = np.array([1, 2, 15, 3]), np.array([0, 24, 160, 77]), np.array([1, 4, 25, 9])


def worked_model(columns=None, **arguments):
    table = pd.DataFrame(STRATA, columns=CD4_COLUMNS).assign(start=EDGES[:-1], end=EDGES[1:])
    table = table.assign(**{"hiv": EARLY + LATE, "hiv_aids": LATE, "aids": AIDS} | (columns or {}))
    return bh.CD4BackCalculation(table, "start", "end", **arguments)


def course(model, values):
    return model.study.first.process.course(model.study.read_values(values)[None])


def digits(numbers):
    return [f"{number:.6g}" for number in np.ravel(numbers)]


def test_the_worked_example_to_six_digits():
    model = worked_model(aids="aids", aids_until=4.5)
    means, states = course(model, WORKED)
    assert digits(means) == digits(MEANS) and digits(states) == digits(STATES)
    time = model.study.first.outputs.by_period("time_to_diagnosis", model.study.read_values(WORKED)[None])
    assert digits(time[-1]) == digits(2.35679)
    died = np.diff(np.cumsum(WORKED["infections"] - means[:, :5].sum(axis=1)) - states.sum(axis=1), prepend=0)
    assert digits(died) == digits([0.0183836, 0.106248, 0.557443, 0.179918])


@given(st.integers(0, 2**31), st.sampled_from([0.0, PRIMARY]))
def test_any_period_agrees_with_a_matrix_exponential(seed, primary):
    rng = np.random.default_rng(seed)
    stays, rates, start = rng.uniform(0.3, 9, 4), 10 ** rng.uniform(-3, 1.5, (4, 4)), rng.uniform(0, 50, 6)
    start[0] *= primary > 0
    values = {"infections": rng.uniform(0, 500, 4), "diagnosis_rate": rates, "undiagnosed_at_start": start}
    means, states = course(worked_model(incubation={"mean_stay": stays, "entry": ENTRY, "primary": primary}), values)
    for period, length in enumerate(np.diff(EDGES)):
        # The six states, the five kinds of diagnosis, and a constant source.
        flow, tested = np.zeros((12, 12)), np.append(rates[period], 12)
        flow[range(1, 6), range(1, 6)] = -tested - 1 / np.append(stays, 1.89)
        flow[range(2, 6), range(1, 5)], flow[range(6, 11), range(1, 6)] = 1 / stays, tested
        if primary:
            flow[0, 11], flow[:5, 0] = 1, np.array([-1, *ENTRY]) / primary
        else:
            flow[1:5, 11] = ENTRY
        after = linalg.expm(flow * length) @ [*start, *np.zeros(5), values["infections"][period] / length]
        np.testing.assert_allclose([*states[period], *means[period, :5]], after[:11], rtol=1e-7, atol=1e-9)
        start = after[:6]


def test_simulated_people_give_the_same_counts_and_undiagnosed():
    scale, rates = 500, np.array(WORKED["diagnosis_rate"])
    people = follow(np.random.RandomState(1), EDGES, scale * np.array(WORKED["infections"]), rates)
    means, states = course(worked_model(aids="aids", aids_until=4.5), WORKED)
    counts = people.counts(EDGES)[[*CD4_COLUMNS, "hiv_aids"]].assign(aids=np.histogram(people.aids, EDGES)[0])
    found = np.column_stack([counts, people.undiagnosed(EDGES[1:])])
    expected = scale * np.column_stack([means, states.sum(axis=1)])
    assert np.all(np.abs(found - expected) <= 4 * np.sqrt(expected))


def test_the_time_to_diagnosis_is_that_of_simulated_people():
    rates = np.array([0.05, 0.1, 0.2, 0.5])
    people = follow(np.random.RandomState(1), np.array([0, 1, 500.0]), np.array([1e5, 0]), np.tile(rates, (2, 1)))
    waits = (people.diagnosed - people.infected)[people.stage >= 0]
    found = worked_model().study.first.history.time_to_diagnosis(rates, np.array(STAYS))
    assert found == pytest.approx(waits.mean(), abs=4 * stats.sem(waits))


def split(noise=0.0):
    shares = MEANS[1:, :4] / MEANS[1:, :4].sum(axis=1, keepdims=True)
    if noise:
        return stats.dirichlet_multinomial.logpmf(STRATA[1:], shares / noise**2, STRATA[1:].sum(axis=1)).sum()
    return stats.multinomial.logpmf(STRATA[1:], STRATA[1:].sum(axis=1), shares).sum()


def test_the_likelihood_is_scipys():
    early, late, poisson = MEANS[:, :4].sum(axis=1), MEANS[:, 4], lambda *pair: stats.poisson.logpmf(*pair).sum()
    plain, seen = split() + poisson(EARLY, early), np.array([1, 1, 0.9, 0.6])
    cases = [
        (worked_model(counts="poisson"), plain + poisson(LATE, late)),
        (worked_model(aids="aids", aids_until=2), plain + poisson([1, 4, 15, 3], [*MEANS[:2, 5], *late[2:]])),
        (worked_model({"hiv_aids": [None, None, 15, 3]}), split() + poisson([1, 26], (early + late)[:2])
         + poisson(EARLY[2:], early[2:]) + poisson(LATE[2:], late[2:])),
        (worked_model({"seen": seen}, reported="seen"), split() + poisson([EARLY, LATE], seen * [early, late])),
    ]  # fmt: skip
    for model, expected in cases:
        assert model.loglik(WORKED) == pytest.approx(expected, abs=2e-4)
    expected = split(0.15) + stats.nbinom.logpmf(EARLY, 100, 100 / (100 + early)).sum()
    expected += stats.nbinom.logpmf(LATE, 4, 4 / (4 + late)).sum()
    assert worked_model().loglik(WORKED | {"overdispersion": [0.1, 0.5, 0.15]}) == pytest.approx(expected, abs=2e-4)


def test_a_fractional_count_has_the_gamma_functions_likelihood():
    change = worked_model({"hiv": EARLY + LATE + [0, 0, 0, 0.5]}).loglik(WORKED) - worked_model().loglik(WORKED)
    mean = MEANS[-1, :4].sum()
    assert change == pytest.approx(stats.gamma.logpdf(mean, 78.5) - stats.gamma.logpdf(mean, 78), abs=1e-5)


def test_diagnoses_with_no_testing_are_impossible():
    assert worked_model().loglik(WORKED | {"diagnosis_rate": [0, 0.1, 0.1, 0.1]}) == -np.inf


@given(st.integers(0, 2**31))
def test_the_gradient_is_that_of_differences(seed):
    rng = np.random.default_rng(seed)
    counts = np.where(rng.random((4, 6)) < 0.2, -1, rng.uniform(0, 60, (4, 6)) * (rng.random((4, 6)) < 0.9))
    history = np.array([4, rng.integers(2), *ENTRY, 12, 0.5])
    rest = (np.diff(EDGES), history, counts, rng.integers(0, 2, (4, 2)), weights := rng.normal(size=4))
    point = [
        rng.uniform(*own) for own in [(20, 300, 4), (0.05, 20, 16), (1, 7, 4), (1, 50, 6), (0.01, 1, 3), (0.5, 1, 4)]
    ]
    slopes = kernel.terms_and_gradient(*point, *rest)[1:]
    for place, slope in enumerate(slopes):
        step = 1e-5 * point[place] * rng.normal(size=len(slope))
        above, below = (
            kernel.terms_and_gradient(*point[:place], point[place] + move, *point[place + 1 :], *rest)[0]
            for move in (step, -step)
        )
        assert slope @ step == pytest.approx(weights @ (above - below) / 2, rel=1e-5, abs=1e-10)


def test_simulated_tables_have_the_models_means_and_variances():
    model, values = worked_model(), WORKED | {"overdispersion": [0.2, 0.3, 0.1]}
    process, rng = model.study.first.process, np.random.default_rng(1)
    own = model.study.read_values(values)[None]
    draws = [process.draw(own, rng) for _ in range(2000)]
    late, early = (np.array([item[name][2] for item in draws]) for name in ("late", "total"))
    for found, mean, noise in [(early - late, MEANS[2, :4].sum(), 0.2), (late, MEANS[2, 4], 0.3)]:
        assert found.mean() == pytest.approx(mean, abs=4 * stats.sem(found))
        assert found.var() == pytest.approx(mean + (noise * mean) ** 2, rel=0.15)
    strata = np.array([item["strata"][2] for item in draws])
    assert np.all(np.abs(strata.mean(axis=0) - MEANS[2, :4] * 125 / 160) < 4 * stats.sem(strata))
    table = model.simulate(values, seed=1)
    assert table.attrs["simulated"] and np.isfinite(bh.CD4BackCalculation(table, "start", "end").loglik(values))
