"""Periods, and the cells of the reporting triangle that each case may lie in."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayeshiv.arguments import number
from bayeshiv.errors import DataError
from bayeshiv.limits import within_limit
from bayeshiv.numerics.rows import spread
from bayeshiv.periods import Cadence, Ticks
from bayeshiv.units import DAYS

from .cases import Cases, Plane

_EDGE = 1e-6
_COARSER = "Raise `step`."
#: With no lattice in the data and no `step`, the study is cut into this many periods.
_DEFAULT_PERIODS = 50


@dataclass(frozen=True, eq=False)
class Grid:
    """Periods (edges[i], edges[i + 1]]; the last ends with observation. A delay is a count of periods.

    Attributes
    ----------
    numbered
        Whether times are the numbers of periods, as 0, 1, 2 are, so that a period is named by its right edge.
    exposure
        The share of each period that lies in the study's window of origins.
    steps
        How many delays are possible: 0 to steps − 1.
    resolution
        What times were recorded to, if that is finer than a period; 0 for exact times.
    """

    edges: np.ndarray
    step: float
    numbered: bool
    exposure: np.ndarray
    steps: int
    resolution: float | None = None

    @property
    def size(self) -> int:
        return len(self.edges) - 1

    @property
    def labels(self) -> np.ndarray:
        return self.edges[1:] if self.numbered else self.edges[:-1]

    @property
    def middles(self) -> np.ndarray:
        return self.labels if self.numbered else (self.edges[:-1] + self.edges[1:]) / 2

    @property
    def origin_periods(self) -> int:
        return int(np.flatnonzero(self.exposure)[-1]) + 1

    def periods(self, windows: np.ndarray) -> np.ndarray:
        """The first and last period of each window, shape (rows, 2)."""
        slack = _EDGE * self.step
        last = np.searchsorted(self.edges, windows[:, 1] - slack) - 1
        first = np.minimum(np.searchsorted(self.edges, windows[:, 0] + slack) - 1, last)
        return np.clip(np.column_stack([first, last]), 0, self.size - 1)

    def period_named(self, times: np.ndarray, count: int) -> np.ndarray:
        """The period that each of a user's times stands for, among the first `count`."""
        slack = _EDGE * self.step * (-1 if self.numbered else 1)
        places = np.searchsorted(self.edges, times + slack) - 1
        if np.any((places < 0) | (places >= count)):
            raise DataError("`at` has a time outside the periods of origin. Leave it out to get them all.")
        return places

    def whole_steps(self, delays: np.ndarray) -> np.ndarray:
        return np.floor(np.minimum(delays / self.step, 1e9) + _EDGE).astype(np.int64)

    def refined(self, cases: Cases, plane: Plane, rng: np.random.Generator) -> Cases:
        """Cases in the same cells, at times as fine as the real ones, so that a fit to them counts delays alike."""
        share, finest = rng.random(len(cases)), self.resolution or 0.0

        def within(windows: np.ndarray, until: float) -> np.ndarray:
            ends = np.clip(self.edges[self.periods(windows)[:, 1:] + [0, 1]], plane.start, until)
            back = share * np.diff(ends).ravel()
            right = ends[:, 1] - (np.floor(back / finest) * finest if finest else back)
            return np.column_stack([right - finest * plane.clock.dated, right])

        origin = within(cases.origin, plane.until)
        event = np.maximum(within(cases.event, plane.end), origin)
        report = None if cases.report is None else np.maximum(within(cases.report, plane.end), event)
        return replace(cases, origin=origin, second=event, report=report)

    def reaches(self, delay: float) -> bool:
        """Whether the study is long enough to show every delay up to this one."""
        return bool(self.whole_steps(np.array(delay)) < self.steps)


@dataclass(frozen=True, eq=False)
class Cells:
    """For each cell that a case may lie in: the case's `row`, its origin `period`, `delay` and reporting `lag`."""

    row: np.ndarray
    period: np.ndarray
    delay: np.ndarray
    lag: np.ndarray

    @property
    def one_each(self) -> bool:
        return len(self.row) == self.row[-1] + 1


def lattice(cases: Cases, plane: Plane) -> float | None:
    """The period that the data were recorded to: a date's own length, or the spacing of the origins."""
    if plane.clock.dated:
        widths = np.concatenate([np.diff(cases.origin), np.diff(cases.event)]).ravel()
        wide = widths[widths > plane.tolerance]
        return float(wide.min()) if wide.size else None
    times = np.unique(cases.origin)
    gaps = np.diff(times)
    gaps = gaps[gaps > plane.tolerance]
    whole = is_multiple(np.concatenate([times, cases.second.ravel(), [plane.end]]), 1.0)
    if whole and plane.revision:
        return _common_gap(cases, plane)
    if whole or not gaps.size:
        return 1.0 if whole else None
    step = np.ptp(times) / np.round(np.ptp(times) / gaps.min())
    return float(step) if plane.span / step < 2000 and len(times) > 2 and is_multiple(times - times[0], step) else None


def _common_gap(cases: Cases, plane: Plane) -> float:
    """For whole numbers: 7 if each names a week by one of its days, and so on; otherwise 1."""
    times = np.unique(np.round([cases.origin, cases.event, cases.event if cases.report is None else cases.report]))
    gap = int(np.gcd.reduce(np.diff(times).astype(np.int64))) if len(times) >= 8 else 1
    return float(gap if round(plane.end - times[0]) % gap in (0, gap - 1) else 1)


