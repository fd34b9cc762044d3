"""Where every origin is known, only the delays need a grid, and it can be as fine as the data.

The self-consistent estimate is then Turnbull's, or with right censoring and late entry alone Kaplan and Meier's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from .data import ROUNDING, Records, lattice_step, on_lattice
from .grid import FINEST, Grid, default_step

#: Delays that lie on no lattice keep this many digits of the longest.
_DIGITS = 9
#: How many points are left where there are too many masses to search for.
_COARSE_POINTS = 1000


@dataclass(frozen=True)
class DelayGrid:
    """Points at multiples of `step`.

    Attributes
    ----------
    is_rounding
        Whether the step is only the last digit kept of delays that lie on no lattice.
    coarse
        Whether the data are finer than the grid. An event then takes the first point at or after it.
    """

    step: float
    is_rounding: bool = False
    coarse: bool = False

    @classmethod
    def of(cls, records: Records, step: float | None) -> Self | None:
        """None if some origin is uncertain, or if the user's `step` does not fit the data."""
        width = float(np.max(records.origin_right - records.origin_left))
        if width == np.inf:
            return None
        if width > 0:  # such as dates: each window is one step of the lattice that holds all the times
            times = records.times() - records.origin_left.min()
            width = times[-1] / round(times[-1] / width)
            wanted = default_step(records) > 1.5 * width and (step is None or np.isclose(step, width, atol=0))
            return cls(width) if wanted and on_lattice(times / width).all() else None
        delays = np.maximum(_from_origin(records).times(), 0)
        if step is not None:
            return cls(step) if delays[-1] / step < 10**_DIGITS and on_lattice(delays / step).all() else None
        longest = delays[-1] or 1.0
        fine = 10.0 ** (np.ceil(np.log10(longest)) - _DIGITS)
        few = len(np.unique(np.round(delays / fine))) <= FINEST
        own = lattice_step(np.unique(delays), FINEST) if few else None
        return cls(own or float(fine), is_rounding=own is None)

    def coarsened(self, records: Records) -> Self:
        return type(self)(self.step * float(np.ceil(records.longest() / self.step / _COARSE_POINTS)), coarse=True)

    def grid(self, records: Records, with_origins: bool) -> Grid:
        """`with_origins` adds the log-likelihood of the origins, at their observed shares."""
        rows = _from_origin(records)
        left, right, entry, until = (
            item / self.step for item in (rows.event_left, rows.event_right, rows.entry, rows.until)
        )
        right, until = (np.ceil(item - ROUNDING) if self.coarse else np.round(item) for item in (right, until))
        right = np.maximum(right, self.is_rounding & (rows.event_right > 0))  # a tiny delay is still not 0
        left, entry = (np.minimum(np.round(item), right - 1) for item in (left, entry))
        grid = Grid.of(replace(rows, event_left=left, event_right=right, entry=entry, until=until), 0.0, 1.0, False)
        counts = np.bincount(np.unique(records.origin_right, return_inverse=True)[1], records.weight)
        return replace(grid, constant=with_origins * float(counts @ np.log(counts / counts.sum())))


def _from_origin(records: Records) -> Records:
    names = ("event_left", "event_right", "entry", "entry_end", "until")
    zero = np.zeros(len(records))
    times = {name: getattr(records, name) - records.origin_right for name in names}
    return replace(records, origin_left=zero, origin_right=zero, **times)


def has_product_limit(grid: Grid) -> bool:
    """Whether each row is an event in one class or a survival, and each divisor a survival."""
    first, end, _ = grid.ranges[grid.range].T
    simple = (end == len(grid.classes)) | ((end == first + 1) & (grid.count[grid.term] > 0))
    return bool(not len(grid.origins) and not grid.design.size and len(first) == len(grid.count) and simple.all())


def product_limit(grid: Grid) -> dict[str, Any]:
    """The maximum in closed form. Greenwood's sum before each class stands in for a `Solution`'s covariance."""
    first, end, _ = grid.ranges[grid.range].T
    size = len(grid.classes)
    events = np.bincount(first, grid.count * (end < size), size)[:-1]
    spared = np.cumsum(np.bincount(first, grid.count, size)[::-1])[::-1][1:]
    at_risk = np.maximum(events + spared, 1)
    hazard = events / at_risk
    survival = np.append(1.0, np.cumprod(1 - hazard))
    greenwood = np.cumsum(np.where(spared > 0, hazard / np.maximum(spared, 1), 0.0))
    loglik = np.sum(special.xlogy(events, hazard) + special.xlog1py(spared, -hazard))
    return {
        "origin_masses": np.zeros(0),
        "delay_masses": survival * np.append(hazard, 1.0),
        "effects": np.zeros(0),
        "loglik": float(loglik + grid.constant),
        "greenwood": np.concatenate([[0.0], greenwood, [0.0]]),
        "loose": np.append(np.logical_or.accumulate(events + spared == 0), np.any(events + spared == 0)),
        "converged": True,
        "saddle": False,
        "least_divisor": float(survival[first[grid.count < 0]].min(initial=1.0)),
    }
