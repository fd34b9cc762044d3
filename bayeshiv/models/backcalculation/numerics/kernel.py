"""The sampler's kernels, each with its gradient: from its own coordinates to the walk's steps, and on to the counts.

The log-likelihood is `CountLikelihood.natural` and `row_terms` under a known incubation.
Every run is checked against those.
"""

from __future__ import annotations

import numpy as np

from bayeshiv.numerics.compiled import kernel


@kernel(reorder=True)
def _dot(row: np.ndarray, values: np.ndarray, count: int) -> float:
    """Of the first `count` elements."""
    total = 0.0
    for at in range(count):
        total += row[at] * values[at]
    return total


@kernel
def _add(total: np.ndarray, weight: float, row: np.ndarray, count: int) -> None:
    for at in range(count):
        total[at] += weight * row[at]


@kernel
def _shape(turned: np.ndarray, from_latent: np.ndarray, to_periods: np.ndarray, order: int) -> np.ndarray:
    """`Walk.shape`."""
    periods = len(turned) + 1
    logs = np.zeros(periods)
    for at in range(order, periods):
        logs[at] = turned[at - 1]
    for _ in range(order):
        for at in range(1, periods):
            logs[at] += logs[at - 1]
    for pattern in range(len(to_periods)):
        _add(logs, _dot(from_latent[pattern], turned, periods - 1), to_periods[pattern], periods)
    return logs


@kernel
def _shape_slopes(slopes: np.ndarray, from_latent: np.ndarray, to_periods: np.ndarray, order: int) -> np.ndarray:
    """The slopes in the turned steps, from those in the logs, which it overwrites."""
    periods = len(slopes)
    gradient = np.zeros(periods - 1)
    for pattern in range(len(to_periods)):
        _add(gradient, _dot(to_periods[pattern], slopes, periods), from_latent[pattern], periods - 1)
    for _ in range(order):
        for at in range(periods - 2, -1, -1):
            slopes[at] += slopes[at + 1]
    for at in range(order, periods):
        gradient[at - 1] += slopes[at]
    return gradient


@kernel
def _to_shares(logs: np.ndarray) -> float:
    """Overwrite logs with their exponentials' shares of the sum, and give the log of that sum."""
    top, total = -np.inf, 0.0
    for value in logs:
        top = max(top, value)
    for at in range(len(logs)):
        logs[at] = np.exp(logs[at] - top)
        total += logs[at]
    for at in range(len(logs)):
        logs[at] /= total
    return top + np.log(total)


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
    logs, shares, infections = _shape(turned, from_latent, to_periods, order), log_seen.copy(), np.empty(periods)
    _add(logs, 1.0, log_exposure, periods)
    _add(shares, 1.0, logs, periods)
    level = np.log(expected[0]) - _to_shares(shares)
    for at in range(periods):
        infections[at] = np.exp(min(logs[at] + level, ceiling))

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

    level_slope = 0.0
    for at in range(periods):
        slopes[at] *= infections[at] if logs[at] + level < ceiling else 0.0
        level_slope += slopes[at]
    _add(slopes, -level_slope, shares, periods)
    gradient = _shape_slopes(slopes, from_latent, to_periods, order)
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


@kernel
def _invert(matrix: np.ndarray) -> float:
    """Overwrite a positive definite matrix with its inverse, and give the log of its determinant."""
    size, log_determinant = len(matrix), 0.0
    for pivot in range(size):
        value, matrix[pivot, pivot] = matrix[pivot, pivot], 1.0
        log_determinant += np.log(value)
        for column in range(size):
            matrix[pivot, column] /= value
        for row in range(size):
            if row != pivot:
                factor, matrix[row, pivot] = matrix[row, pivot], 0.0
                for column in range(size):
                    matrix[row, column] -= factor * matrix[pivot, column]
    return log_determinant


@kernel
def _moments(patterns: np.ndarray, shares: np.ndarray, means: np.ndarray, added: np.ndarray, out: np.ndarray) -> None:
    """Fill in the patterns' `means`, and `out` with their covariance plus `added`."""
    periods, weighted = len(shares), np.empty(len(shares))
    for row in range(len(patterns)):
        means[row] = _dot(patterns[row], shares, periods)
        for at in range(periods):
            weighted[at] = shares[at] * (patterns[row, at] - means[row])
        for column in range(row + 1):
            out[row, column] = out[column, row] = _dot(weighted, patterns[column], periods) + added[row, column]


