"""Compiled kernels for what is read from a fit, each over a batch of draws.

A ladder holds P(h), P(2h), P(4h), …, so any time is a few vector products away, however stiff the rates.
"""

from __future__ import annotations

import math

import numpy as np

from bayeshiv.numerics.compiled import kernel

#: Doubling a step this often spans every ratio of rates that a float can hold.
_RUNGS = 1050


@kernel
def _times(vector: np.ndarray, matrix: np.ndarray, out: np.ndarray) -> None:
    out[:] = 0.0
    for a in range(len(vector)):
        if vector[a] != 0:
            for b in range(len(vector)):
                out[b] += vector[a] * matrix[a, b]


@kernel
def _share(vector: np.ndarray, out: np.ndarray) -> None:
    """Scale to a sum of 1. This also keeps rounding from doubling with each rung."""
    total = 0.0
    for a in range(len(vector)):
        total += vector[a]
    for a in range(len(vector)):
        out[a] = vector[a] / total


@kernel
def _first_rung(
    rates: np.ndarray, source: np.ndarray, target: np.ndarray, step: float, jump: np.ndarray, rung: np.ndarray
) -> float:
    """Fill in the uniformised chain `jump` and P(step / λ), for a step up to 1. Returns its rate λ."""
    count = len(jump)
    exits, term, moved, fastest = np.zeros(count), np.empty(count), np.empty(count), 1e-300
    for r in range(len(rates)):
        exits[source[r]] += rates[r]
        fastest = max(fastest, exits[source[r]])
    jump[:] = 0.0
    for r in range(len(rates)):
        jump[source[r], target[r]] = rates[r] / fastest
    for a in range(count):
        jump[a, a] = 1 - exits[a] / fastest
    for a in range(count):
        term[:] = 0.0
        for k in range(count + (18 if step > 1e-4 else 4), 0, -1):
            _times(term, jump, moved)
            for b in range(count):
                term[b] = moved[b] * step / k + (a == b)
        _share(term, rung[a])
    return fastest


@kernel
def _square(rung: np.ndarray, out: np.ndarray) -> None:
    for a in range(len(rung)):
        _times(rung[a], rung, out[a])
        _share(out[a], out[a])


@kernel
def advance(
    rates: np.ndarray, source: np.ndarray, target: np.ndarray, start: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """start[d] exp(Q_d times[d, t]), shape (draws, times, states)."""
    count = start.shape[1]
    result, ladder = np.empty((len(times), times.shape[1], count)), np.empty((_RUNGS, count, count))
    jump, powers, moved = np.empty((count, count)), np.empty((count + 18, count)), np.empty(count)
    for d in range(len(times)):
        fastest, built = _first_rung(rates[d], source, target, 1.0, jump, ladder[0]), 1
        _share(start[d], powers[0])
        for k in range(1, len(powers)):
            _times(powers[k - 1], jump, powers[k])
            for a in range(count):
                powers[k, a] /= k
        for t in range(times.shape[1]):
            x, here, rung = min(fastest * times[d, t], 1e300), result[d, t], 0
            whole = np.floor(x)
            for a in range(count):
                total = 0.0
                for k in range(len(powers) - 1, -1, -1):
                    total = total * (x - whole) + powers[k, a]
                here[a] = total
            while whole > 0:
                if rung == built:
                    _square(ladder[rung - 1], ladder[rung])
                    built += 1
                half = np.floor(whole / 2)
                if whole > 2 * half:
                    _times(here, ladder[rung], moved)
                    for a in range(count):
                        here[a] = moved[a]
                whole, rung = half, rung + 1
            _share(here, here)
    return result


@kernel
def _mass(vector: np.ndarray, states: np.ndarray) -> float:
    total = 0.0
    for a in range(len(vector)):
        total += vector[a] * states[a]
    return total


@kernel
def half_time(
    rates: np.ndarray, source: np.ndarray, target: np.ndarray, start: np.ndarray, end: np.ndarray, hopeful: np.ndarray
) -> np.ndarray:
    """When the absorbing states `end` first hold half the mass, or inf. `hopeful` states can still reach them."""
    count, step = start.shape[1], 2.0**-22
    result, ladder = np.empty(len(rates)), np.empty((_RUNGS, count, count))
    jump, here, moved = np.empty((count, count)), np.empty(count), np.empty(count)
    for d in range(len(rates)):
        fastest, top, time = _first_rung(rates[d], source, target, step, jump, ladder[0]), 0, 0.0
        _share(start[d], here)
        _times(here, ladder[0], moved)
        while _mass(moved, end) <= 0.5 < _mass(moved, hopeful) and top + 1 < _RUNGS - 10:
            top += 1
            _square(ladder[top - 1], ladder[top])
            _times(here, ladder[top], moved)
        if _mass(moved, end) <= 0.5:
            result[d] = np.inf
            continue
        for rung in range(top - 1, -1, -1):
            _times(here, ladder[rung], moved)
            if _mass(moved, end) <= 0.5:
                _share(moved, here)
                time += math.ldexp(step, rung)
        _times(here, ladder[0], moved)
        before, after = _mass(here, end), _mass(moved, end)
        result[d] = (time + step * min(1.0, max(0.5 - before, 0.0) / max(after - before, 1e-300))) / fastest
    return result


@kernel
def expected_times(rates: np.ndarray, source: np.ndarray, target: np.ndarray, passing: np.ndarray) -> np.ndarray:
    """The expected time in each of the `passing` states from each of them, (−Q)⁻¹, and 0 elsewhere.

    Each pivot is a sum of what flows out, so no digits are lost to subtraction (Grassmann, Taksar and Heyman).
    """
    count = len(passing)
    result, flow, pivots = np.zeros((len(rates), count, count)), np.empty((count, count + 1)), np.empty(count)
    for d in range(len(rates)):
        times = result[d]
        flow[:] = 0.0
        for r in range(len(source)):
            if passing[source[r]]:
                flow[source[r], target[r] if passing[target[r]] else count] += rates[d, r]
        for k in range(count):
            times[k, k] += passing[k]
            pivots[k] = 1e-300
            for b in range(k + 1, count + 1):
                pivots[k] += flow[k, b]
            for a in range(k + 1, count):
                for b in range(k + 1, count + 1):
                    flow[a, b] += flow[a, k] * (flow[k, b] / pivots[k])
                for b in range(k + 1):
                    times[a, b] = min(times[a, b] + flow[a, k] / pivots[k] * times[k, b], 1e300)
        for k in range(count - 1, -1, -1):
            for b in range(count):
                total = times[k, b]
                for a in range(k + 1, count):
                    total += flow[k, a] * times[a, b]
                times[k, b] = min(total / pivots[k], 1e300)
    return result
