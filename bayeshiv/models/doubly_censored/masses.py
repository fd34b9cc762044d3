"""One stratum's self-consistent masses, and the curves and bounds that follow from them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import special

from .data import ROUNDING
from .grid import NEVER

Band = tuple[np.ndarray, np.ndarray, np.ndarray]
#: Of survival at two arrays of edges between classes.
Covariance = Callable[[np.ndarray, np.ndarray], np.ndarray]
#: Edges, and the weight of survival at each.
Term = tuple[np.ndarray, np.ndarray | float]
#: A mass below this is 0.
NOTHING = 1e-7


class Masses:
    """From a stratum's stored results. Bounds are Wald bounds, widened to hold every maximum that fits as well."""

    def __init__(self, stored: Mapping[str, Any], anchor: float, step: float) -> None:
        self.stored, self.anchor, self.step = stored, anchor, step
        self.first, self.end = np.asarray(stored["classes"]).T
        self.origins = np.asarray(stored["origin_points"])
        self.solutions = stored["solutions"]
        self.best = self.solutions[0]
        self.has_tail = bool(self.end[-1] == NEVER)
        #: The last delay point of which the data can speak.
        self.reach = int(self.first[-1] - 1 if self.has_tail else self.end[-1] - 1)

    @property
    def tail(self) -> float:
        return float(self.best["delay_masses"][-1]) * self.has_tail

    def index(self, at: np.ndarray) -> np.ndarray:
        """The last delay point at or before each time."""
        slack = 0.5 if self.stored.get("nearest") else ROUNDING
        return np.clip(np.floor(at / self.step + slack), -1, NEVER / 2).astype(int)

    def _edges(self, solution: Mapping[str, Any], design: np.ndarray) -> np.ndarray:
        """Survival before each class and after the last."""
        return _base_survival(solution) ** _ratio(solution, design)

    def _covariance(self, solution: Mapping[str, Any], design: np.ndarray) -> Covariance:
        survival = self._edges(solution, design)
        if "greenwood" in solution:
            return lambda a, b: survival[a] * survival[b] * solution["greenwood"][np.minimum(a, b)]
        base, ratio, size = _base_survival(solution), _ratio(solution, design), len(self.first)
        base = np.where(base > 0, base, 1.0)
        by_base, by_effects = ratio * survival / base, np.outer(ratio * survival * np.log(base), design)

        def carried(matrix: np.ndarray) -> np.ndarray:
            """From a row for each mass and effect to one for each edge."""
            beyond = np.vstack([np.cumsum(matrix[:size][::-1], axis=0)[::-1], np.zeros(matrix.shape[1])])
            return by_base[:, None] * beyond + by_effects @ matrix[size:]

        matrix = carried(carried(solution["covariance"][len(self.origins) :, len(self.origins) :]).T)
        return lambda a, b: matrix[a, b]

    def _spread(self, solution: Mapping[str, Any], design: np.ndarray, *terms: Term) -> np.ndarray:
        """The standard error of a weighted sum of survival at some edges."""
        covariance = self._covariance(solution, design)
        parts = [u * v * covariance(a, b) for a, u in terms for b, v in terms]
        return np.sqrt(np.maximum(np.sum(parts, axis=0), 0))

    def mass_errors(self) -> np.ndarray:
        """The standard error of each of the delay's masses."""
        edges, own = np.arange(len(self.first)), slice(len(self.origins), len(self.origins) + len(self.first))
        errors = self._spread(self.best, np.zeros(len(self.best["effects"])), (edges, 1.0), (edges + 1, -1.0))
        return np.where(self.best["loose"][own], np.inf, errors)

    def _place(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How many classes are surely passed, how many may be, and the share passed of the one in between."""
        passed, begun = np.searchsorted(self.end - 1, points, "right"), np.searchsorted(self.first, points, "right")
        here = np.minimum(passed, len(self.first) - 1)
        share = (points + 1 - self.first[here]) / (self.end - self.first)[here]
        return passed, begun, np.where((begun > passed) & (self.end[here] < NEVER), share, 0.0)

    def _terms(self, points: np.ndarray, weight: np.ndarray | float) -> tuple[Term, Term]:
        """Survival at these points, times `weight`, as a sum over the edges on either side."""
        passed, begun, share = self._place(points)
        return (passed, weight * (1 - share)), (begun, weight * share)

    def _between(self, edges: np.ndarray, points: np.ndarray) -> np.ndarray:
        passed, begun, share = self._place(points)
        return edges[passed] * (1 - share) + edges[begun] * share

    def survival(self, points: np.ndarray, design: np.ndarray, prob: float) -> Band:
        """At delay points, with bounds on the log(−log) scale of the paper's appendix."""
        z, lows, highs = special.ndtri((1 + prob) / 2), [], []
        for solution in self.solutions:
            survival, edges = self._edges(solution, design), np.arange(len(self.first) + 1)
            inside = (survival > 0) & (survival < 1)
            safe = np.where(inside, survival, 0.5)
            factor = np.exp(np.minimum(z * self._spread(solution, design, (edges, 1.0)) / (-safe * np.log(safe)), 300))
            # At an estimate of 0 or 1 there is no Wald bound, but the neighbouring one holds: survival only falls.
            lows.append(np.maximum.accumulate(np.where(inside, safe**factor, 0.0)[::-1])[::-1])
            highs.append(np.minimum.accumulate(np.where(inside, safe ** (1 / factor), 1.0)))
        for rival in self.stored["rivals"]:
            lows.append(self._edges(rival, design))
            highs.append(lows[-1])
        passed, begun, _ = self._place(points)
        estimate = self._between(self._edges(self.best, design), points)
        lower, upper = np.min(lows, axis=0)[begun], np.max(highs, axis=0)[passed]
        return estimate, np.where(points < 0, 1.0, np.minimum(lower, estimate)), np.maximum(upper, estimate)

    def relative(self, points: np.ndarray, design: np.ndarray, prob: float) -> Band:
        """The distribution function of the delays that end within `reach`."""
        z, found = special.ndtri((1 + prob) / 2), []
        last = len(self.first) - self.has_tail
        for solution in self.solutions:
            survival, edges = self._edges(solution, design), np.arange(len(self.first) + 1)
            whole = max(1 - survival[last], NOTHING)
            share = np.minimum((1 - survival) / whole, 1)
            lower, upper = _logit_band(
                share, z * self._spread(solution, design, (np.array([last]), share), (edges, -1.0)) / whole
            )
            found.append((share, np.maximum.accumulate(lower), np.minimum.accumulate(upper[::-1])[::-1]))
        passed, begun, _ = self._place(points)
        estimate = self._between(found[0][0], points)
        lower = np.where(points >= self.reach, estimate, np.min(found, axis=0)[1][passed])
        return estimate, np.minimum(lower, estimate), np.maximum(np.max(found, axis=0)[2][begun], estimate)

    def share_of(self, points: np.ndarray, width: int, design: np.ndarray, prob: float, at_risk: bool) -> Band:
        """The probability of the `width` points up to each of these; with `at_risk`, given that they are reached."""
        z, found = special.ndtri((1 + prob) / 2), []
        for solution in self.solutions:
            survival = self._edges(solution, design)
            before, after = (self._between(survival, item) for item in (points - width, points))
            base = np.maximum(before, NOTHING) if at_risk else np.ones(len(points))
            share = np.clip((before - after) / base, 0, 1)
            terms = *self._terms(points - width, 1 - at_risk * share), *self._terms(points, -1.0)
            lower, upper = _logit_band(share, z * self._spread(solution, design, *terms) / base)
            # With no mass there is no Wald bound: take that of no event among the subjects who could have had one.
            unseen = 1 - ((1 - prob) / 2) ** (1 / np.maximum(self.stored["subjects"] * base, 1e-3))
            found.append((share, lower, np.where(share < NOTHING, unseen, upper)))
        estimate, lower, upper = found[0][0], np.min(found, axis=0)[1], np.max(found, axis=0)[2]
        return estimate, lower, np.where(self.has_tail & (points > self.reach), 1.0, upper)

    def origin_cdf(self, at: np.ndarray, prob: float) -> Band:
        z, count = special.ndtri((1 + prob) / 2), len(self.origins)
        passed = np.searchsorted(self.origins, self.index(at - self.anchor), "right")
        below, found = np.tril(np.ones((count + 1, count)), -1), []
        for solution in self.solutions:
            share = np.clip(below @ solution["origin_masses"], 0, 1)
            variance = np.sum(below @ solution["covariance"][:count, :count] * below, axis=1)
            lower, upper = _logit_band(share, z * np.sqrt(np.maximum(variance, 0)))
            found.append((share, np.maximum.accumulate(lower), np.minimum.accumulate(upper[::-1])[::-1]))
        return found[0][0][passed], np.min(found, axis=0)[1][passed], np.max(found, axis=0)[2][passed]

    def quantile(self, p: float, design: np.ndarray, prob: float) -> list[float]:
        """The first delay point at which the estimate, and each bound, reaches `p`; inf if it never does."""
        points, edges = self.corners(), self._edges(self.best, design)
        p -= 1e-10 if "greenwood" in self.best else 1e-6  # for rounding, or for the search's own error
        # The estimate is linear within a class, so it may pass `p` between two corners.
        place = int(np.argmax(1 - edges[1:] >= p))
        share = (edges[place] - 1 + p) / max(edges[place] - edges[place + 1], 1e-300)
        crossing = self.first[place] - 1 + np.ceil(min(share, 1) * (self.end - self.first)[place])
        points = np.union1d(points, np.clip([self.reach + 1, int(crossing)], 0, self.reach + 1))
        found = [points[1 - curve >= p] for curve in self.survival(points, design, prob)]
        return [float(reached[0] * self.step) if len(reached) else np.inf for reached in found]

    def corners(self) -> np.ndarray:
        """The points up to `reach` between which the estimate is linear and its bounds are level."""
        points = np.concatenate([[0, self.reach], self.first - 1, self.first, self.end - 1])
        return np.unique(np.clip(points, 0, max(self.reach, 0)))

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The stretch of continuous delays that each class stands for."""
        shift = self.stored["shift"] - 0.5
        right = np.where(self.end == NEVER, np.inf, (self.end + shift) * self.step)
        return np.maximum((self.first + shift) * self.step, 0), np.maximum(right, self.step * 1e-3)


def _base_survival(solution: Mapping[str, Any]) -> np.ndarray:
    base = np.clip(np.append(np.cumsum(solution["delay_masses"][::-1])[::-1], 0.0), 0, 1)
    return np.where(base < NOTHING, 0.0, np.where(base > 1 - NOTHING, 1.0, base))


def _ratio(solution: Mapping[str, Any], design: np.ndarray) -> float:
    return float(np.exp(np.clip(design @ solution["effects"], -300, 300)))


def _logit_band(share: np.ndarray, margin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Wald bounds on the logit scale; 0 to 1 where the estimate is either."""
    inside = (share > NOTHING) & (share < 1 - NOTHING)
    safe = np.where(inside, share, 0.5)
    centre, reach = special.logit(safe), margin / (safe * (1 - safe))
    return np.where(inside, special.expit(centre - reach), 0.0), np.where(inside, special.expit(centre + reach), 1.0)
