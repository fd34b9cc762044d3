"""A polynomial that stands in for a matrix which is too slow to compute at each step of a sampler."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb
from typing import Self

import numpy as np
from scipy import stats

from bayeshiv.errors import DataError
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.progress import counted

#: The degree rises until left-out points are matched to this share of a typical cell, or the terms get too many.
_TOLERANCE, _MOST_DEGREE, _MOST_TERMS = 1e-3, 9, 250
#: The points are more widely spread than the priors, since the counts may pull a number into its prior's tail.
_WIDENING = 1.7
#: No more than this share of the points may be impossible, as with shares that add up to more than 1.
_MOST_IMPOSSIBLE = 0.2


def monomials(xp: Namespace, point: Array, powers: Array) -> Array:
    """In sigmoid(point / 2), so that the polynomial levels off far from the points that it was fitted to."""
    return xp.exp(-xp.softplus(-point / 2) @ powers.T)


@dataclass(frozen=True, eq=False)
class Emulator:
    """The matrix is a sum of `patterns`, and their weights are polynomials with these `powers` and `coefficients`."""

    powers: np.ndarray
    coefficients: np.ndarray
    patterns: np.ndarray

    @classmethod
    def of(cls, exact: Callable[[np.ndarray], np.ndarray], used: np.ndarray, bounds: np.ndarray) -> Self:
        """`exact` takes standard normal coordinates within `bounds`, and depends only on those that are `used`."""
        size, centre = int(used.sum()), exact(np.zeros(len(used)))
        if not size:
            return cls(np.zeros((1, len(used))), np.ones((1, 1)), centre[None])
        design = np.zeros((2 * max(_MOST_TERMS, comb(size + 2, 2)) + 8, len(used)))
        shares = stats.qmc.Halton(size, seed=0).random(len(design))
        design[:, used] = stats.truncnorm.ppf(shares, *bounds[used].T / _WIDENING, scale=_WIDENING)
        found: dict[int, np.ndarray] = {}
        tried = 0
        for degree in range(2, _MOST_DEGREE + 1):
            if degree > 2 and comb(size + degree, degree) > _MOST_TERMS:
                break
            picks = combinations_with_replacement([len(used), *np.flatnonzero(used)], degree)
            powers = np.array([np.bincount(pick, minlength=len(used) + 1)[:-1] for pick in picks], dtype=float)
            places, tried = range(tried, 2 * len(powers) + 8), 2 * len(powers) + 8
            for place in counted(places, "matrix"):
                try:
                    found[place] = exact(design[place]).ravel()
                except DataError as error:
                    if place + 1 - len(found) > _MOST_IMPOSSIBLE * tried:
                        raise DataError(f"The priors allow impossible values, so narrow them. {error}") from None
            cells, basis = np.array(list(found.values())), monomials(NUMPY, design[list(found)], powers)
            # A cell's error counts as it would in a Poisson count, against the root of its size.
            sizes = np.sqrt(cells.mean(axis=0) + 1e-12)
            scaled, (axes, _) = cells / sizes, np.linalg.qr(basis)
            fitted = axes @ (axes.T @ scaled)
            left_out = (scaled - fitted) / np.maximum(1 - np.sum(axes**2, axis=1, keepdims=True), 1e-6)
            if np.linalg.norm(left_out) < _TOLERANCE * np.linalg.norm(scaled):
                break
        scores, strengths, _ = np.linalg.svd(fitted, full_matrices=False)
        scores = scores[:, strengths > _TOLERANCE / 10 * strengths[0]]
        patterns = (scores.T @ cells).reshape(-1, *centre.shape)
        return cls(powers, np.linalg.lstsq(basis, scores)[0], patterns)

    def weights(self, point: np.ndarray) -> np.ndarray:
        return monomials(NUMPY, point, self.powers) @ self.coefficients

    def __call__(self, point: np.ndarray) -> np.ndarray:
        return combined(NUMPY, self.weights(point), self.patterns)


def combined(xp: Namespace, weights: Array, patterns: Array) -> Array:
    return xp.maximum(xp.tensordot(weights, patterns, 1), 0.0)
