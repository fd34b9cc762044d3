"""The kernel, the formula in NumPy and a plain loop must agree."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from bayeshiv.models.nowcast.effects import Structure
from bayeshiv.models.nowcast.numerics.kernel import hazards_and_means, information, total_and_gradient
from bayeshiv.models.nowcast.prediction import carried_on
from bayeshiv.models.nowcast.triangle import Triangle
from bayeshiv.numerics import NUMPY

shapes = given(seed=st.integers(0, 1000), count=st.integers(1, 25), longest=st.integers(1, 9), daily=st.booleans())


def example(seed, count, longest, daily):
    rng, size = np.random.default_rng(seed), longest + 8
    report = np.add.outer(np.arange(count), np.arange(longest + 1))
    history = rng.poisson(30, report.shape) * (report < count) * (report % 7 != 5) * 1.0
    days = (np.arange(size + longest) + count - size) % 7
    structure = Structure(Triangle(history, size, days if daily else None, rng.random(len(days)) < 0.2))
    values = structure.values(rng.normal(0, 0.1, len(structure.owner) + 1), rng.random(len(structure.owner)))
    return structure, values, rng.uniform(2, 200, len(structure.triangle.band_labels))


@settings(max_examples=25, deadline=None)
@shapes
def test_the_kernel_is_the_negative_binomial_of_a_queue(seed, count, longest, daily):
    structure, values, sizes = example(seed, count, longest, daily)
    triangle, sums = structure.triangle, structure.sums(NUMPY, values, structure.arrays)
    means, expected = structure.means(NUMPY, sums, structure.arrays), 0.0
    for origin in range(triangle.size):
        waiting = np.exp(sums["origins"][0, origin])
        for delay in np.flatnonzero(triangle.seen[origin]):
            at_knots = sums["report"][:, origin + delay] + sums["cohort"][:, origin]
            log_odds = sums["delay"][0, delay] + np.interp(np.log1p(delay), np.log1p(triangle.knots), at_knots)
            mean = waiting * special.expit(log_odds + np.log(triangle.exposure[origin, delay]))
            waiting, size = waiting - mean, sizes[triangle.band[delay]]
            mean *= np.exp(sums["passed"][0, origin + delay])
            expected += stats.nbinom.logpmf(triangle.counts[origin, delay], size, size / (size + mean))
            assert means[delay, origin] == pytest.approx(mean)
    predictors = structure.predictors(NUMPY, values, structure.arrays)
    found = total_and_gradient(predictors, sizes, *triangle.for_kernel.values())[0][0] + triangle.constant
    assert found == pytest.approx(expected, rel=1e-9)
    assert triangle.counts[~triangle.seen].sum() == 0


@settings(max_examples=15, deadline=None)
@shapes
def test_the_gradient_and_the_information_match_differences(seed, count, longest, daily):
    structure, values, sizes = example(seed, count, longest, daily)
    data, rng = structure.triangle.for_kernel, np.random.default_rng(seed)
    point = structure.predictors(NUMPY, values, structure.arrays)
    _, slope, in_sizes = total_and_gradient(point, sizes, *data.values())
    move, resize = rng.normal(size=len(point)), rng.normal(size=len(sizes))
    up, down = (total_and_gradient(point + h * move, sizes + h * resize, *data.values())[0][0] for h in (1e-5, -1e-5))
    assert (up - down) / 2e-5 == pytest.approx(slope @ move + in_sizes @ resize, rel=1e-5, abs=1e-4)

    cells = (data["exposure"], data["lower"], data["upper"])
    hazard, mean = hazards_and_means(point, *cells)
    up, down = (np.log(hazards_and_means(point + h * move, *cells)[1] + 1e-300) for h in (1e-6, -1e-6))
    found = move @ information(len(point), hazard, mean, *cells[1:]) @ move
    assert found == pytest.approx(np.sum(mean * ((up - down) / 2e-6) ** 2), rel=1e-5)


def test_future_steps_have_the_variance_of_their_processes():
    structure, values, _ = example(0, 20, 6, False)
    count, names = len(structure.effects), [item.name for item in structure.effects]
    many = {name: np.tile(value, (20_000, 1)) for name, value in values.items()}
    sds = {"drift": 0.1, "swing": 0.2, "shock": 0.3}
    outlook = {"log_sds": np.log([sds.get(name, 1) for name in names]), "errors": np.zeros(count)}
    drawn = carried_on(structure, many, outlook | {"drift": np.ones(1), "shock": np.ones(1)}, np.random.default_rng(0))
    lasts = structure.effects[names.index("swing")].lasts
    variance = 6 * 0.1**2 + 0.2**2 * (1 - lasts**12) / (1 - lasts**2) + 0.3**2
    np.testing.assert_allclose(drawn["report"][..., -1].var(axis=0), variance, rtol=0.04)
    np.testing.assert_allclose(drawn["report"].mean(axis=0), carried_on(structure, values)["report"], atol=0.02)
