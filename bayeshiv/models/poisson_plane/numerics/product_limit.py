"""The nonparametric maximum on a grid: equations 11 and 12 of the paper, inside EM where origins are windows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from ..grid import Cells, Grid

_MOST_ROUNDS = 5000


@dataclass(frozen=True, eq=False)
class Solution:
    """Each array has a row for each set of weights.

    Attributes
    ----------
    masses
        The probability of each delay, scaled to sum to 1 over those that can be seen.
    counts
        The cases of each origin period.
    seen
        The probability that a case from that period has been seen.
    """

    masses: np.ndarray
    counts: np.ndarray
    seen: np.ndarray
    hazards: np.ndarray
    loglik: np.ndarray
    converged: bool = True


def _summing(index: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(index)), (index, np.arange(len(index)))), shape=(size, len(index)))


def _reverse_product_limit(
    delay: np.ndarray, limit: np.ndarray, weights: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The reverse-time hazards and the distribution function of delays that are truncated at `limit`."""
    events = (_summing(delay, size) @ weights).T
    at_risk = np.cumsum(
        events - np.pad((_summing(np.minimum(limit, size - 1), size) @ weights).T, ((0, 0), (1, 0)))[:, :-1], axis=1
    )
    hazards = np.where(events > 0, events / np.maximum(at_risk, 1e-300), 0.0)
    hazards = np.where(hazards > 1 - 1e-9, 1.0, hazards)
    cdf = np.cumprod(np.column_stack([np.ones(len(events)), 1 - hazards[:, :0:-1]]), axis=1)[:, ::-1]
    return hazards, cdf


def _closed_form(cells: Cells, weights: np.ndarray, grid: Grid, lag_model: str | None) -> Solution:
    """`weights` has a row for each cell and a column for each solution."""
    room = grid.size - 1 - cells.period
    hazards, cdf = _reverse_product_limit(cells.delay, room - cells.lag, weights, grid.steps)
    counts, reach = (_summing(cells.period, grid.size) @ weights).T, np.arange(grid.size)[::-1]
    masses = np.diff(cdf, prepend=0, axis=1)
    seen = cdf[:, np.minimum(reach, grid.steps - 1)]
    terms = special.xlogy(weights.T, np.where(hazards > 0, hazards, 1)[:, cells.delay])
    log_passing = np.cumsum(np.log(np.where(hazards < 1, 1 - hazards, 1)), axis=1)
    terms += weights.T * (log_passing[:, np.minimum(room - cells.lag, grid.steps - 1)] - log_passing[:, cells.delay])
    if lag_model:
        # Each lag has an intensity of its own, which the reported cases of that lag estimate.
        stratum = np.unique(cells.period * grid.size + cells.lag, return_inverse=True)[1]
        levels = (_summing(stratum, int(stratum.max()) + 1) @ weights).T
    else:
        levels = counts
    loglik = terms.sum(axis=1) + (special.xlogy(levels, levels) - levels).sum(axis=1)
    return Solution(masses, counts, seen, hazards, loglik)


def _with_lag(cells: Cells, weights: np.ndarray, grid: Grid, state: dict) -> Solution:
    """One cycle of proportional fitting for free origins, delays and lags together."""
    sizes = {"period": grid.size, "delay": grid.steps, "lag": grid.size}
    totals = {name: (_summing(getattr(cells, name), size) @ weights).T for name, size in sizes.items()}
    factors = state.setdefault("factors", {name: (total > 0) / 1.0 for name, total in totals.items()})
    exposure = {}
    for name in ("delay", "lag", "period"):
        one, other = (factors[key] for key in sizes if key != name)
        sums = np.zeros((len(one), grid.size))
        for shift in np.flatnonzero(other.any(axis=0)):
            width = min(one.shape[1], grid.size - shift)
            sums[:, shift : shift + width] += other[:, [shift]] * one[:, :width]
        exposure[name] = np.cumsum(sums, axis=1)[:, ::-1][:, : sizes[name]]
        factors[name] = totals[name] / np.maximum(exposure[name], 1e-300)
        if name != "period":
            factors[name] /= factors[name].sum(axis=1, keepdims=True)
    loglik = sum(special.xlogy(totals[name], factors[name]).sum(axis=1) for name in sizes) - weights.sum(axis=0)
    masses = factors["delay"]
    return Solution(
        masses, totals["period"], exposure["period"], masses / np.maximum(masses.cumsum(axis=1), 1e-300), loglik
    )


def solve(cells: Cells, weights: np.ndarray, grid: Grid, lag_model: str | None, tolerance: float = 1e-10) -> Solution:
    """Maximise the likelihood for each column of case weights."""
    by_case = _summing(cells.row, len(weights))
    shares = np.repeat(1 / np.bincount(cells.row)[cells.row, None], weights.shape[1], axis=1)
    state: dict = {}
    solution, before = None, -np.inf
    for _ in range(_MOST_ROUNDS):
        spread = weights[cells.row] * shares
        if lag_model == "joint":
            solution = _with_lag(cells, spread, grid, state)
        else:
            solution = _closed_form(cells, spread, grid, lag_model)
        # The likelihood of the windows is that of the filled-in cells plus the entropy of the filling.
        loglik = solution.loglik - special.xlogy(spread, shares).sum(axis=0)
        done = (cells.one_each and lag_model != "joint") or bool(
            np.all(loglik - before < tolerance * weights.sum(axis=0))
        )
        if done:
            break
        before = loglik
        means = _cell_means(cells, solution, spread, grid, lag_model, state)
        shares = means / (by_case @ means)[cells.row]
    assert solution is not None
    return Solution(solution.masses, solution.counts, solution.seen, solution.hazards, loglik, done)


def _cell_means(
    cells: Cells, solution: Solution, spread: np.ndarray, grid: Grid, lag_model: str | None, state: dict
) -> np.ndarray:
    if lag_model == "joint":
        return np.maximum(
            np.prod([state["factors"][name][:, getattr(cells, name)] for name in state["factors"]], axis=0).T, 1e-300
        )
    stratum = np.unique(cells.period * grid.size + cells.lag, return_inverse=True)[1]
    levels = (_summing(stratum, int(stratum.max()) + 1) @ spread)[stratum]
    return np.maximum(
        levels * visible_share(solution.hazards, cells.delay, grid.size - 1 - cells.period - cells.lag).T, 1e-300
    )


def visible_share(hazards: np.ndarray, delay: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """P(delay | delay ≤ limit), which stays finite where the estimate of origins is infinite."""
    limit = np.minimum(limit, hazards.shape[-1] - 1)
    passing = np.cumsum(np.log(np.where(hazards < 1, 1 - hazards, 1)), axis=-1)
    blocked = np.cumsum(hazards >= 1, axis=-1)
    open_way = blocked[..., limit] == blocked[..., delay]
    return hazards[..., delay] * np.exp(passing[..., limit] - passing[..., delay]) * open_way
