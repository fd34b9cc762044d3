"""The reporting triangle: one group's counts by period of origin and delay, as they were known on one date."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
#: A period with no reports was closed if those around it led one to expect this many. So is a weekday, in all.
_EXPECTED_IF_CLOSED = 12
#: The first delay of each band that has an overdispersion of its own.
_BANDS = (0, 1, 3, 8)
_MOST_KNOTS = 5


def exposures(closed: np.ndarray, report: np.ndarray) -> np.ndarray:
    """How many periods' worth of reporting each cell holds, given its period of `report`.

    >>> exposures(np.array([False, True, True, False]), np.array([[0, 1, 2], [1, 2, 3]]))
    array([[1., 0., 0.],
           [0., 0., 3.]])
    """
    periods = np.arange(len(closed))
    last_open = np.maximum.accumulate(np.where(closed, -1, periods))
    waited = np.where(closed, 0, periods - np.append(-1, last_open[:-1]))
    return np.minimum(waited[report], np.arange(report.shape[1]) + 1.0)


@dataclass(frozen=True, eq=False)
class Triangle:
    """Periods are numbered within the window that is modelled. Reports run on for `max_delay` periods past its end.

    Attributes
    ----------
    history
        Net counts by origin and delay, from the first origin to the present. Cells still to come are 0.
    size
        The periods in the window. One that starts before the history has periods with no data, so that the sampler's
        form stays the same while a series grows.
    weekday
        Of each period of report, from 0 for Monday; None unless periods are days.
    holiday
        Whether each period of report is one; None if none were listed.
    """

    history: np.ndarray
    size: int
    weekday: np.ndarray | None = None
    holiday: np.ndarray | None = None

    @property
    def max_delay(self) -> int:
        return self.history.shape[1] - 1

    @property
    def first(self) -> int:
        """The first period with data."""
        return max(self.size - len(self.history), 0)

    @cached_property
    def report(self) -> np.ndarray:
        """The period of report of each cell."""
        return np.add.outer(np.arange(self.size), np.arange(self.max_delay + 1))

    @cached_property
    def net(self) -> np.ndarray:
        return np.pad(self.history[-self.size :], ((self.first, 0), (0, 0)))

    @cached_property
    def counts(self) -> np.ndarray:
        """The cases added in each cell."""
        return np.maximum(self.net, 0)

    @cached_property
    def _reports(self) -> np.ndarray:
        return np.bincount(self.report.ravel(), self.counts.ravel())[: self.size]

    @cached_property
    def closed_weekdays(self) -> list[int]:
        """Those on which nothing was ever reported, though much would have been expected."""
        if self.weekday is None or not self._reports.any():
            return []
        start = int(np.argmax(self._reports > 0)) + 1
        reports, weekday = self._reports[start:], self.weekday[start : self.size]
        days, sums = np.bincount(weekday, minlength=7), np.bincount(weekday, reports, minlength=7)
        expected = days * reports.sum() / max(len(reports), 1)
        return np.flatnonzero((sums == 0) & (days > 1) & (expected >= _EXPECTED_IF_CLOSED)).tolist()

    @cached_property
    def closed(self) -> np.ndarray:
        """Whether each period takes no reports: before the first, on a closed weekday, or in a gap among busy ones."""
        reports, closed = self._reports, np.zeros(self.size + self.max_delay, bool)
        for period in np.flatnonzero(reports == 0):
            closed[period] = reports[max(period - 7, 0) : period + 1].sum() >= 7 * _EXPECTED_IF_CLOSED
        closed[: np.argmax(reports > 0)] = True
        if self.weekday is not None:
            closed |= np.isin(self.weekday, self.closed_weekdays)
        closed[: self.size] &= reports == 0
        return closed

    @cached_property
    def gaps(self) -> np.ndarray:
        """Whether each period in the window was closed out of turn, after the first report."""
        usual = False if self.weekday is None else np.isin(self.weekday[: self.size], self.closed_weekdays)
        return self.closed[: self.size] & (np.cumsum(self._reports) > 0) & np.logical_not(usual)

    @cached_property
    def exposure(self) -> np.ndarray:
        exposure = exposures(self.closed, self.report)
        exposure[: self.first] = 0
        return exposure

    @cached_property
    def seen(self) -> np.ndarray:
        """The cells that the likelihood counts."""
        return (self.report < self.size) & (self.exposure > 0)

    @cached_property
    def knots(self) -> np.ndarray:
        """The delays between which an effect on reporting changes linearly in log(1 + delay)."""
        return np.unique(np.round(np.geomspace(1, self.max_delay + 1, _MOST_KNOTS)).astype(int) - 1)

    @cached_property
    def between_knots(self) -> tuple[np.ndarray, np.ndarray]:
        """For each delay, the knot below it and the share of the one above."""
        place = np.interp(np.log1p(np.arange(self.max_delay + 1)), np.log1p(self.knots), np.arange(len(self.knots)))
        lower = np.minimum(place.astype(np.int64), len(self.knots) - 2)
        return lower, place - lower

    @cached_property
    def band(self) -> np.ndarray:
        return np.searchsorted(_BANDS, np.arange(self.max_delay + 1), side="right") - 1

    @property
    def band_labels(self) -> tuple[str, ...]:
        ends = [np.flatnonzero(self.band == band)[[0, -1]] for band in np.unique(self.band)]
        return tuple(f"delay {low}" + f"-{high}" * int(high > low) for low, high in ends)

    @cached_property
    def for_kernel(self) -> dict[str, np.ndarray]:
        """The data that `total_and_gradient` takes, in its order."""
        bands, counts = np.broadcast_to(self.band, self.seen.shape)[self.seen], self.counts[self.seen]
        pairs, cells = np.unique(np.column_stack([bands, counts]), axis=0, return_counts=True)
        each = np.bincount(bands, minlength=self.band[-1] + 1)
        less = np.column_stack([np.arange(len(each)), np.zeros(len(each)), -each])  # for the terms − log Γ(size)
        return {
            "counts": self.counts.T.copy(),
            "exposure": (self.exposure * self.seen).T.copy(),
            "lower": self.between_knots[0],
            "upper": self.between_knots[1],
            "band": self.band,
            "tally": np.vstack([np.column_stack([pairs, cells]), less]),
        }

    @cached_property
    def constant(self) -> float:
        """What the kernel leaves out of the log-likelihood."""
        return -float(special.gammaln(self.counts + 1).sum())
