"""Tests that the delay does not depend on the time of origin. They use the data and no fitted family."""

from __future__ import annotations

import numpy as np
from scipy import special, stats

from bayeshiv.core.parameters import Level, for_level
from bayeshiv.notes import Note

from .grid import Cells, Grid
from .numerics.product_limit import solve, visible_share

_STRONG_EVIDENCE = 0.001


def triangle(cells: Cells, weight: np.ndarray, grid: Grid) -> np.ndarray:
    """Counts by period and delay; a case with a window is shared evenly among its cells."""
    table = np.zeros((grid.size, grid.steps))
    np.add.at(table, (cells.period, cells.delay), (weight / np.bincount(cells.row))[cells.row])
    return table


def kendall_test(cells: Cells, weight: np.ndarray, grid: Grid) -> list[float]:
    """Tsai's (1990) conditional Kendall z-score, positive if later origins have longer delays; its df and p."""
    counts, score, variance = triangle(cells, weight, grid), 0.0, 0.0
    shorter = np.cumsum(counts, axis=1)
    for step in np.flatnonzero(counts.any(axis=0)):
        at_risk, events = shorter[: grid.size - step, step], counts[: grid.size - step, step]
        total, hits = at_risk.sum(), events.sum()
        ranks = 2 * np.cumsum(at_risk) - at_risk - total
        score += events @ ranks
        variance += hits * (total - hits) / max(total * (total - 1), 1) * (at_risk @ ranks**2)
    z = score / np.sqrt(variance) if variance > 0 else 0.0
    return [z, 1, 2 * stats.norm.sf(abs(z))]


def deviance_test(cells: Cells, weight: np.ndarray, grid: Grid) -> list[float]:
    """The deviance, its df, and its p, which is NaN when most cells expect under one case."""
    counts, hazards = triangle(cells, weight, grid), solve(cells, weight[:, None], grid, None).hazards[0]
    used = np.outer(counts.any(axis=1), counts.any(axis=0)) & (np.add.outer(*map(np.arange, counts.shape)) < grid.size)
    period, delay = np.nonzero(used)
    means = counts.sum(axis=1)[period] * visible_share(hazards, delay, grid.size - 1 - period)
    deviance = 2 * special.kl_div(counts[used], means).sum()
    df = int(used.sum() - used.any(axis=0).sum() - used.any(axis=1).sum() + 1)
    return [deviance, df, stats.chi2.sf(deviance, df) if df > 0 and np.median(means) >= 1 else np.nan]


def overdispersion_notes(cells: Cells, weight: np.ndarray, grid: Grid, level: Level) -> list[Note]:
    """A note if the counts vary too much for intervals that take them as Poisson."""
    if not cells.one_each or cells.lag.any() or grid.size * grid.steps > 100 * weight.sum():
        return []
    deviance, df, p = deviance_test(cells, weight, grid)
    message = (
        f"The counts{for_level(level)} vary more than Poisson counts would (deviance "
        f"{deviance:,.0f} on {df:,.0f} degrees of freedom), so intervals that take them as Poisson are too narrow. "
        'Use counts="negative_binomial" with sample() or mle().'
    )
    return [Note("poor_fit", message, level=level)] if p < _STRONG_EVIDENCE else []
