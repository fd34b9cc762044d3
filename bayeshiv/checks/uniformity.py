"""Whether ranks are uniform, judged on their whole ECDF at once (Säilynoja, Bürkner and Vehtari, 2022)."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import stats

from .replicates import RANK_DRAWS

#: Where the ECDF is read: the share of all possible ranks up to each one.
POINTS = np.arange(1, RANK_DRAWS + 1) / (RANK_DRAWS + 1)
_SIMULATIONS = 20_000


def rank_ecdf(ranks: np.ndarray) -> np.ndarray:
    """How many ranks lie at or below each point."""
    return np.cumsum(np.bincount(ranks, minlength=RANK_DRAWS + 1))[:-1]


def _extremeness(ecdf: np.ndarray, count: int) -> np.ndarray:
    """The smallest two-sided binomial tail along an ECDF."""
    heights = np.arange(count + 1)[:, None]
    tails = 2 * np.minimum(stats.binom.cdf(heights, count, POINTS), stats.binom.sf(heights - 1, count, POINTS))
    return tails[ecdf, np.arange(len(POINTS))].min(axis=-1)


@lru_cache(maxsize=8)
def _under_uniformity(count: int) -> np.ndarray:
    counts = np.random.default_rng(0).multinomial(count, np.full(RANK_DRAWS + 1, 1 / (RANK_DRAWS + 1)), _SIMULATIONS)
    return np.sort(_extremeness(np.cumsum(counts, axis=1)[:, :-1], count))


def uniformity_p(ranks: np.ndarray) -> float:
    null = _under_uniformity(len(ranks))
    return float(
        (np.searchsorted(null, _extremeness(rank_ecdf(ranks), len(ranks)), side="right") + 1) / (len(null) + 1)
    )


def simultaneous_band(count: int, prob: float = 0.95) -> np.ndarray:
    """Limits that the whole ECDF of uniform ranks stays within with this probability, shape (2, points)."""
    tail = np.quantile(_under_uniformity(count), 1 - prob) / 2
    return np.array([stats.binom.ppf(tail, count, POINTS), stats.binom.isf(tail, count, POINTS)])