@kernel
def _stiffness(matrices: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """E, and Ĉ + E."""
    count = matrices.shape[1]
    own, both = np.empty((count, count)), np.empty((count, count))
    for row in range(count):
        for column in range(count):
            own[row, column] = matrices[1, row, column] + matrices[2, row, column] / scale**2
            both[row, column] = own[row, column] + matrices[0, row, column]
    return own, both


@kernel
def tilt(
    latent: np.ndarray,
    unit: np.ndarray,
    scale: np.ndarray,
    from_latent: np.ndarray,
    to_periods: np.ndarray,
    constants: np.ndarray,
    offset: np.ndarray,
    patterns: np.ndarray,
    matrices: np.ndarray,
    sizes: np.ndarray,
) -> np.ndarray:
    """Solve the equation of `tilting` by Newton's method, for the move a − t. `unit` turns latent values into steps.

    It gives the new latent values, the log of the map's volume, and each period's share of the cases.
    """
    count, periods, found = len(patterns), len(offset), np.empty(2 * len(offset))
    turned, shares = np.empty(periods - 1), found[periods:]
    for at in range(periods - 1):
        found[at], turned[at] = latent[at], latent[at] * unit[at]
    logs = _shape(turned, from_latent, to_periods, int(constants[0]))
    _add(logs, 1.0, offset, periods)
    stiffness, linear = _stiffness(matrices, scale[0])
    inverse, vectors = np.empty((count, count)), np.zeros((4, count))
    wanted, move, step, missed = vectors[0], vectors[1], vectors[2], vectors[3]
    for row in range(count):
        _add(wanted, turned[row] - sizes[row], matrices[0, row], count)

    lowest, gain, volume = np.inf, 1.0, np.nan
    for _ in range(200):
        for at in range(periods):
            shares[at] = logs[at]
        height = 0.0
        for row in range(count):
            _add(shares, move[row], patterns[row], periods)
            height += move[row] * (_dot(stiffness[row], move, count) / 2 - wanted[row])
        height += _to_shares(shares)
        if gain > 1e-8 and not height < lowest:  # too long a step; rounding would hide the gain of a tiny one
            for row in range(count):
                step[row] /= 2
                move[row] += step[row]
            continue
        _moments(patterns, shares, missed, stiffness, inverse)
        log_determinant = _invert(inverse)
        for row in range(count):
            missed[row] += _dot(stiffness[row], move, count) - wanted[row]
        for row in range(count):
            step[row] = _dot(inverse[row], missed, count)
        lowest, gain = height, _dot(step, missed, count)
        if gain < 1e-20:
            volume = _invert(linear) - log_determinant
            break
        _add(move, -1.0, step, count)
    for row in range(count):
        found[row] += move[row] / unit[row]
    found[periods - 1] = volume
    return found


@kernel
def tilt_slopes(
    latent: np.ndarray,
    unit: np.ndarray,
    scale: np.ndarray,
    from_latent: np.ndarray,
    to_periods: np.ndarray,
    constants: np.ndarray,
    offset: np.ndarray,
    patterns: np.ndarray,
    matrices: np.ndarray,
    sizes: np.ndarray,
    found: np.ndarray,
    pulls: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The slopes in `tilt`'s first three arguments, from the `pulls` on what it `found`, by the implicit function."""
    count, periods, shares, on_volume = len(patterns), len(offset), found[len(offset) :], pulls[len(offset) - 1]
    stiffness, linear = _stiffness(matrices, scale[0])
    inverse, vectors = np.empty((count, count)), np.zeros((4, count))
    means, move, on_move, adjoint = vectors[0], vectors[1], vectors[2], vectors[3]
    _moments(patterns, shares, means, stiffness, inverse)
    _invert(inverse)
    _invert(linear)

    centred, slopes = patterns.copy(), np.zeros(periods)
    for row in range(count):
        for at in range(periods):
            centred[row, at] -= means[row]
        for column in range(row + 1):
            weight = inverse[row, column] * (1 if row == column else 2)
            for at in range(periods):
                slopes[at] += weight * centred[row, at] * centred[column, at]
    leverage = _dot(slopes, shares, periods)
    for at in range(periods):
        slopes[at] = on_volume * (leverage - slopes[at])
    for row in range(count):
        move[row], on_move[row] = (found[row] - latent[row]) * unit[row], pulls[row] / unit[row]
        for at in range(periods):
            on_move[row] += slopes[at] * shares[at] * centred[row, at]
    on_scale = 0.0
    for row in range(count):
        adjoint[row] = _dot(inverse[row], on_move, count)
        _add(slopes, -adjoint[row], centred[row], periods)
        for column in range(count):
            on_stiffness = on_volume * (linear[row, column] - inverse[row, column]) - adjoint[row] * move[column]
            on_scale -= 2 * on_stiffness * matrices[2, row, column] / scale[0] ** 3
    for at in range(periods):
        slopes[at] *= shares[at]

    on_turned, on_unit = _shape_slopes(slopes, from_latent, to_periods, int(constants[0])), np.zeros(periods - 1)
    for row in range(count):
        _add(on_turned, adjoint[row], matrices[0, row], count)
        on_unit[row] = -pulls[row] * move[row] / unit[row] ** 2
    for at in range(periods - 1):
        on_unit[at] += on_turned[at] * latent[at]
        on_turned[at] = on_turned[at] * unit[at] + pulls[at]
    return np.zeros(1), on_turned, on_unit, np.full(1, on_scale)
