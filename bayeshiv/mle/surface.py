"""A log-likelihood as a function of one unbounded, well-scaled vector."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np
from scipy import special

from bayeshiv.core.outputs import Quantity
from bayeshiv.core.parameters import Parameter, Values
from bayeshiv.numerics.domains import FRACTION, POSITIVE

_STEP = 1e-5
_FAR = 7.0
_MOST_KNOWN = 500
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
        return np.minimum(np.maximum(point, self.lower), self.upper)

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


class Searched(Protocol):
    """What a surface and its regions need of a `Likelihood`, which says what each means."""

    parameters: tuple[Parameter, ...]

    def start(self) -> Values: ...

    def loglik(self, values: Values) -> np.ndarray: ...

    def joined_gradient(self, joined: np.ndarray) -> tuple[float, np.ndarray] | None: ...

    def value_and_gradient(self, values: Values) -> tuple[float, Values] | None: ...

    def mle_quantities(self) -> list[Quantity]: ...


class Surface[L: Searched]:
    """A coordinate is a parameter's linked value over its scale. The box is the start ± the reach."""

    def __init__(self, likelihood: L) -> None:
        self.likelihood = likelihood
        parameters = likelihood.parameters
        edges = np.cumsum([0, *(parameter.size for parameter in parameters)]).tolist()
        self.places = {item.name: slice(edges[at], edges[at + 1]) for at, item in enumerate(parameters)}
        sizes = np.diff(edges)
        self.size = edges[-1]
        self.scales = np.concatenate([parameter.scales for parameter in parameters])
        self.attainable = np.repeat([parameter.attainable for parameter in parameters], sizes)
        self._positive, self._fractions = (
            np.repeat([item.domain is domain for item in parameters], sizes) for domain in (POSITIVE, FRACTION)
        )
        self._has_fractions = bool(self._fractions.any())
        #: The latest values and gradients, by the point's bytes: a search often starts where another has been.
        self._known: dict[bytes, tuple[float, np.ndarray]] = {}
        self.start = self.point(likelihood.start())
        reach = np.repeat([float(parameter.reach) for parameter in parameters], sizes)
        self.box = self.usual_box = Box(self.start - reach, self.start + reach)

    def _unlinked(self, points: np.ndarray) -> np.ndarray:
        found = points * self.scales
        np.exp(found, out=found, where=self._positive)
        if self._has_fractions:
            found[..., self._fractions] = special.expit(found[..., self._fractions])
        return found

    def _named(self, joined: np.ndarray) -> Values:
        return {name: joined[..., places] for name, places in self.places.items()}

    def values(self, points: np.ndarray) -> Values:
        with np.errstate(over="ignore"):
            return self._named(self._unlinked(points))

    def point(self, values: Values) -> np.ndarray:
        linked = [p.domain.link(values[p.name]) for p in self.likelihood.parameters]
        return np.concatenate(linked, axis=-1) / self.scales

    def ways_back(self, point: np.ndarray) -> np.ndarray:
        """Points with one far coordinate brought back towards the start. Only level ones, where searches stall."""
        if not (far := np.abs(self.start - point) > _FAR).any():
            return np.empty((0, self.size))
        back = np.diag(self.start - point)[far]
        heights = self.loglik(np.vstack([point, point + np.sign(back)]))
        back = back[heights[1:] > heights[0] - 0.25]
        return point + (back[:, None] * np.array([[0.55], [0.75], [0.9]])).reshape(-1, self.size)

    def loglik(self, points: np.ndarray) -> np.ndarray:
        # A search probes absurd values, where arithmetic overflows; such points count as impossible.
        with np.errstate(all="ignore"):
            found = self.likelihood.loglik(self.values(points))
        return np.where(np.isfinite(found) & (found > IMPOSSIBLE), found, IMPOSSIBLE)

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        if (found := self._known.get(key := point.tobytes())) is None:
            if len(self._known) >= _MOST_KNOWN:
                self._known = {}
            found = self._known[key] = self._value_and_gradient(point)
        return found

    def _by_name(self, joined: np.ndarray) -> tuple[float, np.ndarray] | None:
        exact = self.likelihood.value_and_gradient(self._named(joined))
        return exact and (float(exact[0]), np.concatenate([exact[1][name] for name in self.places]))

    @np.errstate(all="ignore")
    def _value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        joined = self._unlinked(point)
        if (exact := self.likelihood.joined_gradient(joined) or self._by_name(joined)) is None:
            value, gradient = differences(self.loglik, point)
        else:
            value, gradient = exact[0], exact[1] * self.scales
            np.multiply(gradient, joined, out=gradient, where=self._positive)
            if self._has_fractions:
                gradient[self._fractions] *= FRACTION.slope(joined[self._fractions])
        if not (IMPOSSIBLE < value < np.inf and gradient.dot(gradient) < IMPOSSIBLE**2):
            return IMPOSSIBLE, np.zeros(self.size)
        return value, gradient


@lru_cache(maxsize=8)
def _steps(size: int) -> np.ndarray:
    return _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])


def differences(function: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> tuple[float, np.ndarray]:
    """The value and central-difference gradient of a batched function, in one call."""
    value, gradient = tangents(function, point)
    return float(value), gradient


def tangents(function: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`differences` of a function with any shape. The coordinates lead the gradient's axes."""
    found = function(point + _steps(point.size))
    return found[0], (found[1 : point.size + 1] - found[point.size + 1 :]) / (2 * _STEP)


def curvature(objective: Objective, point: np.ndarray) -> np.ndarray:
    """Minus the Hessian, by differences of the gradient."""
    moves = 2e-4 * np.eye(point.size)
    rows = np.array([objective(point - move)[1] - objective(point + move)[1] for move in moves]) / 4e-4
    return (rows + rows.T) / 2


def definite(information: np.ndarray, least: float) -> np.ndarray:
    """With no curvature below `least`, in any direction: a guess at the information that a search can start from."""
    strengths, directions = np.linalg.eigh(information)
    return (directions * np.maximum(np.abs(strengths), max(least, 1e-14 * strengths[-1]))) @ directions.T


def invert(information: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The covariance of the free coordinates, with a huge variance in flat directions and none off them."""
    covariance, block = np.zeros(information.shape), np.s_[:, :] if free.all() else np.ix_(free, free)
    size = np.sqrt(np.maximum(np.abs(information.diagonal()[free]), 1.0))
    strengths, directions = np.linalg.eigh(information[block] / (sizes := size[:, None] * size))
    covariance[block] = (directions / np.maximum(np.abs(strengths), FLAT)) @ directions.T / sizes
    return covariance
