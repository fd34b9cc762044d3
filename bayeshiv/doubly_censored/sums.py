"""Sums in logs over runs of neighbouring terms, in NumPy or PyTensor."""

from __future__ import annotations

import numpy as np

from ..families.base import LOG_ZERO
from ..numerics import Array, Namespace


def log_sums(xp: Namespace, terms: Array, starts: Array, group: Array) -> Array:
    """log Σ exp(terms) over each run of the last axis. Run i begins at `starts[i]`, and `group` is each term's run.

    >>> from bayeshiv.numerics import NUMPY
    >>> np.exp(log_sums(NUMPY, np.log([1.0, 2.0, 4.0]), np.array([0, 2]), np.array([0, 0, 1])))
    array([3., 4.])
    """
    if xp.symbolic:
        from .symbolic import sum_runs

        return sum_runs(terms, starts, group)
    if len(starts) == len(group):
        return terms
    terms = np.maximum(terms, LOG_ZERO)
    top = np.maximum.reduceat(terms, starts, axis=-1)
    return top + np.log(np.add.reduceat(np.exp(terms - top[..., group]), starts, axis=-1))
