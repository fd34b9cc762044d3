"""The log-likelihood and its gradient, compiled."""

from __future__ import annotations

import math

import numpy as np

from bayeshiv.numerics.compiled import linked_kernel

from .forward import is_allowed, record_logs, sum_unseen
from .sections import AT_SHAPES, COLUMNS, EDGES, FIXED, PLACES, SCALARS, SLOTS, WEIGHTS
from .transitions import entry_logs, timed_entry_logs


@linked_kernel
def evaluate(
    free: np.ndarray, index: np.ndarray, numbers: np.ndarray, gradient: bool
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood, its gradient in `free` if asked for, and the logs of all its factors.

    Those are, in order: 1, the entries, the scalars, the records and the segments. After the parameters, `free` may
    hold an offset to the log rate for each pattern and transition.
    """
    slots, given = index[index[SLOTS] : index[SLOTS + 1]], numbers[index[WEIGHTS] : index[WEIGHTS + 1]]
    scalars, full = numbers[index[SCALARS] : index[SCALARS + 1]], np.empty(len(slots))
    for slot in range(len(slots)):
        full[slot] = free[slots[slot]] if slots[slot] >= 0 else numbers[index[FIXED] + slot]
    logs, slopes, death = np.zeros(len(given)), np.zeros(len(full)), full[len(full) - 1]
    result, count = np.zeros(len(free)), slots.max() + 1
    first_scalar = 1 + len(index[index[COLUMNS] : index[COLUMNS + 1]])
    first_record, hidden = first_scalar + len(scalars) // 3, index[EDGES + 1] > index[EDGES]
    weights = given.copy() if hidden and gradient else given
    if not is_allowed(full, index):
        logs[:] = -np.inf
        return -np.inf, result, logs

    for s in range(len(scalars) // 3):
        deaths = math.log(death) if scalars[3 * s + 1] else 0.0
        logs[first_scalar + s] = scalars[3 * s] + deaths - death * scalars[3 * s + 2]
    # Where states are hidden, the weights of the factors are known only after a first pass.
    for sweep in range(1 + (hidden and gradient)):
        last = gradient and sweep == hidden
        record_logs(full, index, numbers, weights[first_record:], last, logs[first_record:], slopes)
        if index[index[PLACES] + AT_SHAPES] < len(full) - 2:
            timed_entry_logs(full, free[count:], index, numbers, weights[1:], last, logs[1:], slopes, result[count:])
        else:
            entry_logs(full, free[count:], index, numbers, weights[1:], last, logs[1:], slopes, result[count:])
        if hidden and sweep == 0:
            sum_unseen(index, logs, weights, gradient)
    for s in range(len(scalars) // 3):
        if death > 0:
            slopes[len(full) - 1] += weights[first_scalar + s] * (scalars[3 * s + 1] / death - scalars[3 * s + 2])

    total = 0.0
    for place in range(len(given)):
        if given[place] != 0:
            total += given[place] * logs[place]
    for slot in range(len(slots)):
        if slots[slot] >= 0:
            result[slots[slot]] += slopes[slot]
    return -np.inf if math.isnan(total) else total, result, logs
