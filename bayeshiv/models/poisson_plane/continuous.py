"""The Poisson plane in continuous time. Unseen times are integrated out by Gauss–Legendre panels."""

from __future__ import annotations

from dataclasses import replace
from typing import Self

import numpy as np

from bayeshiv.core.outputs import Curve, Quantity
from bayeshiv.core.parameters import Arrays, Values
from bayeshiv.errors import DataError
from bayeshiv.families.base import LOG_ZERO
from bayeshiv.limits import within_limit
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.domains import POSITIVE
from bayeshiv.numerics.quadrature import panel_rule
from bayeshiv.numerics.rows import collapse

from .cases import Cases, Plane, weighted_quantile
from .delays import FamilyDelay
from .intensity import Smooth
from .likelihood import PlaneLikelihood, pick

_FEWER = "Give `step`, to fit on a grid of periods."


def _rule(low: np.ndarray, high: np.ndarray, cuts: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and log weights on each (low, high), split at the `cuts` within it. A point is one node of weight 1."""
    if np.all(high <= low):
        return low[:, None], np.zeros((len(low), 1))
    cuts = np.broadcast_to(cuts, (len(low), cuts.shape[-1]))
    within_limit("grid cells", cuts.size * order, _FEWER)
    inner = np.sort(np.where((cuts > low[:, None]) & (cuts < high[:, None]), cuts, high[:, None]), axis=1)
    inner = inner[:, (inner < high[:, None]).any(axis=0)]
    nodes, weights = panel_rule(np.column_stack([low, inner, high]), order)
    weights[high <= low, 0] = 1.0
    return nodes, np.where(weights > 0, np.log(np.maximum(weights, 1e-300)), LOG_ZERO)


def _cuts(seen: np.ndarray, weight: np.ndarray, span: float, decades: int) -> np.ndarray:
    """Panel edges for a delay: even over the study, close where delays were seen, and geometric towards 0."""
    bulk = weighted_quantile(seen, weight, np.array([0, 0.05, 0.25, 0.5, 0.75, 0.95, 1]))
    bulk = np.concatenate([bulk, [bulk[0] - (bulk[3] - bulk[0]) / 2, bulk[-1] + (bulk[-1] - bulk[3]) / 2]])
    towards_zero = np.geomspace(
        span, (bulk[3] or span) * 10.0**-decades, int(np.log(span / (bulk[3] or span)) + 1.3 * decades) + 2
    )
    return np.unique(np.concatenate([np.linspace(0, span, 7), bulk, towards_zero]))


class ContinuousLikelihood(PlaneLikelihood):
    """Times count from the study's start. `order` is the number of nodes in a panel."""

    shape: Smooth
    delay: FamilyDelay

    def __init__(
        self, cases: Cases, plane: Plane, shape: Smooth, delay: FamilyDelay, lag: FamilyDelay | None, order: int = 6
    ) -> None:
        given, (cases, row_of) = cases, cases.merged()
        # Rows of one kind go together: exact or spread origins, by exact or windowed events.
        kinds = (cases.origin[:, 0] < cases.origin[:, 1]) + 2 * (cases.second[:, 0] < cases.second[:, 1])
        by_kind = np.argsort(kinds, kind="stable")
        cases, kinds = cases.take(by_kind), kinds[by_kind]
        self.members = given.number, np.argsort(by_kind)[row_of], given.weight
        super().__init__(cases, plane, shape, delay, lag)
        self._given, self._delays = given, self._delay_of(cases)
        self.order, self._kinds = order, [int(kind) for kind in np.unique(kinds)]
        origin = np.minimum(cases.origin, plane.until) - plane.start
        limit = plane.span - cases.lag * (plane.lag_model == "stratified")
        for kind in self._kinds:
            self._add_rows(kind, cases.take(kinds == kind), origin[kinds == kind], limit[kinds == kind])
        if lag is not None:
            self.arrays["lag"] = cases.lag

        truncated = plane.likelihood == "truncated"
        window = origin if truncated else np.tile([0, plane.until - plane.start], (len(cases), 1))
        rows = self._set_patterns(cases.design, cases.weight, limit, window)
        self._windows, self._limits = window[rows], limit[rows]
        self._add_normaliser()

    def _delay_cuts(self, decades: int) -> np.ndarray:
        cuts = _cuts(self.cases.delay.mean(axis=1), self.cases.weight, self.plane.span, decades)
        return np.append(cuts, self.plane.longest)

    def _add_rows(self, kind: int, cases: Cases, origin: np.ndarray, limit: np.ndarray) -> None:
        plane, (first, last) = self.plane, origin.T
        left, right = cases.second.T - (0 if cases.is_delay else plane.start)
        if cases.is_delay:
            last = np.maximum(np.minimum(last, limit - left), first)
            x, weights = _rule(first, last, np.column_stack([limit - right, *np.linspace(first, last, 4)]), self.order)
            low, high = left[:, None] + 0 * x, np.maximum(np.minimum(right[:, None], limit[:, None] - x), left[:, None])
        else:
            # Over the time from origin to the event's last moment, where a density may be infinite at 0.
            cuts = self._delay_cuts(9 if kind == 1 else 2)
            cuts = (
                np.column_stack([np.tile(cuts, (len(left), 1)), (right - left)[:, None] + cuts]) if kind == 3 else cuts
            )
            high, weights = _rule(np.maximum(right - last, 0), right - first, cuts, self.order)
            x, low = right[:, None] - high, high - (right - left)[:, None]
        if kind >= 2:
            high = np.minimum(high, plane.max_delay)
            self.arrays[f"low_{kind}"] = np.minimum(low, high)
        weights = np.where(high > plane.max_delay + plane.tolerance, LOG_ZERO, weights)
        self.arrays |= {
            f"x_{kind}": x,
            f"high_{kind}": high,
            f"weights_{kind}": weights,
            f"design_{kind}": cases.design,
        }
        if kind == 3:
            # Dates give the same few intervals in many rows, and the distribution function is what costs.
            ends = [self.arrays[name].ravel() for name in ("low_3", "high_3")]
            design = cases.design.repeat(high.shape[1], axis=0)
            alike = [np.round(item / (1e-13 * abs(plane.end) + 1e-13 * plane.span)) for item in ends]
            first, _, place = collapse([*alike, design], np.ones(len(design)))
            self.arrays |= {"low_3": ends[0][first], "high_3": ends[1][first], "design_3": design[first]}
            self.arrays["place_3"] = place.reshape(high.shape)
        if kind % 2 == 0:
            self.arrays |= {
                name: self.arrays[name][:, 0]
                for name in (f"x_{kind}", f"high_{kind}", f"low_{kind}")
                if name in self.arrays
            }

    def _add_normaliser(self) -> None:
        plane, limits, (first, last) = self.plane, self._limits, self._windows.T
        order = self.order + 2
        if self.lag is not None:
            order -= 4
            cuts = _cuts(self.cases.lag, self.cases.weight, plane.span, 7)
            cuts = np.column_stack([np.tile(cuts, (len(limits), 1)), limits - last])
            lags, lag_weights = _rule(np.zeros(len(limits)), limits - first, cuts, order)
            limits, first, last = (
                (limits[:, None] - lags).ravel(),
                *(item.repeat(lags.shape[1]) for item in (first, last)),
            )
            self.arrays |= {"lag_nodes": lags, "lag_weights": lag_weights}
        delays, weights = _rule(np.maximum(limits - last, 0), np.maximum(limits - first, 0), self._delay_cuts(2), order)
        shape = (len(self._limits), *self.arrays.get("lag_nodes", np.empty(0)).shape[1:], -1)
        nodes = {"z_x": limits[:, None] - delays, "z_delay": np.minimum(delays, plane.max_delay), "z_weights": weights}
        self.arrays |= {name: item.reshape(shape) for name, item in nodes.items()} | {"z_design": self.designs}

    @property
    def cost(self) -> int:
        return super().cost * (12 if self.plane.death_rate else 1)

    def _log_z(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        seen = self.delay.seen(xp, values, arrays, arrays["z_design"], arrays["z_x"].ndim - 1)
        log_h = self.shape.log_shape(xp, values, arrays["z_x"], arrays["length"])
        log_z = xp.logsumexp(arrays["z_weights"] + log_h + seen.log_cdf(arrays["z_delay"]))
        if self.lag is None:
            return log_z
        lag = self.lag.seen(xp, values, arrays, None, 1)
        return xp.logsumexp(log_z + arrays["lag_weights"] + lag.log_density(arrays["lag_nodes"]))

    def _terms(self, xp: Namespace, values: Values, arrays: Arrays) -> tuple[Array, Array]:
        blocks = []
        for kind in self._kinds:
            seen = self.delay.seen(xp, values, arrays, arrays[f"design_{kind}"], int(kind == 1))
            high = arrays[f"high_{kind}"]
            terms = seen.log_interval(arrays[f"low_{kind}"], high) if kind >= 2 else seen.log_density(high)
            terms = terms[..., arrays["place_3"]] if kind == 3 else terms
            terms = terms + self.shape.log_shape(xp, values, arrays[f"x_{kind}"], arrays["length"])
            blocks.append(xp.logsumexp(terms + arrays[f"weights_{kind}"]) if kind % 2 else terms)
        own = blocks[0] if len(blocks) == 1 else xp.concatenate(blocks, axis=-1)
        if self.lag is not None:
            own = own + self.lag.seen(xp, values, arrays, None, 0).log_density(arrays["lag"])
        return own, self._log_z(xp, values, arrays)

    def _rebuilt(self, cases: Cases, delay: FamilyDelay) -> Self:
        return type(self)(cases, self.plane, self.shape, delay, self.lag, self.order)

    def refined(self) -> ContinuousLikelihood:
        """The same with twice the nodes, to measure the error of integration."""
        return ContinuousLikelihood(self.cases, self.plane, self.shape, self.delay, self.lag, 2 * self.order)

    # Origins

    def _log_levels(self, values: Values, counted: bool = True) -> np.ndarray:
        """What multiplies the shape in each pattern; if `counted`, only origins within the maximum delay."""
        levels = np.log(self._expected_cases(values)) - self._log_z(NUMPY, values, self.arrays)
        if counted and np.isfinite(self.plane.max_delay):
            seen = self.delay.seen(NUMPY, values, self.arrays, self.designs, 0)
            return levels + seen.log_cdf(np.full(len(self.designs), self.plane.max_delay))
        return levels

    def _totals(self, values: Values) -> np.ndarray:
        return np.exp(self._log_levels(values) + self.shape.log_integral(values, self.arrays["length"][None]))

    def _level_quantities(self) -> list[Quantity]:
        def at_start(values: Values) -> np.ndarray:
            shape = self.shape.log_shape(NUMPY, values, np.zeros(1), self.shape.length)
            return self._by_group(np.exp(self._log_levels(values) + shape))

        first = Quantity(
            "initial_intensity", at_start, POSITIVE, "the intensity of origins at the start", "per time", self.labels
        )
        return [*super()._level_quantities(), first]

    def origin_curve(self, name: str) -> Curve:
        plane, length = self.plane, self.shape.length

        def function(values: Values, at: np.ndarray) -> np.ndarray:
            level, times = NUMPY.logsumexp(self._log_levels(values))[..., None], np.clip(at - plane.start, 0, length)
            if name == "cumulative_origins":
                return np.exp(level + self.shape.log_integral(values, times))
            inside = np.abs(at - plane.start - times) <= plane.tolerance
            return np.where(inside, np.exp(level + self.shape.log_shape(NUMPY, values, times, length)), 0.0)

        titles = {
            "origins": ("Intensity of origins", f"Expected origins {plane.clock.per_unit}"),
            "cumulative_origins": ("Cumulative origins, seen or not", "Expected origins by then"),
        }
        return Curve(function, POSITIVE, np.linspace(plane.start, plane.until, 91), self.origin_axes(*titles[name]))

    def _seen_in(self, values: Values, pattern: int) -> Array:
        return self.delay.seen(NUMPY, values, self.arrays, self.designs[[pattern]], 1)

    def expected_counts(self, values: Values, edges: np.ndarray) -> np.ndarray:
        edges, levels = edges - self.plane.start, self._log_levels(values, counted=False)
        counts = np.zeros((len(edges) - 1, len(edges) - 1))
        for pattern, (first, last) in enumerate(self._windows):
            ends = np.clip(edges, first, last)
            places = (
                np.flatnonzero(np.diff(ends) > 0)
                if last > first
                else np.searchsorted(edges[1:-1], [first - self.plane.tolerance])
            )
            for place in places:
                low, high = ends[[place]], ends[[place + 1]]
                x, weights = _rule(low, high, high - (high - low) * np.array([0.001, 0.01, 0.1, 0.3, 0.6]), self.order)
                log_h = levels[pattern] + weights + self.shape.log_shape(NUMPY, values, x, self.shape.length)
                reach = np.minimum(edges[1:, None] - x, self.plane.max_delay)
                counts[place] += np.diff(
                    np.exp(log_h + self._seen_in(values, pattern).log_cdf(reach)).sum(axis=1), prepend=0
                )
        return counts

    def expected(self, values: Values) -> ContinuousLikelihood | None:
        if self.plane.lag_model or not self.cases.is_exact:
            return None
        levels, parts = self._log_levels(values, counted=False), []
        for pattern, design in enumerate(self.designs):
            x, outer = (self.arrays[name][pattern] for name in ("z_x", "z_weights"))
            delays, inner = _rule(np.zeros(len(x)), self.arrays["z_delay"][pattern], self._delay_cuts(7), self.order)
            log_h = levels[pattern] + outer + self.shape.log_shape(NUMPY, values, x, self.shape.length)
            weight = np.exp(log_h[:, None] + inner + self._seen_in(values, pattern).log_density(delays)).ravel()
            used = weight > 1e-12 * weight.sum()
            parts.append(
                (x.repeat(delays.shape[1])[used], delays.ravel()[used], np.tile(design, (used.sum(), 1)), weight[used])
            )
        x, delays, designs, weight = (np.concatenate(item) for item in zip(*parts, strict=True))
        return ContinuousLikelihood(
            Cases.exact(x + self.plane.start, delays, designs, weight), self.plane, self.shape, self.delay, None
        )

    # Generating data

    def _draw_origins(self, values: Values, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """From h(x) F(limit − x), taken as constant on each of many fine cells."""
        origins = np.repeat(self._windows[:, 0], counts)
        ends = np.cumsum(counts)
        for pattern in np.flatnonzero((counts > 0) & (self._windows[:, 0] < self._windows[:, 1])):
            limit = self._limits[pattern]
            edges = np.linspace(self._windows[pattern, 0], min(self._windows[pattern, 1], limit), 2001)
            middles = (edges[:-1] + edges[1:]) / 2
            member = self.delay.member(NUMPY, values, self.arrays, self.designs[[pattern]])
            density = self.shape.log_shape(NUMPY, values, middles, self.shape.length)
            density = density + member.log_cdf(np.minimum(limit - middles, self.plane.max_delay))
            if self.lag is not None:
                density = density + self.lag.member(NUMPY, values, self.arrays).log_cdf(limit - middles)
            cells = pick(density, counts[pattern], rng)
            origins[ends[pattern] - len(cells) : ends[pattern]] = rng.uniform(edges[cells], edges[cells + 1])
        return origins

    def _draw(self, values: Values, counts: np.ndarray, rng: np.random.Generator) -> Cases:
        plane, wanted, parts = self.plane, counts.copy(), []
        for attempt in range(200):
            tries = wanted * min(2**attempt, max(1, 200_000 // max(wanted.sum(), 1)))
            patterns = np.repeat(np.arange(len(counts)), tries)
            x = self._draw_origins(values, tries, rng)
            room = self._limits[patterns] - x
            member = self.delay.member(NUMPY, values, self.arrays, self.designs[patterns])
            delays = _truncated(member, np.minimum(room, plane.max_delay), rng)
            lags = plane.span - self._limits[patterns]
            kept = rng.random(len(x)) < np.exp(-plane.death_rate * delays)
            if self.lag is not None:
                lags = _truncated(self.lag.member(NUMPY, values, self.arrays), room, rng)
                kept &= delays + lags <= room
            rank = (
                np.cumsum(kept) - np.concatenate([[0], np.cumsum(np.bincount(patterns, kept, len(counts)))])[patterns]
            )
            kept &= rank <= wanted[patterns]
            parts.append((x[kept], delays[kept], lags[kept], patterns[kept]))
            wanted -= np.bincount(patterns[kept], minlength=len(counts))
            if not wanted.any():
                x, delays, lags, patterns = (np.concatenate(item) for item in zip(*parts, strict=True))
                cases = Cases.exact(
                    x + plane.start, delays, self.designs[patterns], np.ones(len(x)), lags if plane.lag_model else None
                )
                return replace(cases, source=patterns)
        raise DataError("At these values almost no case is seen, so none can be simulated. Give shorter delays.")


def _truncated(member: Array, limit: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws of a delay given that it is at most `limit`."""
    target = member.log_cdf(limit) + np.log1p(-rng.random(len(limit)))
    if np.all(target > -600):
        return np.clip(member.quantile(np.exp(target)), 1e-300, limit)
    # Too far into the tail for a probability to hold: bisect in logs.
    low, high = np.log(limit) - 60, np.log(limit)
    for _ in range(50):
        below = member.log_cdf(np.exp((low + high) / 2)) < target
        low, high = np.where(below, (low + high) / 2, low), np.where(below, high, (low + high) / 2)
    return np.minimum(np.exp(high), limit)
