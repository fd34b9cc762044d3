"""Medians and equal-tailed intervals of draws."""

from __future__ import annotations

import numpy as np


def quantiles(draws: np.ndarray, prob: float) -> np.ndarray:
    """The median and an equal-tailed interval over the first axis. Draws may be infinite."""
    ordered = np.sort(draws, axis=0)
    places = np.array([0.5, (1 - prob) / 2, (1 + prob) / 2]) * (len(ordered) - 1)
    below, above = ordered[np.floor(places).astype(int)], ordered[np.ceil(places).astype(int)]
    share = (places % 1).reshape(3, *[1] * (draws.ndim - 1))
    with np.errstate(invalid="ignore"):  # inf − inf, where the neighbour itself is the answer
        return np.where(np.isinf(below), below, np.where(np.isinf(above), above, below + share * (above - below)))


def describe_draws(draws: np.ndarray, prob: float) -> list[float]:
    """The median, standard deviation and limits of one quantity."""
    median, lower, upper = quantiles(draws.ravel(), prob)
    size = np.abs(draws).max()
    return [median, size * np.std(draws / size, ddof=1) if 0 < size < np.inf else size, lower, upper]


def contrast_of_draws(a: np.ndarray, b: np.ndarray, ratio: bool, prob: float) -> dict[str, float]:
    """A draw with no contrast, as when both are infinite, counts against each limit. Too many leave no estimate."""
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        draws = np.ravel(a / b if ratio else a - b)
    low, high = (quantiles(np.where(np.isnan(draws), end, draws), prob) for end in (0.0 if ratio else -np.inf, np.inf))
    estimate = quantiles(draws[~np.isnan(draws)], prob)[0] if np.isnan(draws).mean() < 0.5 else np.nan
    return {"estimate": estimate, "lower": low[1], "upper": high[2], "probability": float(np.mean(a > b))}
