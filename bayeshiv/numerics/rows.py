"""Merging equal rows, and laying out runs of them."""

from __future__ import annotations

import numpy as np


def collapse(columns: list[np.ndarray], weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge identical rows, whose columns hold no NaN.

    Returns one original row for each distinct one, their summed weights, and each row's distinct row.

    >>> collapse([np.array([5.0, 2.0, 5.0])], np.ones(3))
    (array([1, 0]), array([1., 2.]), array([1, 0, 1]))
    """
    size = len(columns[0])
    key, count = np.zeros(size, dtype=np.int64), 1
    # One whole number that sorts as the columns do is far quicker to sort than they are.
    for column in (part for item in columns for part in np.atleast_2d(item.T)):
        places, levels = _places(column)
        key, count = key * levels + places, count * levels
        if count >= size:
            key, count = _places(key, dense=True)
            if count == size:
                break
    inverse, count = _places(key, dense=True)
    first = np.full(count, size)
    np.minimum.at(first, inverse, np.arange(size))
    return first, np.bincount(inverse, weight).astype(float), inverse


def _places(values: np.ndarray, dense: bool = False) -> tuple[np.ndarray, int]:
    """Whole numbers from 0 in the values' order, and a number above them all. If `dense`, none below that is unused."""
    if not len(values) or (least := values.min()) == (most := values.max()):
        return np.zeros(len(values), dtype=np.int64), min(len(values), 1)
    if values.dtype.kind == "i" and most - least < 4 * len(values):
        if not dense:
            return values - least, int(most - least) + 1
        ranks = np.cumsum(np.bincount(values - least) > 0)
        return ranks[values - least] - 1, int(ranks[-1])
    distinct, places = np.unique(values, return_inverse=True)
    return places, len(distinct)


def varying(columns: list[np.ndarray]) -> list[np.ndarray]:
    """The columns that tell rows apart, and at least one."""
    return [column for column in columns if np.any(column != column[:1])] or columns[:1]


def run_starts(group: np.ndarray) -> np.ndarray:
    """Where each run of equal values begins."""
    return np.flatnonzero(group != np.concatenate([[-1], group[:-1]]))


def spread(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths: each element's run, and its place within it.

    >>> spread(np.array([2, 0, 1]))
    (array([0, 0, 2]), array([0, 1, 0]))
    """
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts)[run]
