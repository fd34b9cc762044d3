"""One stratum's self-consistent masses, and the curves and bounds that follow from them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from .grid import NEVER
from .records import ROUNDING

Band = tuple[np.ndarray, np.ndarray, np.ndarray]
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
        return np.clip(np.floor(at / self.step + ROUNDING), -1, NEVER / 2).astype(int)

    def _edges(self, solution: Mapping[str, Any], design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Survival before each class and after the last, and its slopes in the masses and effects."""
        masses, ratio = solution["delay_masses"], np.exp(np.clip(design @ solution["effects"], -300, 300))
        base = np.clip(np.append(np.cumsum(masses[::-1])[::-1], 0.0), 0, 1)
        base = np.where(base < NOTHING, 0.0, np.where(base > 1 - NOTHING, 1.0, base))
        survival, safe = base**ratio, np.where(base > 0, base, 1.0)
        by_mass = (ratio * survival / safe)[:, None] * np.triu(np.ones((len(base), len(masses))))
        return survival, np.hstack([by_mass, np.outer(ratio * survival * np.log(safe), design)])

    def _spread(self, solution: Mapping[str, Any], slopes: np.ndarray) -> np.ndarray:
        covariance = solution["covariance"][len(self.origins) :, len(self.origins) :]
        return np.sqrt(np.maximum(np.sum(slopes @ covariance * slopes, axis=1), 0))

    def _place(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How many classes are surely passed, how many may be, and the share passed of the one in between."""
        passed, begun = np.searchsorted(self.end - 1, points, "right"), np.searchsorted(self.first, points, "right")
        here = np.minimum(passed, len(self.first) - 1)
        share = (points + 1 - self.first[here]) / (self.end - self.first)[here]
        return passed, begun, np.where((begun > passed) & (self.end[here] < NEVER), share, 0.0)

    def _between(self, edges: np.ndarray, points: np.ndarray) -> np.ndarray:
        passed, begun, share = self._place(points)
        return (edges[passed].T * (1 - share) + edges[begun].T * share).T

    def survival(self, points: np.ndarray, design: np.ndarray, prob: float) -> Band:
        """At delay points, with bounds on the log(−log) scale of the paper's appendix."""
        z, lows, highs = special.ndtri((1 + prob) / 2), [], []
        for solution in self.solutions:
            survival, slopes = self._edges(solution, design)
            inside = (survival > 0) & (survival < 1)
            safe = np.where(inside, survival, 0.5)
            factor = np.exp(np.minimum(z * self._spread(solution, slopes) / (-safe * np.log(safe)), 300))
            # At an estimate of 0 or 1 there is no Wald bound, but the neighbouring one holds: survival only falls.
            lows.append(np.maximum.accumulate(np.where(inside, safe**factor, 0.0)[::-1])[::-1])
            highs.append(np.minimum.accumulate(np.where(inside, safe ** (1 / factor), 1.0)))
        for rival in self.stored["rivals"]:
            lows.append(self._edges(rival, design)[0])
            highs.append(lows[-1])
        passed, begun, _ = self._place(points)
        estimate = self._between(self._edges(self.best, design)[0], points)
        lower, upper = np.min(lows, axis=0)[begun], np.max(highs, axis=0)[passed]
        return estimate, np.where(points < 0, 1.0, np.minimum(lower, estimate)), np.maximum(upper, estimate)

    def relative(self, points: np.ndarray, design: np.ndarray, prob: float) -> Band:
        """The distribution function of the delays that end within `reach`."""
        z, found = special.ndtri((1 + prob) / 2), []
        last = len(self.first) - self.has_tail
        for solution in self.solutions:
            survival, slopes = self._edges(solution, design)
            whole = max(1 - survival[last], NOTHING)
            share = np.minimum((1 - survival) / whole, 1)
            lower, upper = _logit_band(
                share, z * self._spread(solution, (np.outer(share, slopes[last]) - slopes) / whole)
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
            survival, slopes = self._edges(solution, design)
            before, after = (self._between(survival, item) for item in (points - width, points))
            by_before, by_after = (self._between(slopes, item) for item in (points - width, points))
            base = np.maximum(before, NOTHING) if at_risk else np.ones(len(points))
            share = np.clip((before - after) / base, 0, 1)
            slope = (by_before - by_after - at_risk * share[:, None] * by_before) / base[:, None]
            lower, upper = _logit_band(share, z * self._spread(solution, slope))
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
        points = np.arange(self.reach + 2)
        found = [np.flatnonzero(1 - curve >= p - 1e-6) for curve in self.survival(points, design, prob)]
        return [float(places[0] * self.step) if len(places) else np.inf for places in found]

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The stretch of continuous delays that each class stands for."""
        shift = self.stored["shift"] - 0.5
        right = np.where(self.end == NEVER, np.inf, (self.end + shift) * self.step)
        return np.maximum((self.first + shift) * self.step, 0), np.maximum(right, self.step * 1e-3)


def _logit_band(share: np.ndarray, margin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Wald bounds on the logit scale; 0 to 1 where the estimate is either."""
    inside = (share > NOTHING) & (share < 1 - NOTHING)
    safe = np.where(inside, share, 0.5)
    centre, reach = special.logit(safe), margin / (safe * (1 - safe))
    return np.where(inside, special.expit(centre - reach), 0.0), np.where(inside, special.expit(centre + reach), 1.0)
