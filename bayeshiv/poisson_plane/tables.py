"""Observed against expected counts, and tests of the independence that the model assumes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..arguments import number
from ..errors import DataError
from ..inference.likelihood import select
from ..inference.parameters import Level, row_label
from ..limits import within_limit
from ..numerics.rounding import round_step
from .grid import Grid, cells_of, make_grid
from .independence import deviance_test, kendall_test, triangle
from .npmle import PlaneNPMLE
from .periods import bin_of, by_calendar


def _grid_of(fit: Any) -> Grid | None:
    return fit._grid if isinstance(fit, PlaneNPMLE) else fit.model._grid


def _edges(fit: Any, period: float | None) -> np.ndarray:
    study, grid = fit.model._study, _grid_of(fit)
    period = round_step(study.span / 10) if period is None else number("period", period, above=0)
    within_limit("grid cells", (study.span / period) ** 2 * 100, "Raise `period`.")
    if grid is None:
        return np.append(np.arange(study.start, study.end - study.tolerance, period), study.end)
    return np.append(grid.edges[: -1 : max(1, round(period / grid.step))], grid.edges[-1])


def _observed(fit: Any, level: Level, edges: np.ndarray) -> np.ndarray:
    model, table = fit.model, np.zeros((len(edges) - 1, len(edges) - 1))
    cases = model._with_late[level] if isinstance(fit, PlaneNPMLE) else fit.study.strata[level].cases
    grid = _grid_of(fit)
    if grid is not None:
        cells, placed = cells_of(cases, grid, grid.size)
        return by_calendar(triangle(cells, cases.weight[placed], grid), grid, edges)
    np.add.at(table, tuple(bin_of(times.mean(axis=1), edges) for times in (cases.origin, cases.event)), cases.weight)
    return table


def _expected(fit: Any, level: Level, edges: np.ndarray) -> np.ndarray:
    if isinstance(fit, PlaneNPMLE):
        return fit._expected_counts(level, edges)
    likelihood = fit.study.strata[level]
    if fit.kind == "mle":
        return likelihood.expected_counts(fit._point(level), edges)
    draws = fit._draws(level, 100, np.random.default_rng(0))
    return np.mean([likelihood.expected_counts(select(draws, at), edges) for at in range(100)], axis=0)


def counts_table(fit: Any, period: float | None = None) -> pd.DataFrame:
    """Observed and expected cases by the period of origin and of event, each named by its start."""
    model = fit.model
    if model._study.lag_model:
        raise DataError("The table of counts is not available with `report`. Use the report's predictive checks.")
    edges, frames = _edges(fit, period), []
    grid = _grid_of(fit)
    names = model._clock.show(edges[:-1] + (grid.step if grid is not None and grid.numbered else 0))
    origin, event = np.triu_indices(len(names))
    for level in model._strata:
        columns = {"origin": names[origin], "event": names[event]}
        columns |= {
            "observed": _observed(fit, level, edges)[origin, event],
            "expected": _expected(fit, level, edges)[origin, event],
        }
        by = model._level_column(columns)
        frames.append(pd.DataFrame(columns | ({by: level} if by else {})))
    return pd.concat(frames, ignore_index=True)


def independence_table(fit: Any, step: float | None = None) -> pd.DataFrame:
    """Kendall's test and the deviance, on the fit's own periods or on those of length `step`."""
    model = fit.model
    if model._study.lag_model:
        raise DataError("The tests of independence are not available with `report`.")
    own = _grid_of(fit)
    grid = own if own is not None and step is None else make_grid(model._all_cases, model._study, step)
    rows = {}
    for level, cases in model._with_late.items():
        cells, placed = cells_of(cases, grid, grid.size)
        if not placed.any() or not cells.one_each:
            raise DataError("The tests of independence need each case in one cell of the grid. Raise `step`.")
        for name, test in (("kendall", kendall_test), ("deviance", deviance_test)):
            rows[row_label(name, level)] = test(cells, cases.weight[placed], grid)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "df", "p"]).rename_axis("test")
