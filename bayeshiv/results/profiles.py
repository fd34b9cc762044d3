"""The profile likelihood of one quantity, and the joint region of two."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from bayeshiv.core.outputs import PlotAxes, Row
from bayeshiv.mle.maximum import Maximum
from bayeshiv.mle.region import Linked, Region
from bayeshiv.progress import working
from bayeshiv.units import Clock

from .fit import Fit
from .profile_plots import draw_profile, draw_region

#: How far past the estimate, on the log or logit scale, an open profile is followed.
_OPEN_REACH = 4.0


def _sweep(region: Region, linked: Linked, count: int) -> list[np.ndarray]:
    """Linked values from the estimate to each end of the region's range, closer together near the ends."""
    centre = float(linked(region.peak.point))
    ends = [region.end(linked, sign) for sign in (-1, 1)]
    reached = [float(linked(end.point)) for end in ends]
    loose = [end.open or not linked.bottom < value < linked.top for end, value in zip(ends, reached, strict=True)]
    if not linked.bottom < centre < linked.top or region.peak.sides.any():
        centre = next(
            (v + sign * 1.0 for v, free, sign in zip(reached, loose, (1, -1), strict=True) if not free and any(loose)),
            centre,
        )
    reach = np.inf if linked.domain.lower < 0 else _OPEN_REACH
    limits = [
        np.clip(value, centre - reach, centre + reach) if free else value
        for value, free in zip(reached, loose, strict=True)
    ]
    shares = np.sin(np.linspace(0, np.pi / 2, count))
    # Nothing can be held at the very limit of the scale, where the quantity no longer moves.
    sweeps = [centre + shares * (limit - centre) for limit in limits]
    return [np.unique(np.minimum(values, linked.top - 3))[::sign] for values, sign in zip(sweeps, (-1, 1), strict=True)]


def _held_peak(region: Region, linked: Linked, value: float, start: np.ndarray) -> np.ndarray | None:
    """The most likely point at which a quantity has this linked value."""
    nearest = region.corners[np.nanargmin(np.abs(linked(region.corners) - value))]
    found = [region.optimise(None, point, region.surface.box, (linked, value))[0] for point in (start, nearest)]
    valid = [point for point in found if abs(linked(point) - value) < 1e-5 * (1 + abs(value))]
    return max(valid, key=lambda point: float(region.surface.loglik(point)), default=None)


class Profile:
    """The profile likelihood of one quantity.

    Attributes
    ----------
    estimate, lower, upper
        The MLE and the ends of its interval; an open end is inf, or the edge of the quantity's range.
    """

    def __init__(self, maximum: Maximum, row: Row, prob: float, clock: Clock) -> None:
        self._maximum, self._row, self._clock = maximum, row, clock
        self.name, self.prob = row.name, prob
        found = maximum.estimate(row, prob)
        self.estimate, self.lower, self.upper = float(found.estimate), float(found.lower), float(found.upper)

    @cached_property
    @working("Profiling")
    def table(self) -> pd.DataFrame:
        """The highest `loglik` at each `value`, and its `drop` from the maximum."""
        region = self._maximum.region(1 - (1 - self.prob) / 10)
        linked = self._maximum.linked(self._row, self._row.quantity.domain)
        rows = {}
        for values in _sweep(region, linked, 20):
            point = region.peak.point
            for value in values:
                if (found := _held_peak(region, linked, value, point)) is not None:
                    point = found
                    rows[linked.shown(value)] = float(region.surface.loglik(point))
        table = pd.DataFrame(sorted(rows.items()), columns=["value", "loglik"])
        return table.assign(drop=region.peak.loglik - table["loglik"])

    def drop_at(self, value: float) -> float:
        """How far the profile at a value lies below the maximum; NaN if the search fails."""
        region, linked = self._maximum.region(self.prob), self._maximum.linked(self._row, self._row.quantity.domain)
        point, goal = region.peak.point, float(linked.domain.link(value))
        for level in np.linspace(float(linked(point)), goal, 5)[1:]:
            if (found := _held_peak(region, linked, level, point)) is None:
                return np.nan
            point = found
        return float(region.peak.loglik - region.surface.loglik(point))

    def plot(self, ax: PlotAxes | None = None) -> PlotAxes:
        """Draw the profile with the level that sets its interval, and return the axes."""
        return draw_profile(ax, self.table, self._row, self._clock, self.prob, "Profile log-likelihood")

    def __repr__(self) -> str:
        return f"{self.name}: {self.estimate:.4g} ({self.prob * 100:g}% profile {self.lower:.4g} to {self.upper:.4g})"


class Contour:
    """The joint likelihood region of two quantities, on two degrees of freedom."""

    def __init__(self, maximum: Maximum, first: Row, second: Row, prob: float, clock: Clock) -> None:
        self._maximum, self._pair, self._clock = maximum, (first, second), clock
        self.names, self.prob = (first.name, second.name), prob

    @cached_property
    @working("Profiling")
    def table(self) -> pd.DataFrame:
        """For each `value` of the first quantity, the `lower` and `upper` edge of the region in the second."""
        region = self._maximum.region(self.prob, dimensions=2)
        first, second = (self._maximum.linked(row, row.quantity.domain) for row in self._pair)
        rows = {}
        for values in _sweep(region, first, 18):
            inner = region.peak.point
            for value in values:
                found = _held_peak(region, first, value, inner)
                if found is None or region.surface.loglik(found) < region.floor - 1e-3:
                    break
                inner = found
                edges = [self._edge(region, (first, value), second, sign, inner) for sign in (-1, 1)]
                rows[first.shown(value)] = [second.shown(edge) for edge in edges]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["lower", "upper"]).sort_index()
        return table.rename_axis("value").reset_index()

    @staticmethod
    def _edge(region: Region, held: tuple[Linked, float], second: Linked, sign: int, inner: np.ndarray) -> float:
        if region.surface.loglik(inner) < region.floor + 1e-4:
            return float(second(inner))
        point = inner
        for _ in range(3):
            point, settled = region.optimise(lambda points: sign * second(points), point, region.surface.box, held)
            if settled:
                return float(second(point))
        return np.nan

    def plot(self, ax: PlotAxes | None = None, posterior: Fit | None = None) -> PlotAxes:
        """Draw the region, over a posterior's draws if one is given, and return the axes."""
        table = self.table.dropna()
        edges = [(table["value"], table[side]) for side in ("lower", "upper")]
        estimate = [float(row(self._maximum.values)) for row in self._pair]
        labels = f"{self.prob * 100:g}% likelihood region", "MLE"
        return draw_region(ax, edges, estimate, self._pair, self._clock, labels, posterior)

    def __repr__(self) -> str:
        return f"{self.prob * 100:g}% likelihood region of {self.names[0]} and {self.names[1]}"
