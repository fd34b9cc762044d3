"""The sampler's log-likelihood and gradient in one pass, from the walk's steps to the counts.

It is `CountLikelihood.natural` and `row_terms` under a known incubation; every run is checked against those.
"""

from __future__ import annotations

import numpy as np

from bayeshiv.numerics.compiled import linked_kernel

from .pieces import add, dot, shape, shape_slopes, to_shares


@linked_kernel
def _walk(
    turned: np.ndarray,
    expected: np.ndarray,
    size: np.ndarray,
    from_latent: np.ndarray,
    to_periods: np.ndarray,
    log_exposure: np.ndarray,
    log_seen: np.ndarray,
    design: np.ndarray,
    counted: np.ndarray,
    counts: np.ndarray,
    constants: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """As `walk_loglik`, and then the slopes in the counts' means, and the infections.

    A `size` of 0 stands for Poisson counts. `constants` holds the walk's order and the ceiling on log infections.
    """
    periods, order, ceiling = len(log_exposure), int(constants[0]), constants[1]
    logs, shares, infections = shape(turned, from_latent, to_periods, order), log_seen.copy(), np.empty(periods)
    add(logs, 1.0, log_exposure, periods)
    add(shares, 1.0, logs, periods)
    level = np.log(expected[0]) - to_shares(shares)
    for at in range(periods):
        infections[at] = np.exp(min(logs[at] + level, ceiling))

    total, size_slope, slopes = 0.0, 0.0, np.zeros(periods)
    pulls = np.empty(len(counts))
    for place in range(len(counts)):
        count, floor, reach = counts[place], max(counts[place], 1.0), counted[place] + 1
        mean = dot(design[place], infections, reach)
        ratio = mean / floor + 1e-300
        total += count * (1 + np.log(ratio))
        if size[0] > 0:
            mixed, pull = np.log1p(mean / size[0]), (count + size[0]) / (mean + size[0])
            total -= (count + size[0]) * mixed
            size_slope += pull * mean / size[0] - mixed
        else:
            pull = 1.0
            total -= mean
        pulls[place] = count / (ratio * floor) - pull
        add(slopes, pulls[place], design[place], reach)

    level_slope = 0.0
    for at in range(periods):
        slopes[at] *= infections[at] if logs[at] + level < ceiling else 0.0
        level_slope += slopes[at]
    add(slopes, -level_slope, shares, periods)
    gradient = shape_slopes(slopes, from_latent, to_periods, order)
    return np.full(1, total), gradient, np.full(1, level_slope / expected[0]), np.full(1, size_slope), pulls, infections


@linked_kernel
def walk_loglik(
    turned: np.ndarray,
    expected: np.ndarray,
    size: np.ndarray,
    from_latent: np.ndarray,
    to_periods: np.ndarray,
    log_exposure: np.ndarray,
    log_seen: np.ndarray,
    design: np.ndarray,
    counted: np.ndarray,
    counts: np.ndarray,
    constants: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The terms of the log-likelihood that depend on the means, and their slopes in the first three arguments."""
    fixed = from_latent, to_periods, log_exposure, log_seen, design, counted, counts, constants
    return _walk(turned, expected, size, *fixed)[:4]


@linked_kernel
def varying_loglik(
    turned: np.ndarray,
    expected: np.ndarray,
    size: np.ndarray,
    weights: np.ndarray,
    from_latent: np.ndarray,
    to_periods: np.ndarray,
    log_exposure: np.ndarray,
    designs: np.ndarray,
    counted: np.ndarray,
    counts: np.ndarray,
    constants: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The same with a design that is a sum of the flattened `designs`, and with the slopes in their `weights`."""
    cells, periods = np.zeros(designs.shape[1]), len(log_exposure)
    for pattern in range(len(weights)):
        add(cells, weights[pattern], designs[pattern], len(cells))
    design, seen = np.maximum(cells, 0.0).reshape(len(counts), periods), np.full(periods, 1e-300)
    for place in range(len(counts)):
        add(seen, 1.0, design[place], periods)
    fixed = from_latent, to_periods, log_exposure, np.log(seen), design, counted, counts, constants
    total, gradient, level_slope, size_slope, pulls, infections = _walk(turned, expected, size, *fixed)
    for place in range(len(counts)):  # a larger cell also lowers the level, since the expected total is held
        for at in range(periods):
            cells[place * periods + at] = (pulls[place] - level_slope[0]) * infections[at] * (design[place, at] > 0)
    slopes = np.empty(len(weights))
    for pattern in range(len(weights)):
        slopes[pattern] = dot(designs[pattern], cells, len(cells))
    return total, gradient, level_slope, size_slope, slopes
