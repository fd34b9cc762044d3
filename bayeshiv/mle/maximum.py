"""One stratum's maximum-likelihood estimates, with profile intervals and what they say about identification."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayeshiv.core.likelihood import Likelihood
from bayeshiv.core.outputs import Quantity, Row
from bayeshiv.core.parameters import Level, Values
from bayeshiv.core.study import Study
from bayeshiv.notes import Note, announce
from bayeshiv.numerics.domains import REAL, Domain
from bayeshiv.numerics.threads import one_blas_thread
from bayeshiv.parallel import run_each

from .peak import Peak, find_peak
from .region import End, Linked, Region, drop_for
from .surface import Surface, tangents

NOT_IDENTIFIED, BOUNDARY = "not identified", "boundary"
_MOST_TANGENTS = 32


@dataclass(frozen=True)
class Estimate:
    """`status` is `NOT_IDENTIFIED`, `BOUNDARY` or empty."""

    estimate: float
    se: float
    lower: float
    upper: float
    status: str = ""


class Tangent(NamedTuple):
    """A quantity's rows on the linked scale: at the peak, as `point_estimate` gives them, and their gradients."""

    here: np.ndarray
    estimates: np.ndarray
    slopes: np.ndarray


class Maximum:
    def __init__(self, surface: Surface, stored: dict) -> None:
        """From a peak in its stored form, so that a loaded fit gives the very same numbers."""
        self.surface, self.stored, self.peak = surface, stored, Peak.restored(surface, stored)
        self._regions: dict[float, Region] = {}
        self._ends: dict[tuple[str, float, int], End] = {}
        self._estimates: dict[tuple[str, float], Estimate] = {}
        self._tangents: dict[Quantity, Tangent] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_tangents": {}}

    @classmethod
    @one_blas_thread()
    def find(cls, likelihood: Likelihood) -> Maximum:
        surface = Surface(likelihood)
        found = cls(surface, find_peak(surface).stored(surface))
        for _ in range(3):
            if found.is_regular() or found.peak.unbounded:
                break
            region = found.region(0.95)
            # Exploring the region of an irregular likelihood can stumble on a higher peak.
            if len(region.corners) and region.highest[0] < found.peak.loglik + 1e-4:
                break
            found = cls(surface, find_peak(surface, region.highest[1]).stored(surface))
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

    @property
    def is_finite(self) -> bool:
        """Whether the likelihood has a maximum, and is not highest in a limit that no parameter can attain."""
        return not (self.peak.unbounded or np.any((self.peak.sides != 0) & ~self.surface.attainable))

    def is_regular(self) -> bool:
        """Whether the peak is a clear one, with no sign of an open interval."""
        peak = self.peak
        return bool(peak.converged and not peak.sides.any() and not len(peak.rivals) and not self.region(0.95).doubtful)

    def may_be_open(self, rows: list[Row]) -> list[Row]:
        """The rows that are infinite at a corner of the 95% region, or far out where it meets the box."""
        corners = np.vstack([self.region(0.95).corners, self.peak.beyond])
        sides = self.surface.box.sides(corners)
        on_edge = sides.any(axis=1)
        # A quantity that falls to 0 with a rate has an ordinary lower end there, unless the MLE is on an edge.
        harmless = ~sides[:, ~self.surface.attainable].any(axis=1) & (not self.peak.sides.any())
        moved = np.any(corners != self.peak.point)
        found: dict[Quantity, np.ndarray] = {}
        for quantity in dict.fromkeys(row.quantity for row in rows):
            linked = self.linked(quantity, quantity.domain)
            values = linked(corners) if moved else np.tile(self._tangent(quantity).here, (len(corners), 1))
            found[quantity] = (values >= linked.top).any(axis=0)
            if not on_edge.any():
                continue
            slopes = np.nan_to_num(self._tangent(quantity).slopes)
            spread = np.sqrt(np.abs(np.einsum("ik,ij,jk->k", slopes, self.peak.covariance, slopes)))
            far = np.abs(values - values[0]) > np.minimum(
                3.5 * spread, 2 if quantity.domain is not REAL else np.inf
            ) * (not self.peak.sides.any())
            far &= ~(harmless[:, None] & (values < values[0]) & (quantity.domain is not REAL))
            found[quantity] |= far[on_edge].any(axis=0)
        return [row for row in rows if found[row.quantity][row.place]]

    def point_estimate(self, linked: Linked) -> np.ndarray:
        """On the linked scale, at its limit where it runs away with the parameters on an edge."""
        here = linked(self.peak.point)
        if not self.peak.sides.any():
            return here
        further = linked(self.peak.beyond)
        running = np.vectorize(linked.moved)(here, further, here)
        return np.where(running, np.where(further > here, linked.top, linked.bottom), here)

    def _tangent(self, quantity: Quantity) -> Tangent:
        if (found := self._tangents.get(quantity)) is None:
            linked = self.linked(quantity, quantity.domain)
            here, slopes = tangents(linked, self.peak.point)
            found = Tangent(here, self.point_estimate(linked) if self.peak.sides.any() else here, slopes)
            # Quantities that are made for one question, such as a contrast, must not pile up.
            self._tangents = dict([*self._tangents.items(), (quantity, found)][-_MOST_TANGENTS:])
        return found

    def wald(self, row: Row, covariance: np.ndarray | None = None, at_edge: bool = False) -> tuple[float, float]:
        """The estimate on the linked scale, and its standard error there by the delta method.

        With `at_edge`, the value on the box's edge stands even if it still drifts beyond it.
        """
        linked = self.linked(row, row.quantity.domain)
        here, estimates, slopes = self._tangent(row.quantity)
        centre, slope = float((here if at_edge else estimates)[row.place]), slopes[:, row.place]
        variance = slope @ (self.peak.covariance if covariance is None else covariance) @ slope
        return centre, float(np.sqrt(max(variance, 0))) if linked.bottom < centre < linked.top else np.inf

    def status(self, row: Row, prob: float) -> str:
        """That of `estimate`, which an upper end with no limit settles by itself."""
        if not self.peak.sides.any() and np.isfinite(self.wald(row)[1]):
            end = self._end(row, prob, 1)
            if end.found and end.open and (not end.natural or np.isinf(row.quantity.domain.upper)):
                return NOT_IDENTIFIED
        return self.estimate(row, prob).status

    def _end(self, row: Row, prob: float, sign: int, remember: bool = True) -> End:
        known = self._ends if remember else {}
        if (key := (row.name, prob, sign)) not in known:
            known[key] = self.region(prob).end(self.linked(row, row.quantity.domain), sign)
        return known[key]

    def estimate(self, row: Row, prob: float, remember: bool = True) -> Estimate:
        if not remember:
            return self._estimate(row, prob, remember)
        if (row.name, prob) not in self._estimates:
            self._estimates[row.name, prob] = self._estimate(row, prob, remember)
        return self._estimates[row.name, prob]

    def _estimate(self, row: Row, prob: float, remember: bool) -> Estimate:
        domain = row.quantity.domain
        linked = self.linked(row, domain)
        centre, spread = self.wald(row)
        ends = [self._end(row, prob, sign, remember) for sign in (-1, 1)]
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
        return Estimate(estimate, se, lower, upper)


def find_maxima(study: Study, executor: Executor | None) -> dict[Level, Maximum]:
    found = run_each(Maximum.find, [(likelihood,) for likelihood in study.strata.values()], executor)
    return dict(zip(study.strata, found, strict=True))
