"""One stratum's maximum-likelihood estimates, with profile intervals and what they say about identification."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..notes import Note, announce
from ..numerics.domains import Domain
from .likelihood import Likelihood
from .outputs import Row
from .parameters import Values
from .peak import Peak, find_peak
from .region import Linked, Region, drop_for
from .surface import Surface, differences

NOT_IDENTIFIED, BOUNDARY = "not identified", "boundary"


@dataclass(frozen=True)
class Estimate:
    """`status` is `NOT_IDENTIFIED`, `BOUNDARY` or empty."""

    estimate: float
    se: float
    lower: float
    upper: float
    status: str


class Maximum:
    def __init__(self, surface: Surface, peak: Peak) -> None:
        self.surface, self.peak = surface, peak
        self._regions: dict[float, Region] = {}
        self._estimates: dict[tuple[str, float], Estimate] = {}

    @classmethod
    def find(cls, likelihood: Likelihood) -> Maximum:
        surface = Surface(likelihood)
        found = cls(surface, find_peak(surface))
        for _ in range(3):
            if found.is_regular() or found.peak.unbounded:
                break
            region = found.region(0.95)
            # Exploring the region of an irregular likelihood can stumble on a higher peak.
            if len(region.corners) and region.highest[0] < found.peak.loglik + 1e-4:
                break
            found = cls(surface, find_peak(surface, region.highest[1]))
        return found

    @property
    def values(self) -> Values:
        return self.surface.values(self.peak.point)

    def region(self, prob: float, dimensions: int = 1) -> Region:
        drop = drop_for(prob, dimensions)
        if drop not in self._regions:
            self._regions[drop] = Region(self.surface, self.peak, drop)
        return self._regions[drop]

    def linked(self, function: Callable[[Values], np.ndarray], domain: Domain) -> Linked:
        return Linked(self.surface, function, domain)

    def is_regular(self) -> bool:
        """A quick test that no interval is open: three standard errors out, each profile has clearly fallen."""
        surface, peak, covariance = self.surface, self.peak, self.peak.covariance
        spread = np.sqrt(np.diag(covariance))
        if peak.sides.any() or len(peak.rivals) or not peak.converged or np.any(spread > 1):
            return False
        steps = 3 * covariance / spread[:, None]
        points = peak.point + np.vstack([steps, -steps])
        for at, point in enumerate(points):
            place = at % surface.size
            value, gradient = surface.value_and_gradient(point)
            others = covariance - np.outer(covariance[place], covariance[place]) / covariance[place, place]
            harmless = surface.attainable[place] and point[place] < peak.point[place]
            if not harmless and peak.loglik - value - gradient @ others @ gradient / 2 < 2.6:
                return False
        values = surface.values(points)
        return all(np.isfinite(quantity(values)).all() for quantity in surface.likelihood.mle_quantities())

    def point_estimate(self, linked: Linked) -> np.ndarray:
        """On the linked scale, at its limit where it runs away with the parameters on an edge."""
        here = linked(self.peak.point)
        if not self.peak.sides.any():
            return here
        further = linked(self.peak.beyond)
        running = np.vectorize(linked.moved)(here, further, here)
        return np.where(running, np.where(further > here, linked.top, linked.bottom), here)

    def wald(self, row: Row, covariance: np.ndarray | None = None, at_edge: bool = False) -> tuple[float, float]:
        """The estimate on the linked scale, and its standard error there by the delta method.

        With `at_edge`, the value on the box's edge stands even if it still drifts beyond it.
        """
        linked = self.linked(row, row.quantity.domain)
        centre = float(linked(self.peak.point) if at_edge else self.point_estimate(linked))
        slope = differences(linked, self.peak.point)[1]
        variance = slope @ (self.peak.covariance if covariance is None else covariance) @ slope
        return centre, float(np.sqrt(max(variance, 0))) if linked.bottom < centre < linked.top else np.inf

    def estimate(self, row: Row, prob: float, remember: bool = True) -> Estimate:
        if not remember:
            return self._estimate(row, prob)
        if (row.name, prob) not in self._estimates:
            self._estimates[row.name, prob] = self._estimate(row, prob)
        return self._estimates[row.name, prob]

    def _estimate(self, row: Row, prob: float) -> Estimate:
        domain = row.quantity.domain
        linked = self.linked(row, domain)
        centre, spread = self.wald(row)
        ends = [self.region(prob).end(linked, sign) for sign in (-1, 1)]
        if centre in (linked.bottom, linked.top) and not ends[centre > 0].open:
            centre, spread = self.wald(row, at_edge=True)
        estimate = linked.shown(centre)
        lower, upper = (linked.shown(end.linked) if end.found else np.nan for end in ends)
        if not all(end.found for end in ends):
            announce([Note("not_converged", f"The search for the profile interval of {row.name} failed at one end.")])
        lower, upper = np.minimum(lower, estimate), np.maximum(upper, estimate)

        endless = np.isinf([lower, upper]).any() and lower != upper
        unknown = endless or all(end.open for end in ends) or any(end.open and not end.natural for end in ends)
        at_limit = centre in (linked.bottom, linked.top)
        ran_away = at_limit and centre != float(linked(self.peak.point))
        if ran_away and np.isfinite(estimate) and not all(end.open for end in ends) and ends[centre > 0].natural:
            return Estimate(estimate, np.nan, lower, upper, BOUNDARY)
        if unknown:
            return Estimate(estimate, np.inf, lower, upper, NOT_IDENTIFIED)
        se = (np.inf if np.isinf(estimate) else 0.0) if at_limit else spread * float(domain.slope(np.array(estimate)))
        return Estimate(estimate, se, lower, upper, "")
