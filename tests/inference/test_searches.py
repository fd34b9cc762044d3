"""The searches for a peak and for the ends of its region, on functions whose answers are known."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from bayeshiv.core.parameters import Parameter
from bayeshiv.mle.ascent import climb
from bayeshiv.mle.extreme import Extreme
from bayeshiv.mle.peak import find_peak
from bayeshiv.mle.surface import Box, Surface
from bayeshiv.numerics.domains import REAL

seeded = settings(max_examples=25, derandomize=True, deadline=None)


def surface_of(function, size):
    return Surface(
        SimpleNamespace(
            parameters=(Parameter("x", REAL, labels=tuple(map(str, range(size)))),),
            start=lambda: {"x": np.zeros(size)},
            loglik=lambda values: function(values["x"]),
            value_and_gradient=lambda values: None,
            joined_gradient=lambda joined: None,
            cost=1,
            starts=5,
        )
    )


@seeded
@given(st.integers(0, 10**6), st.integers(1, 8))
def test_a_climb_in_a_box_ends_at_the_bounded_least_squares_solution(seed, size):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(size + 2, size)) * rng.lognormal(size=size), 3 * rng.normal(size=size + 2)
    box = Box(-rng.random(size), rng.random(size))

    def objective(point):
        residual = target - matrix @ point
        return -residual @ residual / 2, residual @ matrix

    expected = optimize.lsq_linear(matrix, target, (box.lower, box.upper), method="bvls", tol=1e-14)
    assert climb(objective, np.zeros(size), box)[1] == pytest.approx(-expected.cost, abs=1e-7)


@seeded
@given(st.integers(0, 10**6), st.integers(1, 8))
def test_the_extreme_of_a_curved_function_over_an_ellipsoid_is_found_from_a_wrong_curvature(seed, size):
    rng = np.random.default_rng(seed)
    root, direction = rng.normal(size=(size + 3, size)) * 3, rng.normal(size=size)
    surface = surface_of(lambda x: -np.sum((x @ root.T) ** 2, axis=-1) / 2, size)

    def function(points):
        return np.sinh(points @ direction)

    extreme = Extreme(function, surface, surface.value_and_gradient, -2.0, surface.box, 0.0, np.inf)
    point, arrived = extreme.search(np.zeros(size), 20 * np.eye(size))
    assert arrived
    assert point @ direction == pytest.approx(2 * np.sqrt(direction @ np.linalg.solve(root.T @ root, direction)), 1e-5)


def test_a_search_for_an_extreme_ends_when_its_model_overflows():
    surface = surface_of(lambda x: -np.sum(x**2, axis=-1), 2)

    def loglik(point):
        return 0.0, np.array([1e300, -1e300])

    extreme = Extreme(lambda points: points.sum(axis=-1), surface, loglik, -2.0, surface.box, 0.0, np.inf)
    with np.errstate(all="ignore"):
        point, arrived = extreme.search(np.zeros(2), 1e-20 * np.eye(2))
    assert not arrived and not point.any()


@pytest.mark.parametrize("other", [-1.0, 1.0])
def test_later_starts_still_find_a_second_peak(other):
    def two_peaks(x):
        return np.logaddexp(-8 * np.sum((x - 0.2) ** 2, axis=-1), other - 8 * np.sum((x + 1) ** 2, axis=-1))

    peak = find_peak(surface_of(two_peaks, 2))
    np.testing.assert_allclose([peak.point, *peak.rivals], [[0.2, 0.2], [-1, -1]][:: -int(other)], atol=1e-4)


def test_a_close_rival_on_a_ridge_is_followed_to_the_edge():
    def peak_and_ridge(x):
        ridge = -1 - np.exp(-3 * x[..., 0]) - 8 * (x[..., 1] - 2) ** 2
        return np.logaddexp(-8 * np.sum(x**2, axis=-1), ridge)

    surface = surface_of(peak_and_ridge, 2)
    peak = find_peak(surface, hint=np.array([1.0, 2.0]))
    assert not peak.sides.any() and surface.box.sides(peak.rivals).tolist() == [[1, 0]]


def test_a_plateau_that_rises_towards_the_peak_is_no_rival():
    surface = surface_of(lambda x: np.log1p(np.exp(2 * x[..., 0])) - np.exp(2 * x[..., 0]) / 2, 1)
    peak = find_peak(surface, hint=np.array([-14.0]))
    assert peak.point[0] == pytest.approx(0, abs=1e-4) and not len(peak.rivals)