def is_multiple(values: np.ndarray, step: float) -> bool:
    return bool(np.all(np.abs(values / step - np.round(values / step)) < _EDGE))


def _calendar_edges(step: float, plane: Plane) -> np.ndarray | None:
    """Edges at the starts of months, if the step is a whole number of months and the study ends with one."""
    clock = plane.clock
    months = step * DAYS[clock.unit or "years"] / DAYS["months"]
    if not clock.dated or round(months) < 1 or abs(months - round(months)) > 0.085:
        return None
    ticks = Ticks(clock, monthly=True)
    starts_one, ends_one = ticks.begin(np.array([plane.start, plane.end]))
    if not ends_one or (step * DAYS[clock.units] < 29 and not starts_one):
        return None
    cadence = Cadence(ticks, int(ticks.of(plane.end)), round(months))
    return cadence.starts(np.arange(int(cadence.periods(np.array(plane.start))), 1))


def make_grid(cases: Cases, plane: Plane, step: float | None) -> Grid:
    recorded = lattice(cases, plane)
    whole = not plane.clock.dated and is_multiple(np.append(cases.origin, [plane.end, recorded or 0.5]), 1.0)
    whole &= plane.revision > 0
    if step is None:
        step = recorded or plane.span / _DEFAULT_PERIODS
        if not (plane.clock.dated or whole or is_multiple(np.array([plane.end]) - cases.origin[0, 0], step / 2)):
            step = plane.span / np.ceil(plane.span / step)
    step = number("step", step, above=0)
    within_limit("periods", np.ceil(plane.span / step), _COARSER)
    edges = _calendar_edges(step, plane)
    numbered = not np.diff(cases.origin).any() and not plane.clock.dated
    numbered = numbered and is_multiple(plane.end - np.concatenate([cases.origin[:, 0], cases.event[:, 1]]), step)
    # A whole number names the unit of time that ends with it, so an origin at the very start needs one more.
    start = plane.start - (whole and not numbered and step > 1 and cases.origin[:, 1].min() <= plane.start)
    if edges is not None:
        step = (
            round(np.diff(edges).mean() * DAYS[plane.clock.units] / DAYS["months"])
            * DAYS["months"]
            / DAYS[plane.clock.units]
        )
    else:
        count = np.floor(plane.span / step + _EDGE) + 1 if numbered else np.ceil((plane.end - start) / step - _EDGE)
        # Periods numbered from 1 have no period 0, though `origins_from` is 0 unless it is given.
        count -= numbered and plane.start == 0 and cases.origin.min() > 0 and is_multiple(np.array(plane.span), step)
        edges = plane.end - step * np.arange(max(count, 1), -1, -1)
    if numbered:
        exposure = (edges[1:] <= plane.until + _EDGE * step).astype(float)
    else:
        exposure = np.diff(np.clip(edges, start, plane.until)) / np.diff(edges)
        exposure[exposure < _EDGE] = 0
    if not exposure.any():
        raise DataError("No period lies between `origins_from` and `origins_until`. Lower `step`.")
    steps = min(len(edges) - 1, np.floor(plane.max_delay / step + _EDGE) + 1)
    finer = plane.revision and not numbered and (recorded or 0) < 0.75 * step
    return Grid(edges, float(step), numbered, exposure, int(steps), (recorded or 0.0) if finer else None)


def cells_of(cases: Cases, grid: Grid, periods: int) -> tuple[Cells, np.ndarray]:
    """Every cell within the first `periods` that each case may lie in, and which cases have any.

    Rows are numbered among the cases that have a cell.
    """
    origins = np.minimum(grid.periods(cases.origin), periods - 1)
    # A delay fixes the event's period only if the origin is exact; otherwise it counts whole periods.
    by_delay = cases.is_delay & (cases.origin[:, 0] < cases.origin[:, 1])
    events = cases.event
    if grid.resolution and cases.is_delay:  # a day among weeks is as good as exact
        narrow = by_delay & (np.diff(cases.origin).ravel() < 1.01 * grid.resolution) & (np.diff(origins).ravel() == 0)
        events = np.where(narrow[:, None], cases.origin.mean(axis=1, keepdims=True) + cases.second, events)
        by_delay &= ~narrow
    seconds = np.where(by_delay[:, None], grid.whole_steps(cases.delay), grid.periods(events))
    wide, high = (np.diff(item).ravel() + 1 for item in (origins, seconds))
    within_limit("grid cells", float(np.sum(wide * high.astype(float))), _COARSER)
    row, place = spread(wide * high)
    period = origins[row, 0] + place // high[row]
    delay = seconds[row, 0] + place % high[row] - np.where(by_delay[row], 0, period)
    reported = period + delay if cases.report is None else grid.periods(cases.report)[row, 1]
    lag = reported - period - delay
    valid = (delay >= 0) & (delay < grid.steps) & (lag >= 0) & (reported < grid.size)
    placed = np.bincount(row[valid], minlength=len(cases)) > 0
    return Cells((np.cumsum(placed) - 1)[row[valid]], period[valid], delay[valid], lag[valid]), placed
