"""Compiled loops over subjects' histories: which states are feasible, and simulated paths."""

from __future__ import annotations

import math

import numpy as np

from bayeshiv.numerics.compiled import kernel


@kernel
def narrow(support: np.ndarray, first: np.ndarray, entry: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """Keep in `support` the states that lie on a whole possible path. Returns the rows that no path reaches."""
    rows, count = support.shape
    broken, reached = np.zeros(rows, np.bool_), np.zeros(count, np.bool_)
    for row in range(1, rows):
        if not first[row]:
            broken[row] = True
            for b in range(count):
                reached[b] = False
                for a in range(count if support[row, b] else 0):
                    reached[b] |= support[row - 1, a] and leads[a, b + count * entry[row]]
                broken[row] &= not reached[b]
            for b in range(0 if broken[row] else count):
                support[row, b] = reached[b]
    for row in range(rows - 1, 0, -1):
        for a in range(0 if first[row] or broken[row] else count):
            onward = False
            for b in range(count if support[row - 1, a] else 0):
                onward |= support[row, b] and leads[a, b + count * entry[row]]
            support[row - 1, a] = onward
    return broken


@kernel
def walk(
    rng: np.random.Generator,
    times: np.ndarray,
    starts: np.ndarray,
    rates: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    exact: np.ndarray,
    clock: tuple[float, float, float],
    death: float,
    most_jumps: int,
    rows: np.ndarray,
) -> int:
    """Simulate jump by jump, and write (point, time, state, is an exact entry) to `rows` while it has room.

    `starts` is the state at a subject's first point and −1 at the others; `rates` hold from each point on.
    `clock` is the Weibull shape, the time scale and the least time between rows. `death` is a constant hazard
    of moving to the last state. Returns the number of rows, or −1 after `most_jumps`.
    """
    shape, span, resolution = clock
    written, jumps, state, dies, latest = 0, 0, 0, np.inf, 0.0
    for point in range(len(times)):
        moving = starts[point] < 0
        if moving:
            begin = times[point - 1]
            origin = 0.0 if shape == 1 else (begin / span) ** shape
            until = min(times[point], dies)
            length = (until - begin) / span if shape == 1 else (until / span) ** shape - origin
        else:
            state, latest = starts[point], -np.inf
            dies = times[point] + rng.standard_exponential() / death
            begin = origin = length = 0.0
        used = 0.0
        while True:
            time, total, entered = times[point], 0.0, False
            for r in range(len(source) if moving else 0):
                total += rates[point - 1, r] * (source[r] == state)
            if total > 0:
                used += rng.standard_exponential() / total
                if used < length:
                    entered, left, before = True, rng.random() * total, state
                    for r in range(len(source)):
                        if source[r] == before and left >= 0 and rates[point - 1, r] > 0:
                            left, state = left - rates[point - 1, r], target[r]
                    if exact[state]:
                        time = begin + used * span if shape == 1 else span * (origin + used) ** (1 / shape)
                elif dies <= time:
                    entered, state, time = True, len(exact) - 1, dies
            if entered:
                jumps += 1
                if jumps > most_jumps:
                    return -1
                if not exact[state]:
                    continue
                time = max(time, latest + max(resolution, 4e-16 * math.fabs(latest)))
            if entered or (time >= latest + resolution and time > latest):
                if written < len(rows):
                    rows[written, 0], rows[written, 1], rows[written, 2], rows[written, 3] = point, time, state, entered
                written, latest = written + 1, time
            if not entered:
                break
    return written
