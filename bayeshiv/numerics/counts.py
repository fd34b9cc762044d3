"""Poisson and negative-binomial counts, given by their mean and their excess variance."""

from __future__ import annotations

import numpy as np
from scipy import stats

#: Past this mean, Poisson noise is negligible.
_HUGE = 1e12


def draw_counts(mean: np.ndarray, excess: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    """Counts as floats, with the variance mean + excess × mean². `excess` is None for Poisson counts."""
    factor = 1.0 if excess is None else rng.gamma(np.broadcast_to(1 / excess, mean.shape), excess)
    usual = mean < _HUGE
    drawn = rng.poisson(np.minimum(np.where(usual, mean, 1.0) * factor, 1e15))
    return np.where(usual, drawn, np.round(mean * np.maximum(factor, 1e-300)))


def count_quantile(share: np.ndarray | float, mean: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """A quantile of the count with the variance mean + excess × mean².

    >>> count_quantile(np.array([0.025, 0.975]), np.array(10.0), np.array(0.0))
    array([ 4., 17.])
    """
    size = 1 / np.clip(excess, 1e-10, 1e150)
    # For the largest means the Poisson part is negligible, and the search for a whole number would not end.
    small = mean < 1e9 / (1 + 1 / size)
    whole = stats.nbinom.ppf(share, size, size / (size + np.where(small, mean, 1.0)))
    return np.where(small, whole, np.round(np.maximum(stats.gamma.ppf(share, size) / size, 1e-300) * mean))


def excess_of(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The `excess` that gives this variance, or a tiny one where the variance is Poisson's or the mean is huge."""
    usual = mean < _HUGE
    safe = np.where(usual, np.maximum(mean, 1e-150), 1.0)
    return np.clip(np.where(usual, variance, 1.0) / safe - 1, 1e-9, 1e100) / safe
