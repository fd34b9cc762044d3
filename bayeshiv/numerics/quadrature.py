"""Gauss–Legendre rules on panels."""

from __future__ import annotations

import numpy as np


def panel_rule(edges: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for the panels between edges, which rise along the last axis.

    >>> nodes, weights = panel_rule(np.array([0.0, 1.0, 3.0]), 2)
    >>> round(float(weights @ nodes**3), 12)
    20.25
    """
    nodes, weights = np.polynomial.legendre.leggauss(order)
    left, half = edges[..., :-1, None], np.diff(edges)[..., None] / 2
    shape = (*edges.shape[:-1], (edges.shape[-1] - 1) * order)
    return (left + half * (nodes + 1)).reshape(shape), (half * weights).reshape(shape)
