"""Sums in logs over runs of neighbouring terms, in NumPy or PyTensor."""

from __future__ import annotations

import numpy as np

from bayeshiv.families.base import LOG_ZERO
from bayeshiv.numerics import Array, Namespace
from bayeshiv.numerics.tape import plain


def log_sums(terms: np.ndarray, starts: np.ndarray, group: np.ndarray) -> np.ndarray:
    """log Σ exp(terms) over each run of the last axis. Run i begins at `starts[i]`, and `group` is each term's run.

    >>> np.exp(log_sums(np.log([1.0, 2.0, 4.0]), np.array([0, 2]), np.array([0, 0, 1])))
    array([3., 4.])
    """
    if len(starts) == len(group):
        return terms
    terms = np.maximum(terms, LOG_ZERO)
    top = np.maximum.reduceat(plain(terms), starts, axis=-1)
    return top + np.log(np.add.reduceat(np.exp(terms - top[..., group]), starts, axis=-1))


def gathered_sums(xp: Namespace, logs: Array, index: Array, offsets: Array, starts: Array, group: Array) -> Array:
    """`log_sums` of the terms logs[index] + offsets, in NumPy or PyTensor."""
    if not xp.symbolic:
        return log_sums(np.take(logs, index, axis=-1) + offsets, starts, group)
    from .symbolic import sum_runs

    return sum_runs(logs, offsets, index, starts, group)
