"""The calendar-dependent mixture of untreated and treated times to diagnosis."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from bayeshiv.limits import within_limit

from .delays import lag_grid, period_matrix
from .stages import Stages
from .treatment import Treatment

#: The least number of steps in which the treatment era is followed.
_STEPS = 400


def _starting(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The chance that an untreated person starts each class (axis 0) when the shares on treatment change."""
    rise = np.maximum(new - old, 0)
    chance = np.maximum(new.sum(axis=0) - old.sum(axis=0), 0) / np.maximum(1 - old.sum(axis=0), 1e-300)
    return np.minimum(chance, 1) * rise / np.maximum(rise.sum(axis=0), 1e-300)


def _generator(stages: Stages, shares: np.ndarray) -> np.ndarray:
    """Over the untreated states, diagnosis, each (class, stage) of starting treatment, and a source of infections."""
    first, rates = stages.chain()
    size = len(rates)
    # Nobody is treated in primary infection, so the source can share its row of chances.
    moves = np.vstack([rates - np.diag(np.diag(rates)), first])
    before = np.pad(shares, ((0, 0), (1, 2)))
    starts = moves[:, 1:-1] * _starting(before[:, :, None], shares[:, None, :])
    moves[:, 1:-1] -= starts.sum(axis=0)
    whole = np.zeros((size + shares.size + 1,) * 2)
    whole[[*range(size), -1], :-1] = np.hstack([moves, starts.transpose(1, 0, 2).reshape(size + 1, -1)])
    whole[range(size), range(size)] = np.diag(rates)
    return whole


def staged_mixture(stages: Stages, treatment: Treatment, edges: np.ndarray) -> np.ndarray:
    """Follow each period's infections through the stages, moving people to treatment as its share rises.

    Uptake is held at its middle value within each step. People only ever move between states, so the
    probabilities of a period cannot add up to more than 1.
    """
    count, size = len(edges) - 1, len(stages) + 2
    begins = np.clip(treatment.begins, edges[0], edges[-1])
    grid = np.unique(np.concatenate([edges, treatment.knots, np.linspace(begins, edges[-1], _STEPS + 1)]))
    grid = grid[(grid >= edges[0]) & (grid <= edges[-1])]
    middles = (grid[1:] + grid[:-1]) / 2
    uptake = treatment.uptake(middles)
    within_limit("grid cells", uptake.size * count, "Merge periods, or give `treatment` fewer stages or classes.")
    lags = lag_grid(np.ptp(edges), 1800)
    treated = np.concatenate([item.cdf(lags, treatment.exact) for item in treatment.classes.values()])

    def diagnosed_after(time: float) -> np.ndarray:
        return np.diff([np.interp(edges - time, lags, cdf, left=0.0) for cdf in treated]).T

    matrix, untreated, previous = np.zeros((count, count)), np.zeros((count, size - 1)), np.zeros_like(uptake[0])
    for left, right, shares in zip(grid[:-1], grid[1:], uptake, strict=True):
        period = np.searchsorted(edges, left, side="right") - 1
        jumped = untreated[:, None, 1:] * _starting(previous, shares)
        untreated[:, 1:] -= jumped.sum(axis=1)
        step = linalg.expm(_generator(stages, shares) * (right - left))[:, :-1]
        moved = untreated @ step[: size - 1]
        moved[period] += step[-1] / (edges[period + 1] - edges[period])
        matrix[period] += moved[:, size - 1]
        if shares.any():
            matrix += diagnosed_after(left) @ jumped.reshape(count, -1).T
            matrix += diagnosed_after((left + right) / 2) @ moved[:, size:].T
        untreated, previous = moved[:, : size - 1], shares
    return np.maximum(matrix, 0)


class DownWeighting:
    """The paper's approximation for an untreated distribution that has no stages.

    Untreated probabilities after treatment begins are multiplied by the mean share untreated up to `until`, and for
    earlier infections also by exp(−κ × delay). Exactly the mass that this takes away follows the treated times,
    from when treatment begins or from infection, whichever is later.
    """

    def __init__(self, treatment: Treatment, edges: np.ndarray, until: float) -> None:
        assert treatment.kappa is not None
        span, begins = np.ptp(edges), max(treatment.begins, edges[0])
        shares = treatment.uptake(begins + (np.arange(1000) + 0.5) / 1000 * max(until - begins, 0))[..., 0].mean(axis=0)
        self._edges = fine = np.unique(np.append(edges, min(begins, edges[-1])))
        self._firsts, self._lengths = np.searchsorted(fine, edges[:-1]), np.diff(edges)
        # Those whose untreated diagnosis lies past the last period start treatment too.
        self._ends = np.append(fine, fine[-1] + span * np.geomspace(0.01, 30, 60))
        self.span = float(np.ptp(self._ends))
        infected, diagnosed = ((item[1:] + item[:-1]) / 2 for item in (fine, self._ends))
        early = infected < begins
        fading = np.exp(-treatment.kappa * np.maximum(diagnosed[:, None] - infected, 0) * early)
        self._weights = np.where(diagnosed[:, None] < begins, 1.0, (1 - shares.sum()) * fading)

        lags = lag_grid(span, 1800)
        mix = shares / shares.sum() if shares.any() else np.full(len(shares), 1 / len(shares))
        treated = mix @ np.concatenate([item.cdf(lags, treatment.exact) for item in treatment.classes.values()])
        from_start = np.diff(np.interp(fine - begins, lags, treated, left=0.0))
        self._treated = np.where(early, from_start[:, None], period_matrix(lags, treated, fine))

    def __call__(self, lags: np.ndarray, cdf: np.ndarray) -> np.ndarray:
        untreated = period_matrix(lags, cdf, self._edges, self._ends)
        kept = self._weights * untreated
        fine = kept[: len(self._treated)] + self._treated * (untreated - kept).sum(axis=0)
        merged = np.add.reduceat(fine * np.diff(self._edges), self._firsts, axis=1) / self._lengths
        return np.add.reduceat(merged, self._firsts, axis=0)
