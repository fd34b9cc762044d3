"""What the model's own past nowcasts say of its intervals.

Reporting changes in ways that no effect foresees, and such an error is shared by all the cases still to come. So those
are multiplied by one log-normal factor, whose standard deviation is learnt here. The model is refitted to what was
known on several earlier dates in its window, and each fit is held against the reports that have come since.
"""

from __future__ import annotations

import numpy as np

from .effects import Structure, youth
from .laplace import Mode, earlier_fits

_DATES, _DRAWS, _QUANTILES = 7, 60, 200
#: The scale of the half-normal prior, for an old series and what a young one adds.
_PRIOR = (0.15, 0.6)


def learnt_from_errors(structure: Structure, mode: Mode) -> dict[str, np.ndarray]:
    """Evenly spaced quantiles of the factor's log standard deviation, and the standardised errors that they rest on."""
    triangle = structure.triangle
    size, longest = triangle.size, triangle.max_delay
    scale = _PRIOR[0] + _PRIOR[1] * youth(triangle)
    sds = np.linspace(0, max(4 * scale, 1.5), 600)
    log_density = -((sds / scale) ** 2) / 2
    excess = np.exp(2 * mode.settings[len(structure.effects) :])[triangle.band]
    span = min(size - triangle.first, size - longest // 2) * 3 // 4
    ends = size - np.unique(np.ceil(np.linspace(0, span, _DATES + 1)[1:]).astype(int))
    # Dates less than a typical delay apart repeat each other's errors.
    weight = min(1.0, span / _DATES / max(longest / 8, 1))
    errors = []
    for end, means in zip(ends, earlier_fits(structure, mode, ends, _DRAWS), strict=True):
        age = end - 1 - np.arange(size)[:, None]
        since = triangle.seen & (triangle.report >= end) & (age >= 0)
        group = np.searchsorted([longest / 8, longest / 3], age)
        for cells in (since & (group == place) for place in range(3)):
            expected = means[:, cells].sum(axis=1) + 0.5
            noise = (expected[0] + np.sum((means[0] ** 2 * excess)[cells])) / expected[0] ** 2
            variance = np.mean(np.log(expected[1:] / expected[0]) ** 2) + noise + sds**2
            error = np.log((triangle.counts[cells].sum() + 0.5) / expected[0])
            errors.append(error / np.sqrt(variance[0]))
            log_density -= cells.any() * weight / 2 * (error**2 / variance + np.log(variance)) / 2
    mass = np.cumsum(np.exp(log_density - log_density.max()))
    quantiles = np.interp((np.arange(_QUANTILES) + 0.5) / _QUANTILES, mass / mass[-1], sds)
    return {"unforeseen": quantiles, "past_errors": np.array(errors)}


def error_correlation(errors: np.ndarray) -> float:
    """The correlation between groups of their past errors, which have the shape (groups, errors).

    >>> round(error_correlation(np.array([[1.0, -2], [0.5, -1], [2, 1]])), 3)
    0.333
    """
    scaled = errors / np.maximum(np.linalg.norm(errors, axis=1, keepdims=True), 1e-100)
    return float(np.clip(np.mean((scaled @ scaled.T)[np.triu_indices(len(errors), 1)]), 0, 1))
