"""The sampler's log-likelihood and gradient in one pass, from the walk's steps to the counts.

It is `CountLikelihood.natural` and `row_terms` under a known incubation; every run is checked against those.
"""

from __future__ import annotations

import numpy as np

from bayeshiv.numerics.compiled import kernel


@kernel
def _dot(row: np.ndarray, values: np.ndarray, count: int) -> float:
    """Of the first `count` elements, in four sums that do not wait for each other."""
    a = b = c = d = 0.0
    for block in range(count // 4):
        at = np.uint64(4 * block)  # an unsigned index needs no check for counting from the end
        a += row[at] * values[at]
        b += row[at + np.uint64(1)] * values[at + np.uint64(1)]
        c += row[at + np.uint64(2)] * values[at + np.uint64(2)]
        d += row[at + np.uint64(3)] * values[at + np.uint64(3)]
    for rest in range(count - count % 4, count):
        a += row[rest] * values[rest]
    return (a + b) + (c + d)


@kernel
def _add(total: np.ndarray, weight: float, row: np.ndarray, count: int) -> None:
    for at in range(count):
        total[at] += weight * row[at]


@kernel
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
    logs = np.zeros(periods)
    logs[order:] = turned[order - 1 :]
    for _ in range(order):
        for at in range(1, periods):
            logs[at] += logs[at - 1]
    for pattern in range(len(to_periods)):
        _add(logs, _dot(from_latent[pattern], turned, periods - 1), to_periods[pattern], periods)
    logs += log_exposure
    shares = logs + log_seen
    top = shares.max()
    shares = np.exp(shares - top)
    logs += np.log(expected[0]) - top - np.log(shares.sum())
    infections = np.exp(np.minimum(logs, ceiling))

    total, size_slope, slopes = 0.0, 0.0, np.zeros(periods)
    pulls = np.empty(len(counts))
    for place in range(len(counts)):
        count, floor, reach = counts[place], max(counts[place], 1.0), counted[place] + 1
        mean = _dot(design[place], infections, reach)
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
        _add(slopes, pulls[place], design[place], reach)

    for at in range(periods):
        slopes[at] *= infections[at] if logs[at] < ceiling else 0.0
    level_slope = slopes.sum()
    _add(slopes, -level_slope / shares.sum(), shares, periods)
    gradient = np.zeros(periods - 1)
    for pattern in range(len(to_periods)):
        _add(gradient, _dot(to_periods[pattern], slopes, periods), from_latent[pattern], periods - 1)
    for _ in range(order):
        for at in range(periods - 2, -1, -1):
            slopes[at] += slopes[at + 1]
    gradient[order - 1 :] += slopes[order:]
    return np.full(1, total), gradient, np.full(1, level_slope / expected[0]), np.full(1, size_slope), pulls, infections


@kernel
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


@kernel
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
        _add(cells, weights[pattern], designs[pattern], len(cells))
    design, seen = np.maximum(cells, 0.0).reshape(len(counts), periods), np.full(periods, 1e-300)
    for place in range(len(counts)):
        _add(seen, 1.0, design[place], periods)
    fixed = from_latent, to_periods, log_exposure, np.log(seen), design, counted, counts, constants
    total, gradient, level_slope, size_slope, pulls, infections = _walk(turned, expected, size, *fixed)
    for place in range(len(counts)):  # a larger cell also lowers the level, since the expected total is held
        for at in range(periods):
            cells[place * periods + at] = (pulls[place] - level_slope[0]) * infections[at] * (design[place, at] > 0)
    slopes = np.empty(len(weights))
    for pattern in range(len(weights)):
        slopes[pattern] = _dot(designs[pattern], cells, len(cells))
    return total, gradient, level_slope, size_slope, slopes
