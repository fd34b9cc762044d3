"""The likelihood region: all parameters within a set drop of the maximum.

A quantity's profile-likelihood interval is its range over this region, so one constrained search serves
parameters, derived quantities and points on a curve alike.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import count

import numpy as np
from scipy import optimize, special

from bayeshiv.core.parameters import Values
from bayeshiv.numerics.domains import FRACTION, REAL, Domain
from bayeshiv.numerics.threads import one_blas_thread

from .ascent import Enough, climb, creep, longest
from .extreme import SLACK, Extreme
from .peak import SWAMPED, Peak, falls_before, is_noisy
from .surface import IMPOSSIBLE, Box, Surface, definite, differences

_FAR = 700.0
_MOST_ARMS, _MOST_UNSETTLED = 3, 12
#: Searches first assume at least this curvature in every direction.
_LEAST_CURVATURE = 0.25
#: With every standard error below this, the region is an ellipsoid, and rounding error would defeat a search of it.
_PINPOINT = 1e-4


class _Thrashing(Exception):
    """Ends a search whose line searches keep failing, as they do on the noise of a quadrature."""


def drop_for(prob: float, dimensions: int = 1) -> float:
    return float(special.gammaincinv(dimensions / 2, prob))


def _coordinate(points: np.ndarray, place: int, sign: int) -> np.ndarray:
    return sign * points[..., place]


class Linked:
    """A quantity on its log, logit or plain scale, as a finite function of a surface's points."""

    def __init__(self, surface: Surface, function: Callable[[Values], np.ndarray], domain: Domain) -> None:
        self._surface, self._function, self.domain = surface, function, domain
        # Closer to 1 than this, a probability has too few digits left to take a gradient from.
        self.top = {REAL: 1e150, FRACTION: 18.0}.get(domain, _FAR)
        self.bottom = -1e150 if domain is REAL else -_FAR

    def __call__(self, points: np.ndarray) -> np.ndarray:
        # At the absurd values that a search probes, a quantity may be undefined: it is then ignored.
        with np.errstate(all="ignore"):
            found = self.domain.link(self._function(self._surface.values(points)))
        return np.minimum(np.maximum(found, self.bottom), self.top)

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
        #: From the peak to the upper end of each coordinate's Wald interval.
        self._wald_steps = self._covariance * (np.sqrt(2 * drop) / np.where(spread > 0, spread, 1.0))[:, None]
        # Searches start from the peak's curvature. An edge has none to go by.
        inner = peak.sides == 0
        information = np.where(np.outer(inner, inner), peak.information, np.eye(surface.size))
        self._information = definite(information, _LEAST_CURVATURE)
        self._is_ellipsoid = bool(peak.converged and not peak.sides.any() and spread.max() < _PINPOINT)
        #: The highest point met, which shows when the peak was not the maximum.
        self.highest = (peak.loglik, peak.point)

    @cached_property
    def searchable(self) -> bool:
        peak = self.peak
        return peak.converged or not (abs(peak.loglik) > SWAMPED or is_noisy(self.surface, peak.point, peak.loglik))

    def inside(self, points: np.ndarray) -> np.ndarray:
        return self.surface.loglik(points) >= self.floor - SLACK

    def on_rim(self, points: np.ndarray) -> np.ndarray:
        """The points, moved along their rays from the peak to just inside the rim. Any that miss it are left out."""
        peak, goal = self.peak, (1 - 1e-4) * self.drop
        for _ in range(2):
            drops = np.clip(peak.loglik - self.surface.loglik(points), goal / 4, goal * 4)
            points = self.surface.box.clip(peak.point + (points - peak.point) * np.sqrt(goal / drops)[:, None])
        return points[self.inside(points)]

    def _falls_away(self, place: int, sign: int) -> bool:
        """Whether a coordinate's profile has clearly left the region a little past its Wald end."""
        surface, peak, variance = self.surface, self.peak, self._covariance[place, place]
        if not 0 < variance < 4 or not peak.converged:
            return False
        for beyond in (1.5, 2.2):
            point = surface.box.clip(peak.point + beyond * sign * self._wald_steps[place])
            value, gradient = surface.value_and_gradient(point)
            # One Newton step in the other coordinates estimates the profile.
            step = self._covariance.dot(gradient)
            gain = (gradient.dot(step) - step[place] ** 2 / variance) / 2
            if value > IMPOSSIBLE and peak.loglik - value - gain > 0.9 * beyond * self.drop:
                return True
        return False

    @cached_property
    def doubtful(self) -> list[tuple[int, int]]:
        """Each (coordinate, sign) whose end may be open, or near which some quantity is infinite."""
        if self._is_ellipsoid:
            return []
        surface = self.surface
        pairs = [(place, sign) for place in range(surface.size) for sign in (-1, 1)]
        steps = np.stack([-self._wald_steps, self._wald_steps], axis=1).reshape(len(pairs), -1)
        values = surface.values(surface.box.clip(self.peak.point + 1.5 * steps))
        with np.errstate(invalid="ignore"):  # an undefined quantity counts as a doubt
            finite = np.all(
                [np.isfinite(item(values)).all(axis=-1) for item in surface.likelihood.mle_quantities()], axis=0
            )
        finite = np.broadcast_to(finite, len(pairs))
        return [pair for pair, fine in zip(pairs, finite, strict=True) if not (fine and self._falls_away(*pair))]

    def _held(self, start: np.ndarray, place: int, enough: Enough | None = None) -> tuple[np.ndarray, float]:
        """The best point with one coordinate as at the start, and its height. It is rough if `enough` may end it."""
        box = self.surface.box.holding([place], start[place])
        return climb(self._watched, start, box, self._information, enough, rough=enough is not None)

    def _on_edge(self, place: int, sign: int, edge: float) -> tuple[np.ndarray, float]:
        """The best point on an edge, and its height. If the profile leaves the region first, any height below it."""
        box, peak, step = self.surface.box, self.peak, 2.2 * sign * self._wald_steps[place]
        if peak.sides.any() or not peak.converged or not step[place]:
            if falls_before(self.surface, peak.point, self.floor, box, place, edge):
                return peak.point, IMPOSSIBLE
            return creep(self._watched, peak.point, box.holding([place], edge))
        start, low = box.clip(peak.point + step * min(1.0, 4 / np.abs(step).max())), self.floor - self.drop / 2
        near, height = self._held(start, place, lambda _, value, __: value >= low)
        if IMPOSSIBLE < height < low:
            return near, height
        # Another coordinate may have to keep pace, as an effect does with a rate. Left behind, it lies on a plateau.
        pace = (near - peak.point) / ((near - peak.point)[place] or 1.0)
        ahead = box.clip(near + (edge - near[place]) * pace * (np.abs(pace) > 0.5))
        starts = [np.where(np.arange(near.size) == place, edge, point) for point in (near, ahead)]
        starts.sort(key=lambda point: -self.surface.loglik(point))
        found = self._held(starts[0], place)
        if found[1] < self.floor and not np.array_equal(starts[0], starts[1]):
            return max(found, self._held(starts[1], place), key=lambda pair: pair[1])
        return found

    def _corner(self, place: int, sign: int, known: list[np.ndarray]) -> np.ndarray:
        """The point of the region that goes furthest in one coordinate."""
        box = self.surface.box
        edge = (box.upper if sign > 0 else box.lower)[place]
        if self.surface.attainable[place]:  # the other parameters settle as such an edge nears, so try it at once
            point, value = self._on_edge(place, sign, edge)
            if value >= self.floor or not self.peak.sides.any():
                return point if value >= self.floor else self.peak.point
        return self._search(partial(_coordinate, place=place, sign=sign), np.array(known), box, sign * edge)[0]

    @cached_property
    def corners(self) -> np.ndarray:
        """Points of the region that reach far in each doubtful direction, from which other searches start."""
        if not self.searchable:
            return self.peak.point[None]
        rivals = self.peak.rivals[self.inside(self.peak.rivals)] if len(self.peak.rivals) else self.peak.rivals
        box, found, size = self.surface.box, [self.peak.point, *rivals], self.surface.size
        for place, sign in self.doubtful:
            if self.peak.sides[place] != sign:
                found.append(self._corner(place, sign, found))
        # On an edge another parameter may stop mattering, as an effect on a rate of 0 does.
        steps = 4.0 * np.eye(size).repeat(2, axis=0) * np.array([[-1], [1]] * size)
        for point in self._on_edges(np.array(found)):
            moved = box.clip(point + steps)
            for at in np.flatnonzero(self.inside(moved)).tolist():
                place, sign = at // 2, 2 * (at % 2) - 1
                reached = np.array(found)
                if box.sides(point)[place] or np.any(box.sides(reached)[:, place] == sign):
                    continue
                if (place, sign) not in self.doubtful or sign * moved[at, place] > np.max(sign * reached[:, place]):
                    found.append(self._corner(place, sign, [*found, moved[at]]))
        return np.array(found)

    def _on_edges(self, points: np.ndarray, which: np.ndarray | bool = True) -> np.ndarray:
        """One of the points for each distinct set of edges that they touch, among `which` coordinates."""
        sides = self.surface.box.sides(points) * which
        first = np.array(sorted({own.tobytes(): at for at, own in reversed([*enumerate(sides)])}.values()))
        return points[first[sides[first].any(axis=1) | self.peak.sides.any()]]

    def _arms(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The few corners on different edges at which a function is highest."""
        if not (self.surface.box.sides(self.corners).any() or self.peak.sides.any()):
            return self.corners[:0]
        ranked = self.corners[np.argsort(-np.fmax(function(self.corners), -np.inf), kind="stable")]
        return self._on_edges(ranked, ~self.surface.attainable | (self.peak.sides != 0))[:_MOST_ARMS]

    def _is_back(self, best: float, point: np.ndarray, height: float) -> bool:
        """Whether a search from an arm has come into the Wald ellipsoid, below the `best` that was found from there."""
        away = point - self.peak.point
        return bool(height < best and not self.peak.sides.any() and away @ self._information @ away < 2 * self.drop)

    def end(self, linked: Linked, sign: int, known: np.ndarray | None = None) -> End:
        """The lowest (−1) or highest (1) value of a quantity over the region. `known` are more points in it."""

        def signed(points: np.ndarray) -> np.ndarray:
            return sign * linked(points)

        limit = linked.top if sign > 0 else linked.bottom
        if self.peak.unbounded:
            return End(limit, self.peak.point, open=True)
        if not self.searchable:
            return End(np.nan, self.peak.point, found=False)
        if self._is_ellipsoid:
            slope = np.nan_to_num(differences(signed, self.peak.point)[1])
            ways = np.vstack([slope / (np.abs(slope).max() or 1.0), np.eye(slope.size), -np.eye(slope.size)])
            steps = ways @ self._covariance
            lengths = np.sqrt(np.maximum(np.sum(steps * ways, axis=1, keepdims=True), 1e-300) / (2 * self.drop))
            point = max(self.peak.point + steps / lengths, key=signed)
            return End(float(linked(point)), point)
        box = self.surface.box
        starts = self.corners if known is None else np.vstack([self.corners, known])
        point, found = self._search(signed, starts, box, sign * limit, neighbours=len(starts) > len(self.corners) + 4)
        # A region that reaches the box is not convex: each of its arms may hold another extreme.
        for arm in self._arms(signed):
            if signed(point) < sign * limit and not np.array_equal(box.sides(arm), box.sides(point)):
                other, settled = self._improve(
                    signed, arm, box, sign * limit, partial(self._is_back, float(signed(point)))
                )
                point, found = (other, settled) if signed(other) > signed(point) + 1e-7 else (point, found)
        value, sides = float(linked(point)), box.sides(point)
        if value == limit or not sides.any():
            return End(value, point, found=found)

        def further(start: np.ndarray, wider: Box) -> tuple[np.ndarray, float]:
            edge = np.where(sides > 0, wider.upper, np.where(sides < 0, wider.lower, start))
            starts = np.array([edge, start] if self.inside(edge) else [start])
            reached = self._search(signed, starts, wider, sign * limit, near_too=False)[0]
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
        self,
        function: Callable[[np.ndarray], np.ndarray],
        known: np.ndarray,
        box: Box,
        limit: float = np.inf,
        near_too: bool = True,
        neighbours: bool = False,
    ) -> tuple[np.ndarray, bool]:
        """Maximise a function over the region, from the best known point. Also whether that succeeded.

        With `neighbours`, the known points include the extremes of very similar functions.
        """
        heights = np.fmax(function(known), -np.inf)
        best, height = known[np.argmax(heights)], heights.max()
        if height >= limit - 1e-9:
            return best, True
        # A point on a far plateau can be the best known, and yet only a local extreme.
        far = np.any(box.sides(best) != self.peak.sides) or longest((best - self.peak.point) / self._units) > 6
        starts = [best]
        if near_too and (far or not neighbours):
            slope = differences(function, self.peak.point)[1]
            if np.isfinite(slope).all() and (size := np.sqrt(max(slope @ self._covariance @ slope, 0.0))) > 0:
                guess = self._along(self._covariance @ slope / size * np.sqrt(2 * self.drop), box)
                starts = [guess, best] if far else [guess if function(guess) > height else best]
        if len(starts) == 1:
            return self._improve(function, starts[0], box, limit)
        return max((self._improve(function, start, box, limit) for start in starts), key=lambda end: function(end[0]))

    def _improve(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        best: np.ndarray,
        box: Box,
        limit: float,
        beaten: Callable[[np.ndarray, float], bool] | None = None,
    ) -> tuple[np.ndarray, bool]:
        """Walk outwards from a point of the region, and say whether an extreme was reached."""
        centre = float(np.fmax(function(self.peak.point), -1e300))
        extreme = Extreme(function, self.surface, self._watched, self.floor, box, centre, limit - 1e-9, beaten)
        with np.errstate(all="ignore"), one_blas_thread():  # a step that is not finite ends that search
            best, arrived = extreme.search(best, self._information)
        return (best, True) if arrived else self._edge_out(function, best, box, limit, centre)

    def _watched(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.surface.value_and_gradient(point)
        if value > self.highest[0]:
            self.highest = (value, point)
        return value, gradient

    def _edge_out(
        self, function: Callable[[np.ndarray], np.ndarray], best: np.ndarray, box: Box, limit: float, centre: float
    ) -> tuple[np.ndarray, bool]:
        """The same by SLSQP in a trust region, which is slower but needs no quadratic model to hold.

        Left to itself, SLSQP can leap onto a plateau just outside the region and never find its way back.
        """
        height, radius, stalls = float(np.nan_to_num(function(best), nan=-1e300)), 2.0, 0
        unsettled = 0
        for _ in range(40):
            trust = Box(box.clip(best - radius * self._units), box.clip(best + radius * self._units))
            point, settled = self.optimise(function, best, trust)
            if not self.inside(point):
                point, settled = self._pull_in(best, point), False
            gain = float(np.nan_to_num(function(point) - height))
            if gain > 0:
                best, height = point, height + gain
            still = gain <= 1e-5 * abs(height - centre) + 1e-12
            hemmed_in = np.any(trust.sides(point) != box.sides(point))
            if height >= limit - 1e-9 or self._is_regular(function, best) or (settled and (still or not hemmed_in)):
                return best, True
            stalls = stalls + 1 if still else 0
            if stalls == 4:  # no gain even in a tiny neighbourhood
                return best, True
            if (unsettled := unsettled + (not settled)) == _MOST_UNSETTLED:
                break
            radius *= 3 if settled else 0.3 if still else 1
        return best, False

    def _is_regular(self, function: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> bool:
        """Whether a point is on the region's rim, with the function rising straight out of it."""
        value, gradient = self.surface.value_and_gradient(point)
        outward, rising = -gradient * self._units, differences(function, point)[1] * self._units
        lengths = np.linalg.norm(outward) * np.linalg.norm(rising)
        return bool(abs(value - self.floor) < 1e-4 and lengths > 0 and outward @ rising > (1 - 1e-5) * lengths)

    def _along(self, direction: np.ndarray, box: Box) -> np.ndarray:
        """A point of the region in a direction from the peak, near the given length if that is inside."""
        points = box.clip(self.peak.point + np.array([1.2, 1.0, 0.85, 0.5, 0.1, 0.0])[:, None] * direction)
        near = self.inside(points[:3])
        return points[np.argmax(near) if near.any() else 3 + np.argmax(self.inside(points[3:]))]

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
                    if not (np.isfinite(value) and np.isfinite(gradient).all()):
                        value, gradient = np.nan_to_num(value, nan=-1e6), np.nan_to_num(gradient)
                    last[z.tobytes()] = value, gradient * units
                return last[z.tobytes()]

            return call

        def margin(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._watched(point)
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
        steps, reached = (80 if function is None else 25) + 2 * start.size, [np.zeros(start.size)]
        calls = count()

        def loss(z: np.ndarray) -> float:
            if next(calls) > 3 * steps:
                raise _Thrashing
            return float(-goal(z)[0])

        with one_blas_thread(), suppress(_Thrashing):
            result = optimize.minimize(
                loss,
                reached[0],
                jac=lambda z: -goal(z)[1],
                method="SLSQP",
                bounds=optimize.Bounds((box.lower - start) / units, (box.upper - start) / units),
                constraints=constraints,
                callback=lambda z: reached.append(z.copy()),
                options={"ftol": 1e-9 + 1e-14 * abs(self.floor), "maxiter": steps},
            )
            return box.clip(start + np.nan_to_num(result.x) * units), bool(result.success)
        return box.clip(start + np.nan_to_num(reached[-1]) * units), False
