"""What the sampler's kernels share."""

from __future__ import annotations

import numpy as np

from bayeshiv.numerics.compiled import kernel


@kernel(reorder=True)
def dot(row: np.ndarray, values: np.ndarray, count: int) -> float:
    """Of the first `count` elements."""
    total = 0.0
    for at in range(count):
        total += row[at] * values[at]
    return total


@kernel
def add(total: np.ndarray, weight: float, row: np.ndarray, count: int) -> None:
    for at in range(count):
        total[at] += weight * row[at]


@kernel
def shape(turned: np.ndarray, from_latent: np.ndarray, to_periods: np.ndarray, order: int) -> np.ndarray:
    """`Walk.shape`."""
    periods = len(turned) + 1
    logs = np.zeros(periods)
    for at in range(order, periods):
        logs[at] = turned[at - 1]
    for _ in range(order):
        for at in range(1, periods):
            logs[at] += logs[at - 1]
    for pattern in range(len(to_periods)):
        add(logs, dot(from_latent[pattern], turned, periods - 1), to_periods[pattern], periods)
    return logs


@kernel
def shape_slopes(slopes: np.ndarray, from_latent: np.ndarray, to_periods: np.ndarray, order: int) -> np.ndarray:
    """The slopes in the turned steps, from those in the logs, which it overwrites."""
    periods = len(slopes)
    gradient = np.zeros(periods - 1)
    for pattern in range(len(to_periods)):
        add(gradient, dot(to_periods[pattern], slopes, periods), from_latent[pattern], periods - 1)
    for _ in range(order):
        for at in range(periods - 2, -1, -1):
            slopes[at] += slopes[at + 1]
    for at in range(order, periods):
        gradient[at - 1] += slopes[at]
    return gradient


@kernel
def to_shares(logs: np.ndarray) -> float:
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
