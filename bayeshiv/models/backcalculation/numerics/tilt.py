"""The map of `tilting`, and its gradient."""

from __future__ import annotations

import numpy as np

from bayeshiv.numerics.compiled import linked_kernel

from .pieces import add, dot, shape, shape_slopes, to_shares


@linked_kernel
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


@linked_kernel
def _moments(patterns: np.ndarray, shares: np.ndarray, means: np.ndarray, added: np.ndarray, out: np.ndarray) -> None:
    """Fill in the patterns' `means`, and `out` with their covariance plus `added`."""
    periods, weighted = len(shares), np.empty(len(shares))
    for row in range(len(patterns)):
        means[row] = dot(patterns[row], shares, periods)
        for at in range(periods):
            weighted[at] = shares[at] * (patterns[row, at] - means[row])
        for column in range(row + 1):
            out[row, column] = out[column, row] = dot(weighted, patterns[column], periods) + added[row, column]


@linked_kernel
def _stiffness(matrices: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """E, and Ĉ + E."""
    count = matrices.shape[1]
    own, both = np.empty((count, count)), np.empty((count, count))
    for row in range(count):
        for column in range(count):
            own[row, column] = matrices[1, row, column] + matrices[2, row, column] / scale**2
            both[row, column] = own[row, column] + matrices[0, row, column]
    return own, both


@linked_kernel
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
    logs = shape(turned, from_latent, to_periods, int(constants[0]))
    add(logs, 1.0, offset, periods)
    stiffness, linear = _stiffness(matrices, scale[0])
    inverse, vectors = np.empty((count, count)), np.zeros((4, count))
    wanted, move, step, missed = vectors[0], vectors[1], vectors[2], vectors[3]
    for row in range(count):
        add(wanted, turned[row] - sizes[row], matrices[0, row], count)

    lowest, gain, volume = np.inf, 1.0, np.nan
    for _ in range(200):
        for at in range(periods):
            shares[at] = logs[at]
        height = 0.0
        for row in range(count):
            add(shares, move[row], patterns[row], periods)
            height += move[row] * (dot(stiffness[row], move, count) / 2 - wanted[row])
        height += to_shares(shares)
        if gain > 1e-8 and not height < lowest:  # too long a step; rounding would hide the gain of a tiny one
            for row in range(count):
                step[row] /= 2
                move[row] += step[row]
            continue
        _moments(patterns, shares, missed, stiffness, inverse)
        log_determinant = _invert(inverse)
        for row in range(count):
            missed[row] += dot(stiffness[row], move, count) - wanted[row]
        for row in range(count):
            step[row] = dot(inverse[row], missed, count)
        lowest, gain = height, dot(step, missed, count)
        if gain < 1e-20:
            volume = _invert(linear) - log_determinant
            break
        add(move, -1.0, step, count)
    for row in range(count):
        found[row] += move[row] / unit[row]
    found[periods - 1] = volume
    return found


@linked_kernel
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
    leverage = dot(slopes, shares, periods)
    for at in range(periods):
        slopes[at] = on_volume * (leverage - slopes[at])
    for row in range(count):
        move[row], on_move[row] = (found[row] - latent[row]) * unit[row], pulls[row] / unit[row]
        for at in range(periods):
            on_move[row] += slopes[at] * shares[at] * centred[row, at]
    on_scale = 0.0
    for row in range(count):
        adjoint[row] = dot(inverse[row], on_move, count)
        add(slopes, -adjoint[row], centred[row], periods)
        for column in range(count):
            on_stiffness = on_volume * (linear[row, column] - inverse[row, column]) - adjoint[row] * move[column]
            on_scale -= 2 * on_stiffness * matrices[2, row, column] / scale[0] ** 3
    for at in range(periods):
        slopes[at] *= shares[at]

    on_turned, on_unit = shape_slopes(slopes, from_latent, to_periods, int(constants[0])), np.zeros(periods - 1)
    for row in range(count):
        add(on_turned, adjoint[row], matrices[0, row], count)
        on_unit[row] = -pulls[row] * move[row] / unit[row] ** 2
    for at in range(periods - 1):
        on_unit[at] += on_turned[at] * latent[at]
        on_turned[at] = on_turned[at] * unit[at] + pulls[at]
    return np.zeros(1), on_turned, on_unit, np.full(1, on_scale)
