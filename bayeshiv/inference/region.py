"""The likelihood region: all parameters within a set drop of the maximum.

A quantity's profile-likelihood interval is its range over this region, so one constrained search serves
parameters, derived quantities and points on a curve alike.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, stats

from ..numerics.domains import FRACTION, REAL, Domain
from .parameters import Values
from .peak import Peak
from .surface import Box, Surface, differences

_FAR = 700.0
#: A point this far below the region's floor still counts as inside.
_SLACK = 1e-6


def drop_for(prob: float, dimensions: int = 1) -> float:
    return float(stats.chi2.ppf(prob, dimensions) / 2)


class Linked:
    """A quantity on its log, logit or plain scale, as a finite function of a surface's points."""

    def __init__(self, surface: Surface, function: Callable[[Values], np.ndarray], domain: Domain) -> None:
        self._surface, self._function, self.domain = surface, function, domain
        self.top = {REAL: 1e150, FRACTION: 36.0}.get(domain, _FAR)
        self.bottom = -1e150 if domain is REAL else -_FAR

    def __call__(self, points: np.ndarray) -> np.ndarray:
        # At the absurd values that a search probes, a quantity may be undefined: it is then ignored.
        with np.errstate(all="ignore"):
            return np.clip(self.domain.link(self._function(self._surface.values(points))), self.bottom, self.top)

    def shown(self, linked: float) -> float:
        if self.bottom < linked < self.top or np.isnan(linked):
            return float(self.domain.unlink(linked))
        return self.domain.upper if linked > 0 else self.domain.lower

    def moved(self, one: float, other: float, usual: float) -> bool:
        """Whether two values differ by more than a limit being approached would explain."""
        return bool(abs(one - other) > 0.02 * (abs(usual) if self.domain is REAL else 1.0))


@dataclass(frozen=True, eq=False)
class End:
    """One end of an interval. It is `open` if it keeps moving as the box widens; `natural` if only to a real edge."""

    linked: float
    point: np.ndarray
    open: bool = False
    natural: bool = False
    found: bool = True


