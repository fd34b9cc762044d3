"""Observed against expected counts, and tests of the independence that the model assumes."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayeshiv.arguments import number
from bayeshiv.core.likelihood import select
from bayeshiv.core.parameters import Level, row_label
from bayeshiv.errors import DataError
from bayeshiv.limits import within_limit
from bayeshiv.numerics.rounding import round_step
from bayeshiv.results.fit import Fit
from bayeshiv.results.parametric import ParametricFit

from .grid import Grid, cells_of, make_grid
from .independence import deviance_test, kendall_test, triangle
from .npmle import PlaneNPMLE
from .periods import bin_of, by_calendar


def _grid_of(fit: Fit) -> Grid | None:
    return fit._grid if isinstance(fit, PlaneNPMLE) else fit.study.setup.grid


def _edges(fit: Fit, period: float | None) -> np.ndarray:
    plane, grid = fit.study.setup.plane, _grid_of(fit)
    period = round_step(plane.span / 10) if period is None else number("period", period, above=0)
    within_limit("grid cells", (plane.span / period) ** 2 * 100, "Raise `period`.")
    if grid is None:
        return np.append(np.arange(plane.start, plane.end - plane.tolerance, period), plane.end)
    return np.append(grid.edges[: -1 : max(1, round(period / grid.step))], grid.edges[-1])


def _observed(fit: Fit, level: Level, edges: np.ndarray) -> np.ndarray:
    study, table = fit.study, np.zeros((len(edges) - 1, len(edges) - 1))
    cases = study.setup.with_late[level] if isinstance(fit, PlaneNPMLE) else fit.study.strata[level].cases
    grid = _grid_of(fit)
    if grid is not None:
        cells, placed = cells_of(cases, grid, grid.size)
        return by_calendar(triangle(cells, cases.weight[placed], grid), grid, edges)
    np.add.at(table, tuple(bin_of(times.mean(axis=1), edges) for times in (cases.origin, cases.event)), cases.weight)
    return table


def _expected(fit: Fit, level: Level, edges: np.ndarray) -> np.ndarray:
    if isinstance(fit, PlaneNPMLE):
        return fit._expected_counts(level, edges)
    assert isinstance(fit, ParametricFit)
    likelihood = fit.study.strata[level]
    if fit.kind == "mle":
        return likelihood.expected_counts(fit.point(level), edges)
    draws = fit.value_draws(level, 100, np.random.default_rng(0))
    return np.mean([likelihood.expected_counts(select(draws, at), edges) for at in range(100)], axis=0)


def counts_table(fit: Fit, period: float | None = None) -> pd.DataFrame:
    """Observed and expected cases by the period of origin and of event, each named by its start."""
    study = fit.study
    if study.setup.plane.lag_model:
        raise DataError("The table of counts is not available with `report`. Use the report's predictive checks.")
    edges, frames = _edges(fit, period), []
    grid = _grid_of(fit)
    names = study.clock.show(edges[:-1] + (grid.step if grid is not None and grid.numbered else 0))
    origin, event = np.triu_indices(len(names))
    for level in study.strata:
        columns = {"origin": names[origin], "event": names[event]}
        columns |= {
            "observed": _observed(fit, level, edges)[origin, event],
            "expected": _expected(fit, level, edges)[origin, event],
        }
        by = study.level_column(columns)
        frames.append(pd.DataFrame(columns | ({by: level} if by else {})))
    return pd.concat(frames, ignore_index=True)


def independence_table(fit: Fit, step: float | None = None) -> pd.DataFrame:
    """Kendall's test and the deviance, on the fit's own periods or on those of length `step`."""
    study = fit.study
    if study.setup.plane.lag_model:
        raise DataError("The tests of independence are not available with `report`.")
    own = _grid_of(fit)
    grid = own if own is not None and step is None else make_grid(study.setup.all_cases, study.setup.plane, step)
    rows = {}
    for level, cases in study.setup.with_late.items():
        cells, placed = cells_of(cases, grid, grid.size)
        if not placed.any() or not cells.one_each:
            raise DataError("The tests of independence need each case in one cell of the grid. Raise `step`.")
        for name, test in (("kendall", kendall_test), ("deviance", deviance_test)):
            rows[row_label(name, level)] = test(cells, cases.weight[placed], grid)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "df", "p"]).rename_axis("test")
