"""Merging equal rows, and laying out runs of them."""

from __future__ import annotations

import numpy as np


def collapse(columns: list[np.ndarray], weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge identical rows, whose columns hold no NaN.

    Returns one original row for each distinct one, their summed weights, and each row's distinct row.

    >>> collapse([np.array([5.0, 2.0, 5.0])], np.ones(3))
    (array([1, 0]), array([1., 2.]), array([1, 0, 1]))
    """
    table = np.column_stack(columns)
    order = np.lexsort(table.T[::-1])
    is_new = np.ones(len(table), dtype=bool)
    is_new[1:] = np.any(table[order[1:]] != table[order[:-1]], axis=1)
    inverse = np.empty(len(table), dtype=np.int64)
    inverse[order] = np.cumsum(is_new) - 1
    return order[is_new], np.bincount(inverse, weight).astype(float), inverse


def varying(columns: list[np.ndarray]) -> list[np.ndarray]:
    """The columns that tell rows apart, and at least one."""
    return [column for column in columns if np.any(column != column[:1])] or columns[:1]


def run_starts(group: np.ndarray) -> np.ndarray:
    """Where each run of equal values begins."""
    return np.flatnonzero(np.diff(group, prepend=-1))


def spread(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths: each element's run, and its place within it.

    >>> spread(np.array([2, 0, 1]))
    (array([0, 0, 2]), array([0, 1, 0]))
    """
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts)[run]
