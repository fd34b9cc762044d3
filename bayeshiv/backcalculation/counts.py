"""The distribution of a count about its mean."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..errors import DataError
from ..numerics import Array, Namespace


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


def mixing_terms(xp: Namespace, counts: Array, size: Array) -> Array:
    """The part of the negative binomial that depends on the size and not on the means."""
    return xp.gammaln(counts + size) - xp.gammaln(size) - counts * xp.log(size)


def excess(overdispersion: Array) -> Array:
    """The variance beyond Poisson's, over the squared mean; None for Poisson counts, which have no overdispersion."""
    return None if overdispersion is None else 1 / size_of(overdispersion)


def check_drawn(counts: np.ndarray) -> np.ndarray:
    if counts.max() > 1e15:
        raise DataError("These values give over 10^15 diagnoses in a period. Give fewer `infections`.")
    return counts