class Region:
    def __init__(self, surface: Surface, peak: Peak, drop: float) -> None:
        self.surface, self.peak, self.drop = surface, peak, drop
        self.floor = peak.loglik - drop
        self._covariance = peak.covariance
        spread = np.sqrt(np.diag(self._covariance))
        self._units = np.where(peak.sides == 0, np.clip(spread, 1e-8, 1.0), 1.0)
        #: The highest point met, which shows when the peak was not the maximum.
        self.highest = (peak.loglik, peak.point)

    def inside(self, points: np.ndarray) -> np.ndarray:
        return self.surface.loglik(points) >= self.floor - _SLACK

    @cached_property
    def corners(self) -> np.ndarray:
        """Points of the region that reach far in each coordinate, from which other searches start."""
        rivals = self.peak.rivals[self.inside(self.peak.rivals)] if len(self.peak.rivals) else self.peak.rivals
        found = [self.peak.point, *rivals]
        for place in range(self.surface.size):
            for sign in (-1, 1):

                def coordinate(points: np.ndarray, place: int = place, sign: int = sign) -> np.ndarray:
                    return sign * points[..., place]

                found.append(self._search(coordinate, np.array(found), self.surface.box)[0])
        return np.array(found)

    def end(self, linked: Linked, sign: int, known: np.ndarray | None = None) -> End:
        """The lowest (−1) or highest (1) value of a quantity over the region. `known` are more points in it."""

        def signed(points: np.ndarray) -> np.ndarray:
            return sign * linked(points)

        limit = linked.top if sign > 0 else linked.bottom
        if self.peak.unbounded:
            return End(limit, self.peak.point, open=True)
        box = self.surface.box
        point, found = self._search(
            signed, self.corners if known is None else np.vstack([self.corners, known]), box, sign * limit
        )
        value, sides = float(linked(point)), box.sides(point)
        if value == limit or not sides.any():
            return End(value, point, found=found)

        def further(start: np.ndarray, wider: Box) -> tuple[np.ndarray, float]:
            edge = np.where(sides > 0, wider.upper, np.where(sides < 0, wider.lower, start))
            starts = np.array([start, edge] if self.inside(edge) else [start])
            reached = self._search(signed, starts, wider, sign * limit)[0]
            return reached, float(linked(reached))

        def limit_beyond(moving: np.ndarray) -> float:
            """The value that is approached as the edges of these coordinates move out."""
            _, near = further(point, box.widened(moving))
            if not linked.moved(near, value, value - float(linked(self.peak.point))):
                return near
            if near == limit or (linked.domain is not REAL and abs(near - value) > 0.5):
                return limit
            # A slow drift: it has a finite limit if doubling the distance again moves it clearly less.
            middle, twice = further(point, box.widened(moving, 0.5))
            _, fourfold = further(middle, box.widened(moving, 1.5))
            first, second = abs(twice - value), abs(fourfold - twice)
            return limit if second > 0.75 * first else fourfold + sign * second**2 / (first - second or 1.0)

        # Every edge moves, since a ridge that has met one is often about to meet another.
        if (reached := limit_beyond(np.ones(self.surface.size, dtype=bool))) != limit:
            return End(reached, point, found=found)
        real = self.surface.attainable
        natural = not sides[~real].any() or (sides[real].any() and limit_beyond(~real) != limit)
        return End(limit, point, open=True, natural=bool(natural))

    def _search(
        self, function: Callable[[np.ndarray], np.ndarray], known: np.ndarray, box: Box, limit: float = np.inf
    ) -> tuple[np.ndarray, bool]:
        """Maximise a function over the region, from the best known point. Also whether that succeeded."""
        heights = np.nan_to_num(function(known), nan=-np.inf)
        best, height = known[np.argmax(heights)], heights.max()
        if height >= limit:
            return best, True
        centre, slope = differences(function, self.peak.point)
        size = np.sqrt(max(slope @ self._covariance @ slope, 0.0)) if np.isfinite(slope).all() else 0.0
        start = best
        if size > 0:
            guess = self._along(self._covariance @ slope / size * np.sqrt(2 * self.drop), box)
            if function(guess) > height:
                start, best, height = guess, guess, float(function(guess))
        for attempt in range(6):
            point, settled = self.optimise(function, start, box)
            if not self.inside(point):
                point = self._pull_in(best, point)
            reached = float(function(point))
            gain = reached - height if np.isfinite(reached) else 0.0
            if gain > 0:
                best, height = point, reached
            still = gain <= 1e-5 * abs(height - centre) + 1e-12
            if height >= limit or (settled and (still or self._is_regular(function, best, box))) or (still and attempt):
                return best, True
            start = best
        return best, gain <= 1e-2 * abs(height - centre)

    def _is_regular(self, function: Callable[[np.ndarray], np.ndarray], point: np.ndarray, box: Box) -> bool:
        """Whether a point is on the region's rim, with the function rising straight out of it."""
        value, gradient = self.surface.value_and_gradient(point)
        outward, rising = -gradient * self._units, differences(function, point)[1] * self._units
        lengths = np.linalg.norm(outward) * np.linalg.norm(rising)
        return bool(abs(value - self.floor) < 1e-4 and lengths > 0 and outward @ rising > (1 - 1e-5) * lengths)

    def _along(self, direction: np.ndarray, box: Box) -> np.ndarray:
        """A point of the region in a direction from the peak, near the given length if that is inside."""
        points = box.clip(self.peak.point + np.array([1.2, 1.0, 0.85, 0.5, 0.1, 0.0])[:, None] * direction)
        return points[np.argmax(self.inside(points))]

    def _pull_in(self, inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
        """The point of the region nearest to `outer`, of a few on the way back to `inner`."""
        points = outer + np.array([1e-5, 1e-4, 1e-3, 1e-2, 0.1, 0.3, 0.6, 0.9, 1.0])[:, None] * (inner - outer)
        inside = self.inside(points)
        return points[np.argmax(inside)] if inside.any() else inner

    def optimise(
        self,
        function: Callable[[np.ndarray], np.ndarray] | None,
        start: np.ndarray,
        box: Box,
        held: tuple[Linked, float] | None = None,
    ) -> tuple[np.ndarray, bool]:
        """SLSQP: maximise a function over the region, or with None the likelihood; `held` fixes a quantity."""
        units = self._units

        def remembered(compute: Callable[[np.ndarray], tuple[float, np.ndarray]]) -> Callable[..., tuple]:
            last: dict[bytes, tuple[float, np.ndarray]] = {}

            def call(z: np.ndarray) -> tuple[float, np.ndarray]:
                if z.tobytes() not in last:
                    value, gradient = compute(start + z * units)
                    last.clear()
                    last[z.tobytes()] = np.nan_to_num(value, nan=-1e6), np.nan_to_num(gradient) * units
                return last[z.tobytes()]

            return call

        def margin(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.surface.value_and_gradient(point)
            if value > self.highest[0]:
                self.highest = (value, point)
            above = value - self.floor
            return (above, gradient) if above > -1 else (-1 - np.log(-above), gradient / -above)

        def normalised(raw: Callable[[np.ndarray], np.ndarray], level: float | None) -> Callable[..., tuple]:
            value, slope = differences(raw, start)
            size = np.linalg.norm(np.nan_to_num(slope) * units) or 1.0
            offset = value if level is None else level
            return remembered(lambda point: differences(lambda points: (raw(points) - offset) / size, point))

        def constraint(kind: str, call: Callable[..., tuple]) -> dict[str, object]:
            return {"type": kind, "fun": lambda z: call(z)[0], "jac": lambda z: call(z)[1]}

        above = remembered(margin)
        goal = above if function is None else normalised(function, None)
        constraints = [] if function is None else [constraint("ineq", above)]
        constraints += [] if held is None else [constraint("eq", normalised(*held))]
        result = optimize.minimize(
            lambda z: -goal(z)[0],
            np.zeros(start.size),
            jac=lambda z: -goal(z)[1],
            method="SLSQP",
            bounds=optimize.Bounds((box.lower - start) / units, (box.upper - start) / units),
            constraints=constraints,
            options={"ftol": 1e-9 + 1e-14 * abs(self.floor), "maxiter": 80 + 3 * start.size},
        )
        return box.clip(start + np.nan_to_num(result.x) * units), bool(result.success)
