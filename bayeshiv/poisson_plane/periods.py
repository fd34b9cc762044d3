"""Counts for each period, as curves over calendar time and as tables."""

from __future__ import annotations

import numpy as np

from ..units import DAYS
from .cases import Study
from .grid import Grid

PERIOD_TITLES = {
    "origins": ("Origins in each period, corrected for cases not yet seen", "Origins in the period"),
    "cumulative_origins": ("Cumulative origins, seen or not", "Origins by then"),
}


def _day(grid: Grid, study: Study) -> float:
    """How long a time that names a period's end lasts: a date stands for its whole day."""
    return min(1 / DAYS[study.clock.units], grid.step) if study.clock.dated else 0.0


def period_times(name: str, grid: Grid, study: Study) -> np.ndarray:
    """The default `at`: each period's name for counts, and its end (its last day, with dates) for their sum."""
    return grid.labels if name == "origins" else grid.edges[1:] - _day(grid, study)


def over_periods(name: str, counts: np.ndarray, grid: Grid, study: Study, at: np.ndarray) -> np.ndarray:
    """Counts of shape (..., periods) at the given times: each period's own, or the sum of those that have ended."""
    if name == "origins":
        return counts[..., grid.period_named(at, counts.shape[-1])]
    ended = np.searchsorted(grid.edges[1 : counts.shape[-1] + 1], at + _day(grid, study) + 1e-6 * grid.step)
    return np.concatenate([np.zeros_like(counts[..., :1]), np.cumsum(counts, axis=-1)], axis=-1)[..., ended]


def bin_of(times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The bin (left, right] of each time."""
    return np.searchsorted(edges[1:-1], times - 1e-9 * (edges[-1] - edges[0]))


def by_calendar(counts: np.ndarray, grid: Grid, edges: np.ndarray) -> np.ndarray:
    """Counts by period and delay, summed into bins of origin and event time; what cannot be seen is left out."""
    period, step = np.nonzero(np.add.outer(*map(np.arange, counts.shape)) < grid.size)
    bins, table = bin_of(grid.middles, edges), np.zeros((len(edges) - 1, len(edges) - 1))
    np.add.at(table, (bins[period], bins[period + step]), counts[period, step])
    return table
