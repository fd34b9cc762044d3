"""Counts for each period, as curves over calendar time and as tables."""

from __future__ import annotations

import numpy as np

from bayeshiv.core.parameters import Level, for_level
from bayeshiv.errors import listing
from bayeshiv.notes import Note
from bayeshiv.units import DAYS

from .cases import Cases, Plane, weighted_quantile
from .grid import Grid

PERIOD_TITLES = {
    "origins": ("Origins in each period, corrected for cases not yet seen", "Origins in the period"),
    "cumulative_origins": ("Cumulative origins, seen or not", "Origins by then"),
}


def _day(grid: Grid, plane: Plane) -> float:
    """How long a time that names a period's end lasts: a date stands for its whole day."""
    return min(1 / DAYS[plane.clock.units], grid.step) if plane.clock.dated else 0.0


def period_times(name: str, grid: Grid, plane: Plane) -> np.ndarray:
    """The default `at`: each period's name for counts, and its end (its last day, with dates) for their sum."""
    return grid.labels if name == "origins" else grid.edges[1:] - _day(grid, plane)


def over_periods(name: str, counts: np.ndarray, grid: Grid, plane: Plane, at: np.ndarray) -> np.ndarray:
    """Counts of shape (..., periods) at the given times: each period's own, or the sum of those that have ended."""
    if name == "origins":
        return counts[..., grid.period_named(at, counts.shape[-1])]
    ended = np.searchsorted(grid.edges[1 : counts.shape[-1] + 1], at + _day(grid, plane) + 1e-6 * grid.step)
    return np.concatenate([np.zeros_like(counts[..., :1]), np.cumsum(counts, axis=-1)], axis=-1)[..., ended]


def unreported_notes(counts: np.ndarray, odds: np.ndarray, grid: Grid, plane: Plane, level: Level) -> list[Note]:
    """A note on periods with no case yet, whose `odds` that a case is still to come make that uninformative."""
    recent = counts[odds <= 1][-7:]
    empty = np.flatnonzero((counts == 0) & (odds > 1))
    if not empty.size or plane.likelihood != "full" or (recent.size and recent.mean() < 1):
        return []
    message = (
        f"No case is reported yet{for_level(level)} with an origin in the period{'s' * (len(empty) > 1)} of "
        f"{listing(map(plane.clock.text, grid.labels[empty]), 4)}, and most would come later. This fit scales up each "
        "period's own count, so its 0 there is no estimate. Quote the upper limit, or use sample() with a random walk."
    )
    return [Note("not_identified", message, ("",), level=level)]


def within_study(plane: Plane) -> str:
    """The `max_delay` that would fix the scale of a free delay."""
    if np.isinf(plane.max_delay):
        return "`max_delay`"
    return f"a `max_delay` that the study is long enough to show ({plane.max_delay:g} is not)"


def grid_notes(cases: Cases, plane: Plane, grid: Grid, step: float | None) -> list[Note]:
    """Notes on periods that change the question: default ones that are long, and any that the origins fill in part."""
    notes, exposure = [], grid.exposure
    typical = float(weighted_quantile(cases.delay.mean(axis=1), cases.weight, 0.5))
    if step is None and grid.resolution is not None and grid.step > typical:
        message = (
            f"No `step` was given, so cases are counted in {grid.size} periods of {plane.clock.duration(grid.step)}, "
            "which is longer than most delays. Give `step`."
        )
        notes.append(Note("check_design", message))
    counts = np.bincount(grid.periods(cases.origin)[:, 0], cases.weight, grid.size)
    for place in np.flatnonzero((exposure > 0) & (exposure < 0.9) & (counts > max(0.05 * counts.sum(), 10))):
        message = (
            f"Origins cover only {exposure[place]:.0%} of the period of {plane.clock.text(grid.labels[place])}, so its "
            "count is not that of a whole period, and its delays, counted in periods, differ from the others'. Make "
            "the time from `origins_from`, and from `origins_until`, to `observed_until` a multiple of `step`."
        )
        notes.append(Note("check_design", message))
    return notes


def bin_of(times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The bin (left, right] of each time."""
    return np.searchsorted(edges[1:-1], times - 1e-9 * (edges[-1] - edges[0]))


def by_calendar(counts: np.ndarray, grid: Grid, edges: np.ndarray) -> np.ndarray:
    """Counts by period and delay, summed into bins of origin and event time; what cannot be seen is left out."""
    period, step = np.nonzero(np.add.outer(*map(np.arange, counts.shape)) < grid.size)
    bins, table = bin_of(grid.middles, edges), np.zeros((len(edges) - 1, len(edges) - 1))
    np.add.at(table, (bins[period], bins[period + step]), counts[period, step])
    return table
