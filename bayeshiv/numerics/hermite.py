"""Adaptive Gauss–Hermite quadrature: many means of exp(f(z)) over standard normal z, each about its own peak."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

_MOST_STEPS = 40


class Rule(NamedTuple):
    """Both are led by an axis of nodes. The mean is the sum over it of exp(f(nodes) + log_weights)."""

    nodes: np.ndarray
    log_weights: np.ndarray


def _peaks(
    function: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...], longest: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each integrand's mode and width, by Newton's method with steps that shrink until they climb."""
    mode, step, width, height = np.zeros(shape), np.zeros(shape), np.ones(shape), np.full(shape, -np.inf)
    for _ in range(_MOST_STEPS):
        gap = 0.02 * width
        trial = mode + step + np.multiply.outer([-1, 0, 1], gap)
        below, middle, above = function(trial) - trial**2 / 2
        with np.errstate(all="ignore"):  # an impossible point is never kept
            bend, slope = np.maximum((2 * middle - below - above) / gap**2, 0.25), (above - below) / (2 * gap)
            kept = (middle >= height) & np.isfinite(bend) & np.isfinite(slope)
            mode, height = np.where(kept, mode + step, mode), np.where(kept, middle, height)
            step = np.where(kept, np.clip(slope / bend, -longest, longest), step / 4)
            width = np.where(kept, bend**-0.5, width)
        if np.all(np.abs(step) < 1e-3 * width):
            break
    return mode + step, width


def adaptive_rule(
    function: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...], count: int, longest: np.ndarray
) -> Rule:
    """`function` is elementwise on arrays that end in `shape`. No step of the search is longer than `longest`."""
    mode, width = _peaks(function, shape, longest)
    roots, weights = (item.reshape(-1, *[1] * len(shape)) for item in hermegauss(count))
    nodes = mode + width * roots
    return Rule(nodes, np.log(weights * width / np.sqrt(2 * np.pi)) + (roots**2 - nodes**2) / 2)
