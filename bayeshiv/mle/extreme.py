"""Maximise a function over the points where a log-likelihood stays above a floor.

Each step goes to the extreme of the function's tangent over a quadratic model of the log-likelihood, as in the method
of Venzon and Moolgavkar (1988, Applied Statistics 37), with BFGS updates in place of second derivatives.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .ascent import longest, updated
from .surface import Box, Objective, Surface, differences

#: A point this far below the floor still counts as inside.
SLACK = 1e-6
#: The search ends when a step promises less than this share of the way from the function's value at the peak.
_TOLERANCE = 1e-9


class _Probe(NamedTuple):
    """The function and its gradient at a point; and the log-likelihood's margin over the floor, with its gradient."""

    point: np.ndarray
    height: float
    rise: np.ndarray
    margin: float
    gradient: np.ndarray

    @property
    def inside(self) -> bool:
        return self.margin > -SLACK / 2

    def merit(self, multiplier: float) -> float:
        return multiplier * self.height + 2 * min(self.margin, 0.0)


@dataclass(frozen=True, eq=False)
class Extreme:
    """`centre` is the function's value at the peak, and `limit` a value that it cannot pass.

    `function` takes a batch of points, and `loglik` is the surface's value and gradient. `beaten` says, from a point
    above the floor and its height, that another search has been this way and has done better.
    """

    function: Callable[[np.ndarray], np.ndarray]
    surface: Surface
    loglik: Objective
    floor: float
    box: Box
    centre: float
    limit: float
    beaten: Callable[[np.ndarray, float], bool] | None = None

    def _probe(self, point: np.ndarray) -> _Probe:
        value, gradient = self.loglik(point)
        return _Probe(point, *differences(self.function, point), value - self.floor, gradient)

    def _step(
        self, here: _Probe, information: np.ndarray, multiplier: float, radius: float
    ) -> tuple[np.ndarray, float]:
        """The step, and the multiplier at which it maximises the model of loglik + multiplier × function."""
        below, above = self.box.lower - here.point, self.box.upper - here.point
        pull = here.gradient + multiplier * here.rise
        free = np.nonzero(~((below >= 0) & (pull <= 0) | (above <= 0) & (pull >= 0)))[0]
        below, above, step, most = np.maximum(below, -radius), np.minimum(above, radius), np.zeros(pull.size), np.inf
        while len(free):
            pushed = information.dot(step)
            slopes = np.array([here.gradient - pushed, here.rise]).take(free, axis=1)
            ways = lapack.dposv(information.take(free, axis=0).take(free, axis=1), slopes.T)[1]
            gain, spread = slopes.dot(ways).diagonal().tolist()
            room = max(2 * here.margin + float(2 * step.dot(here.gradient) - step.dot(pushed)) + gain, 0.0)
            most = multiplier = min(most, (room / spread) ** 0.5 if spread > 0 else multiplier * (room > 0))
            step[free] = ways.dot((1.0, multiplier))
            walled = np.minimum(np.maximum(step, below), above)
            if not len(hit := (walled != step).nonzero()[0]) or not math.isfinite(step.dot(step)):
                break
            first = hit[(walled[hit] / step[hit]).argmin()]
            step[free] = 0.0
            step[first], free = walled[first], free[free != first]
        return step, multiplier

    def search(self, start: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, bool]:
        """From a start above the floor: the best such point that was met, and whether it is an extreme."""
        best = here = self._probe(start)
        for _ in range(3):
            best, multiplier = self._walk(here, best, information)
            if not multiplier or best.height >= self.limit or not len(back := self.surface.ways_back(best.point)):
                break
            back = self.box.clip(back)
            gains = self.surface.loglik(back) - self.floor + multiplier * (self.function(back) - best.height)
            if not np.nanmax(gains, initial=0.0) > best.margin + 1e-4:
                break
            here = self._probe(back[np.nanargmax(gains)])
            if (other := self._walk(here, best, information)[0]).height <= best.height:
                break
            best = here = other
        return best.point, multiplier is not None

    def _walk(self, here: _Probe, best: _Probe, information: np.ndarray) -> tuple[_Probe, float | None]:
        """The best point above the floor so far, and its multiplier if it is an extreme."""
        if not 0 < (spread := here.rise @ np.linalg.solve(information, here.rise)) < np.inf:
            return best, None
        multiplier, radius = float(np.sqrt(4 / spread)), 2.0
        falls = dict.fromkeys(np.flatnonzero(self.surface.attainable).tolist(), 0)
        for _ in range(40 + 2 * len(information)):
            earlier, (step, multiplier) = multiplier, self._step(here, information, multiplier, radius)
            if not np.isfinite(step).all():
                break
            scale, steady = abs(here.height - self.centre), abs(multiplier - earlier) <= earlier / 2
            if here.inside and (here.height >= self.limit or (steady and abs(here.rise @ step) <= _TOLERANCE * scale)):
                return (here, multiplier) if here.height >= best.height - 1e-6 * scale else (best, None)
            if here.inside and self.beaten and self.beaten(here.point, here.height):
                return best, 0.0
            if (found := self._along(here, step, multiplier)) is None:
                break
            move = found.point - here.point
            change = here.gradient - found.gradient + multiplier * (here.rise - found.rise)
            information, here = updated(information, move, change)[0], found
            length = longest(move)
            radius = max(2 * length, radius) if length > longest(step) / 2 else max(0.5, length)
            best = here if here.inside and here.height > best.height else best
            falls = {place: count + 1 if move[place] < -0.1 else 0 for place, count in falls.items()}
            for place in (place for place, count in falls.items() if count % 3 == 2):
                here = self._at_zero(here, place, multiplier)
        return best, None

    def _at_zero(self, here: _Probe, place: int, multiplier: float) -> _Probe:
        """A rate that heads for 0 would take dozens of steps in its log. Go at once, if the slope there agrees."""
        there = self._probe(np.where(np.arange(here.point.size) == place, self.box.lower, here.point))
        gain = there.margin - here.margin + multiplier * (there.height - here.height)
        return there if gain > 0 and there.gradient[place] + multiplier * there.rise[place] <= 0 else here

    def _along(self, here: _Probe, step: np.ndarray, multiplier: float) -> _Probe | None:
        """The first of ever shorter steps that gains, and that does not leap far out of the region.

        Where a likelihood is found by quadrature, none may gain. The gradients then lead, if that loses little.
        """
        merit, tried = here.merit(multiplier), []
        for attempt in range(5):
            there = self._probe(self.box.clip(here.point + 0.35**attempt * step))
            if there.margin > min(here.margin, 0.0) - 2 and np.isfinite(there.rise).all():
                if there.merit(multiplier) >= merit - 1e-9 - 1e-14 * abs(self.floor):
                    return there
                tried.append(there)
        return next((there for there in tried if multiplier and there.merit(multiplier) >= merit - 0.02), None)
