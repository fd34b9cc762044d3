"""A log-likelihood as a function of one unbounded, well-scaled vector, and the search for its peak."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from bayeshiv.core.likelihood import Likelihood
from bayeshiv.core.parameters import Values
from bayeshiv.numerics.threads import one_blas_thread

_STEP = 1e-5
#: Below this, a log-likelihood stands for "impossible".
IMPOSSIBLE = -1e100
#: Curvature below this is a flat direction.
FLAT = 1e-7

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Box:
    lower: np.ndarray
    upper: np.ndarray

    def clip(self, point: np.ndarray) -> np.ndarray:
        return np.clip(point, self.lower, self.upper)

    def sides(self, point: np.ndarray) -> np.ndarray:
        """−1 or 1 for each coordinate on an edge, and otherwise 0."""
        return (point >= self.upper - 1e-6).astype(int) - (point <= self.lower + 1e-6)

    def holding(self, places: np.ndarray | list[int], values: np.ndarray | float) -> Box:
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[places] = upper[places] = values
        return Box(lower, upper)

    def widened(self, which: np.ndarray | bool = True, share: float = 0.125) -> Box:
        more = (self.upper - self.lower) * share * which
        return Box(self.lower - more, self.upper + more)


class Surface:
    """A coordinate is a parameter's linked value over its scale. The box is the start ± the reach."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        parameters = likelihood.parameters
        edges = np.cumsum([0, *(parameter.size for parameter in parameters)])
        self.places = {item.name: slice(edges[at], edges[at + 1]) for at, item in enumerate(parameters)}
        sizes = np.diff(edges)
        self.size = int(edges[-1])
        self.scales = np.concatenate([parameter.scales for parameter in parameters])
        self.attainable = np.repeat([parameter.attainable for parameter in parameters], sizes)
        self.start = self.point(likelihood.start())
        reach = np.repeat([float(parameter.reach) for parameter in parameters], sizes)
        self.box = Box(self.start - reach, self.start + reach)

    def values(self, points: np.ndarray) -> Values:
        linked = points * self.scales
        return {p.name: p.domain.unlink(linked[..., self.places[p.name]]) for p in self.likelihood.parameters}

    def point(self, values: Values) -> np.ndarray:
        linked = [p.domain.link(values[p.name]) for p in self.likelihood.parameters]
        return np.concatenate(linked, axis=-1) / self.scales

    def loglik(self, points: np.ndarray) -> np.ndarray:
        # A search probes absurd values, where arithmetic overflows; such points count as impossible.
        with np.errstate(all="ignore"):
            found = self.likelihood.loglik(self.values(points))
        return np.where(np.isfinite(found) & (found > IMPOSSIBLE), found, IMPOSSIBLE)

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        values = self.values(point)
        with np.errstate(all="ignore"):
            exact = self.likelihood.value_and_gradient(values)
        if exact is None:
            value, gradient = differences(self.loglik, point)
        else:
            slopes = [exact[1][p.name] * p.domain.slope(values[p.name]) for p in self.likelihood.parameters]
            value, gradient = float(exact[0]), np.concatenate(slopes) * self.scales
        if not (IMPOSSIBLE < value < np.inf and np.all(np.abs(gradient) < -IMPOSSIBLE)):
            return IMPOSSIBLE, np.zeros(self.size)
        return value, gradient


def differences(function: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> tuple[float, np.ndarray]:
    """The value and central-difference gradient of a batched function, in one call."""
    steps = _STEP * np.eye(point.size)
    found = function(np.vstack([point, point + steps, point - steps]))
    return float(found[0]), (found[1 : point.size + 1] - found[point.size + 1 :]) / (2 * _STEP)


def curvature(objective: Objective, point: np.ndarray) -> np.ndarray:
    """Minus the Hessian, by differences of the gradient."""

    def row(place: int, step: float) -> np.ndarray:
        move = step * np.eye(point.size)[place]
        return (objective(point - move)[1] - objective(point + move)[1]) / (2 * step)

    rows = np.array([row(place, 2e-4) for place in range(point.size)])
    return (rows + rows.T) / 2


def invert(information: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The covariance of the free coordinates, with a huge variance in flat directions and none off them."""
    covariance = np.zeros_like(information)
    block = np.ix_(free, free)
    size = np.sqrt(np.maximum(np.abs(np.diag(information)[free]), 1.0))
    strengths, directions = np.linalg.eigh(information[block] / np.outer(size, size))
    covariance[block] = (directions / np.maximum(np.abs(strengths), FLAT)) @ directions.T / np.outer(size, size)
    return covariance


def climb(objective: Objective, start: np.ndarray, box: Box, rough: bool = False) -> tuple[np.ndarray, float]:
    """The local maximum that L-BFGS-B reaches, and its value. A `rough` search stops at a slope of 0.01."""
    point = box.clip(start)
    value = objective(point)[0]
    if np.all(box.lower == box.upper):
        return point, value
    for _ in range(6):
        base = value

        def loss(trial: np.ndarray, base: float = base) -> tuple[float, np.ndarray]:
            found, gradient = objective(trial)
            # Logs tame the walls that a line search meets, which can be 10^100 high.
            return (
                (np.log1p(base - found), -gradient / (1 + base - found)) if found < base else (base - found, -gradient)
            )

        bounds = optimize.Bounds(box.lower, box.upper)
        options = {"ftol": 1e-13, "gtol": 1e-2 if rough else 1e-7, "maxiter": 200 + 20 * point.size, "maxcor": 30}
        with one_blas_thread():
            result = optimize.minimize(loss, point, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        point = result.x
        value, gradient = objective(point)
        pull = np.abs(box.clip(point + gradient) - point).max()
        if value - base < 1e-7 or (pull < (2e-2 if rough else 1e-3) and abs(base) < 1e6 * (1 + abs(value))):
            break
    return point, value
