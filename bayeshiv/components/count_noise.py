"""Poisson and negative-binomial counts: their probabilities, draws and quantiles.

A count's variance is mean + (overdispersion × mean)². The square of the overdispersion is the `excess`, and its
reciprocal the negative binomial's `size`.
"""

from __future__ import annotations

import numpy as np
from scipy import special, stats

from bayeshiv.numerics.namespace import Array, Namespace

#: Past this mean, Poisson noise is negligible.
_HUGE = 1e12


def size_of(overdispersion: Array) -> Array:
    """The negative binomial's size. It is capped where differences of log-gammas would lose their digits."""
    return 1 / (overdispersion**2 + 1e-8)


def saturated(counts: np.ndarray) -> np.ndarray:
    """The Poisson log-probability of each count at a mean equal to itself."""
    return special.xlogy(counts, counts) - counts - special.gammaln(counts + 1)


def count_terms(xp: Namespace, counts: Array, means: Array, size: Array = None, constants: Array = None) -> Array:
    """Poisson log-probabilities, or negative binomial ones of that `size`. `constants` is `saturated(counts)`."""
    floor = xp.maximum(counts, 1.0)
    common = (saturated(counts) if constants is None else constants) + counts * (1 + xp.log(means / floor + 1e-300))
    if size is None:
        return common - means
    return common + mixing_terms(xp, counts, size) - (counts + size) * xp.log1p(means / size)


def terms_in_logs(xp: Namespace, counts: Array, log_means: Array, size: Array) -> Array:
    """Negative binomial log-probabilities less log(count!), for means that may be too small to hold."""
    return mixing_terms(xp, counts, size) + counts * log_means - (counts + size) * xp.softplus(log_means - xp.log(size))


def mixing_terms(xp: Namespace, counts: Array, size: Array) -> Array:
    """The part of the negative binomial that depends on the size and not on the means."""
    return xp.gammaln(counts + size) - xp.gammaln(size) - counts * xp.log(size)


def excess(overdispersion: Array) -> Array:
    """The variance beyond Poisson's, over the squared mean; None for Poisson counts, which have no overdispersion."""
    return None if overdispersion is None else 1 / size_of(overdispersion)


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
