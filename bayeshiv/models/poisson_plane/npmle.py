"""The nonparametric fit of a Poisson plane."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.components.count_noise import draw_counts, excess_of
from bayeshiv.components.delay import DELAY_CURVES
from bayeshiv.core.outputs import Axes
from bayeshiv.core.parameters import Level, for_level, row_label
from bayeshiv.errors import DataError, listing, plural
from bayeshiv.models.base import Model
from bayeshiv.notes import Note
from bayeshiv.results.fit import COLUMNS, Fit, curve_frame
from bayeshiv.results.intervals import describe_draws, quantiles
from bayeshiv.units import Times

from .delays import horizon_step, step_axes, step_curve, step_times
from .grid import Cells, Grid, cells_of, make_grid
from .independence import overdispersion_notes
from .likelihood import PlaneLikelihood
from .numerics.product_limit import Solution, solve, visible_share
from .periods import PERIOD_TITLES, by_calendar, grid_notes, over_periods, period_times, unreported_notes, within_study
from .study import PlaneStudy, Setup

_REPLICATES, _ITERATIVE_REPLICATES = 1000, 200
_CELLS_AT_ONCE = 2_000_000


def _reweighted(
    cells: Cells, weight: np.ndarray, grid: Grid, lag_model: str | None, rng: np.random.Generator
) -> list[Solution]:
    """Solutions under gamma weights: the Bayesian bootstrap, with the Poisson variation of the total."""
    count = _REPLICATES if cells.one_each and lag_model != "joint" else _ITERATIVE_REPLICATES
    step = max(1, _CELLS_AT_ONCE // max(len(cells.row), grid.size))
    sizes = [min(step, count - first) for first in range(0, count, step)]
    return [solve(cells, rng.gamma(weight[:, None], size=(len(weight), size)), grid, lag_model, 1e-6) for size in sizes]


def _distinct(cells: Cells, weight: np.ndarray, grid: Grid) -> tuple[Cells, np.ndarray]:
    if not cells.one_each:
        return cells, weight
    _, rows, inverse = np.unique(
        (cells.period * grid.size + cells.delay) * grid.size + cells.lag, return_index=True, return_inverse=True
    )
    return Cells(np.arange(len(rows)), cells.period[rows], cells.delay[rows], cells.lag[rows]), np.bincount(
        inverse, weight
    )


def estimate(
    model: Model[PlaneLikelihood, Setup], step: float | None, known: Mapping[Level, float | None], seed: int
) -> PlaneNPMLE:
    plane, rng = model.study.setup.plane, np.random.default_rng(seed)
    grid = make_grid(model.study.setup.all_cases, plane, step)
    strata: dict[Level, dict[str, Any]] = {}
    notes = [note for note in grid_notes(model.study.setup.all_cases, plane, grid, step) if note not in model.notes]
    for level, cases in model.study.setup.with_late.items():
        where = for_level(level)
        cells, placed = cells_of(cases, grid, grid.size)
        if not placed.any():
            raise DataError(f"No case{where} fits on this grid within `max_delay`. Lower `step`.")
        if not placed.all():
            lost = plural(cases.weight[~placed].sum(), "case")
            notes.append(
                Note(
                    "rows_left_out",
                    f"On this grid, {lost}{where} would end past `max_delay` or the last period, and are left out.",
                    level=level,
                )
            )
        cells, weight = _distinct(cells, cases.weight[placed], grid)
        notes += overdispersion_notes(cells, weight, grid, level)
        best = solve(cells, weight[:, None], grid, plane.lag_model)
        solutions = [best, *_reweighted(cells, weight, grid, plane.lag_model, rng)]
        strata[level] = {
            name: np.vstack([getattr(item, name) for item in solutions]) for name in ("masses", "counts", "seen")
        }
        strata[level] |= {"hazards": best.hazards[0], "loglik": float(best.loglik[0]), "cdf_at_horizon": known[level]}
        if not best.converged:
            notes.append(Note("not_converged", f"EM did not converge{where}. Raise `step`.", level=level))
    fit = PlaneNPMLE(model, {"grid": vars(grid), "strata": strata, "seed": seed, "open_ends": True}, notes)
    fit.notes += fit._own_notes()
    return fit


class PlaneNPMLE(Fit):
    """The reverse-time product-limit estimate. In each array of results, the estimate comes before its replicates."""

    kind = "npmle"
    _saved_as = "poisson_plane_npmle"
    study: PlaneStudy

    @cached_property
    def _grid(self) -> Grid:
        return Grid(**self._results["grid"])

    @property
    def loglik(self) -> float:
        """The paper's discrete log-likelihood (equation 7), summed over strata."""
        return sum(item["loglik"] for item in self._results["strata"].values())

    @property
    def curve_names(self) -> tuple[str, ...]:
        origins = () if self.study.setup.plane.lag_model == "stratified" else tuple(PERIOD_TITLES)
        return ("cdf", "relative_cdf", *DELAY_CURVES[1:], *origins)

    def _scaled(self, level: Level) -> tuple[np.ndarray, np.ndarray]:
        """The delay's probabilities had nobody died, and the probability that each period's origins were seen."""
        found, plane, grid = self._results["strata"][level], self.study.setup.plane, self._grid
        masses = found["masses"] * np.exp(np.minimum(plane.death_rate * grid.step * np.arange(grid.steps), 600))
        reach = grid.steps if found["cdf_at_horizon"] is None else horizon_step(grid, plane.horizon) + 1
        scale = (found["cdf_at_horizon"] or 1.0) / np.maximum(masses[:, :reach].sum(axis=1, keepdims=True), 1e-300)
        return masses * scale, found["seen"] * (1.0 if grid.reaches(plane.max_delay) else scale)

    def _origins(self, level: Level) -> tuple[np.ndarray, np.ndarray]:
        """Each period's cases, and the odds that one of its origins is unseen."""
        seen = self._scaled(level)[1]
        odds = np.where(seen > 1e-100, np.maximum(1 / np.maximum(seen, 1e-100) - 1, 0), np.inf)
        periods = self._grid.origin_periods
        return self._results["strata"][level]["counts"][:, :periods], np.where(odds < 1e-12, 0, odds)[:, :periods]

    @property
    def _unscaled(self) -> list[Level]:
        """The levels that may have delays longer than any they could see, from their own first origin."""
        grid, strata = self._grid, self._results["strata"]
        longest = grid.whole_steps(np.array(self.study.setup.plane.max_delay))
        seen = {level: grid.size - int(np.argmax(found["counts"][0] > 0)) for level, found in strata.items()}
        return [level for level in strata if longest >= seen[level] and not strata[level]["cdf_at_horizon"]]

    def _own_notes(self) -> list[Note]:
        plane, grid, notes = self.study.setup.plane, self._grid, []
        strata = self._results["strata"]
        for level, found in strata.items():
            where = for_level(level)
            if self._scaled(level)[0][0].sum() > 1 + 1e-9:
                raise DataError(
                    f"With `cdf_at_horizon` {found['cdf_at_horizon']:g}{where}, the longer delays seen would take the "
                    "total probability above 1. Lower it, or raise `horizon`."
                )
            blocked = np.flatnonzero(found["hazards"] >= 1)
            if len(blocked) > 1 or np.any((found["counts"][0] > 0) & (found["seen"][0] <= 1e-100)):
                message = (
                    f"The risk set{where} is degenerate: no case that could have had a delay of "
                    f"{blocked.max(initial=0) * grid.step:.4g} {plane.clock.units} had a shorter one. So shorter "
                    "delays get probability 0, and the estimate of recent origins is infinite. Raise `step`, or give "
                    "`max_delay`."
                )
                notes.append(Note("boundary", message, (row_label("total_origins", level),), level=level))
            if np.isfinite(plane.max_delay) or self.study.arguments["intensity"] == "random_walk":
                counts, odds = self._origins(level)
                notes += unreported_notes(counts[0], odds[0], grid, plane, level)
        if loose := self._unscaled:
            which = "" if loose == [None] else f" for {listing(loose)}"
            message = (
                f"The nonparametric estimate{which} gives shapes only: it assumes that no delay is longer than the "
                "study could see. Its probabilities are therefore upper bounds, and its origins lower bounds. Give "
                f"`cdf_at_horizon` or {within_study(plane)} from outside knowledge to fix the scale."
            )
            names = ("median", "total_origins", *["mean"] * bool(np.isfinite(plane.max_delay)))
            rows = tuple(row_label(name, level) for level in loose for name in names)
            notes.append(Note("not_identified", message, rows))
        return notes

    def _summary(self, prob: float) -> pd.DataFrame:
        plane, grid, rows = self.study.setup.plane, self._grid, {}
        for level in self._results["strata"]:
            cdf = np.cumsum(self._scaled(level)[0], axis=1)
            reached = cdf >= 0.5 - 1e-12
            median = np.where(reached.any(axis=1), grid.step * np.argmax(reached, axis=1), np.inf)
            draws = {"median": median} if np.isfinite(median[0]) else {}
            if np.isfinite(plane.max_delay):
                draws["mean"] = np.diff(cdf, prepend=0) @ (grid.step * np.arange(grid.steps)) / cdf[:, -1]
            if plane.lag_model != "stratified":
                counts, odds = self._origins(level)
                draws["total_origins"] = (counts + _times(counts, odds)).sum(axis=1)
            for name, values in draws.items():
                _, se, lower, upper = describe_draws(values[1:], prob)
                if name == "total_origins":  # the latest periods may hold origins although none is seen yet
                    upper = max(upper, self._predicted(level, "cumulative_origins", np.array([plane.end]), prob)[2][0])
                    se = se if np.isfinite(upper) else np.inf
                # A fit that was saved without this key keeps the limits that it had.
                if level in self._unscaled and self._results.get("open_ends"):
                    se = upper = np.inf
                rows[row_label(name, level)] = [values[0], se, min(lower, values[0]), max(upper, values[0])]
        return pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS)

    def _curve(self, name: str, at: Times | None, prob: float, **options: Any) -> pd.DataFrame:
        if options:
            raise DataError(f"The nonparametric curves take no option {next(iter(options))!r}. Use `by` for groups.")
        plane, grid, pieces = self.study.setup.plane, self._grid, []
        if name in PERIOD_TITLES:
            title, ylabel = PERIOD_TITLES[name]
            style = "points" if name == "origins" else "step"
            axes = Axes(title, plane.clock.calendar_label("Time of origin"), ylabel, calendar=True, style=style)
            default = period_times(name, grid, plane)[: grid.origin_periods]
        else:
            axes, default = step_axes(name, plane), step_times(name, grid, plane.horizon)
        times = default if at is None else self.study.times(at, axes.calendar)
        for level in self._results["strata"]:
            if name in PERIOD_TITLES:
                centre, lower, upper = self._predicted(level, name, times, prob)
            else:
                draws = step_curve(name, self._scaled(level)[0], grid, plane.horizon, times)
                centre, (_, lower, upper) = draws[0], quantiles(draws[1:], prob)
            pieces.append((level, None, times, centre, np.minimum(lower, centre), np.maximum(upper, centre)))
        frame = curve_frame(self.study, axes, pieces)
        if name != "relative_cdf":
            side = "lower" if name == "survival" or name in PERIOD_TITLES else "upper"
            frame.attrs["bounds"] = {level or "": side for level in self._unscaled}
        return frame

    def _predicted(self, level: Level, name: str, times: np.ndarray, prob: float) -> list[np.ndarray]:
        """The final counts, which are never below those seen."""
        counts, odds = self._origins(level)
        rng = np.random.default_rng(self._results["seed"])
        # For the upper limit, half a case more: a period with none so far may still get some.
        doubtful = (name == "origins") | (np.arange(odds.shape[1]) == np.argmax(odds[0]))
        means = [
            _times(counts[1:], odds[1:]),
            _times(counts[1:] + doubtful * rng.gamma(0.5, size=odds[1:].shape), odds[1:]),
        ]
        finals = [_times(counts[:1], odds[:1]), *(draw_counts(mean, excess_of(mean, mean), rng) for mean in means)]
        centre, low, high = (
            over_periods(name, counts[0] + item, self._grid, self.study.setup.plane, times) for item in finals
        )
        return [centre[0], quantiles(low, prob)[1], quantiles(high, prob)[2]]

    def _cell_means(self, level: Level) -> np.ndarray:
        """The fitted count for each period and delay; 0 for those that cannot be seen."""
        found, grid = self._results["strata"][level], self._grid
        period, step = np.indices((grid.size, grid.steps))
        room = grid.size - 1 - period
        return (
            found["counts"][0][:, None] * visible_share(found["hazards"], np.minimum(step, room), room) * (step <= room)
        )

    def _expected_counts(self, level: Level, edges: np.ndarray) -> np.ndarray:
        return by_calendar(self._cell_means(level), self._grid, edges)

    def method_text(self) -> str:
        replicates = len(next(iter(self._results["strata"].values()))["masses"]) - 1
        return (
            f"The nonparametric estimate is the reverse-time product limit on periods of "
            f"{self.study.clock.duration(self._grid.step)}, with intervals from {replicates:,} Bayesian-bootstrap "
            "replicates." + " It takes no account of the covariates." * bool(self.study.arguments["covariates"])
        )


def _times(counts: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """The product, with the paper's rule that no cases give no origins even at infinite odds."""
    return np.where(counts > 0, odds, 0.0) * counts
