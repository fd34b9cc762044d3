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


# Hazards with a Weibull shape each share no clock, so the chances are marched forward in log time.

_INSTANT = 1e7


@kernel
def _flow(vector: np.ndarray, amounts: np.ndarray, source: np.ndarray, target: np.ndarray, work: np.ndarray) -> None:
    """Multiply by exp(Q), where Q holds these cumulative hazards."""
    count, exits, term, moved, x = len(vector), work[0], work[1], work[2], 1e-300
    exits[:] = 0.0
    for r in range(len(amounts)):
        exits[source[r]] += amounts[r]
        x = max(x, exits[source[r]])
    # A state that is left at once can be slowed, which keeps where it leads and saves hundreds of squarings.
    for r in range(len(amounts) if x > _INSTANT else 0):
        amounts[r] *= _INSTANT / max(exits[source[r]], _INSTANT)
    x = min(x, _INSTANT)
    if x > 30:
        squarings, rungs = math.frexp(x)[1], np.empty((2, count, count))
        _first_rung(amounts, source, target, math.ldexp(x, -squarings), rungs[1], rungs[0])
        for done in range(squarings):
            _square(rungs[done % 2], rungs[1 - done % 2])
        _times(vector, rungs[squarings % 2], moved)
        _share(moved, vector)
        return
    for a in range(count):
        term[a] = vector[a]
    for k in range(1, int(x + 8.3 * math.sqrt(x) + 8.5)):
        for a in range(count):
            moved[a] = term[a] * (x - exits[a])
        for r in range(len(amounts)):
            moved[target[r]] += term[source[r]] * amounts[r]
        for a in range(count):
            term[a] = moved[a] / k
            vector[a] += term[a]
    _share(vector, vector)


@kernel
def _step(vector: np.ndarray, chain: tuple, low: float, high: float, work: np.ndarray) -> None:
    """From one log time to another by a fourth-order Magnus rule with no commutator (Blanes and Moan, 2006).

    Each hazard's exact integral is split between two exponentials, so no chance is ever negative.
    """
    log_rates, source, target, shapes = chain
    amounts = work[3, : len(shapes)]
    for side in range(-1, 2 if high > low else -1, 2):
        for r in range(len(shapes)):
            growth = shapes[r] * (high - low)
            whole = -math.exp(min(log_rates[r] + shapes[r] * high, 200.0)) * math.expm1(-growth)
            amounts[r] = whole * (1 + side * math.tanh(growth / 3)) / 2
        _flow(vector, amounts, source, target, work[:, : len(vector)])


@kernel
def _speed(chain: tuple, time: float) -> float:
    """The greatest hazard per unit of log time."""
    log_rates, _, _, shapes = chain
    most = 1e-300
    for r in range(len(shapes)):
        most = max(most, shapes[r] * math.exp(min(log_rates[r] + shapes[r] * time, 200.0)))
    return most


@kernel
def _next_time(chain: tuple, begin: float, time: float, steps: int) -> float:
    """It moves smoothly with the parameters, so that results can be differenced.

    A hazard limits the step only from when it starts to tell until it is so high as to act at once.
    """
    log_rates, _, _, shapes = chain
    quiet, step = 230.0, np.inf
    for r in range(len(shapes)):
        log_total = log_rates[r] + shapes[r] * time
        quiet = min(quiet, (-11.5 - log_rates[r]) / shapes[r])
        step = min(step, (0.15 + max(-11.5 - log_total, 0.0) + 0.3 * max(log_total - 10, 0.0)) / shapes[r])
    first = 0.15 / _speed(chain, max(begin, quiet)) * 1.2 ** min(steps, 2000)
    return time + min(first, step) if time >= quiet else quiet


@kernel
def march(
    rates: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    shapes: np.ndarray,
    start: np.ndarray,
    begin: float,
    ends: np.ndarray,
    order: np.ndarray,
    closing: np.ndarray,
) -> np.ndarray:
    """The chances at `ends` from `start` at `begin`, under cumulative hazards rates × t^shapes. `order` sorts them.

    `closing` is how long before its end each of the last steps starts, in units of the shortest, from inf to 0.
    """
    count, origin = start.shape[1], math.log(begin)
    result, here, work = np.empty((*ends.shape, count)), np.empty(count), np.empty((4, max(count, len(source))))
    for d in range(len(ends)):
        chain, time, steps = (np.log(rates[d]), source, target, shapes[d]), origin, 0
        later = _next_time(chain, origin, time, steps)
        _share(start[d], here)
        for t in order[d]:
            end = min(math.log(ends[d, t]), 240.0)
            while later < end:
                _step(here, chain, time, later, work)
                time = later
                steps += 1
                later = _next_time(chain, origin, time, steps)
            _share(here, result[d, t])
            # A brief state follows the hazards of the moment, so the last steps shrink to its own pace.
            shortest = max(0.3 / _speed(chain, end), min(end - time, 1e3) / (3 * closing[1] + 1))
            for part in range(len(closing) - 1):
                low = max(time, end - shortest * closing[part])
                _step(result[d, t], chain, low, end - shortest * closing[part + 1], work)
    return result


@kernel
def crossing(
    rates: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    shapes: np.ndarray,
    start: np.ndarray,
    begin: float,
    states: np.ndarray,
    stuck: np.ndarray,
    level: float,
) -> np.ndarray:
    """When the mass in `states` has fallen to `level`, or inf. That in the `stuck` ones never leaves them."""
    count, origin = start.shape[1], math.log(begin)
    result, work = np.full(len(rates), np.inf), np.empty((4, max(count, len(source))))
    here, moved = np.empty(count), np.empty(count)
    for d in range(len(rates)):
        chain, time, steps = (np.log(rates[d]), source, target, shapes[d]), origin, 0
        _share(start[d], here)
        result[d] = begin if _mass(here, states) <= level else np.inf
        while result[d] == np.inf and _mass(here, stuck) < level and time < 230:
            low, high = time, _next_time(chain, origin, time, steps)
            _share(here, moved)
            _step(moved, chain, time, high, work)
            if _mass(moved, states) > level:
                _share(moved, here)
                time, steps = high, steps + 1
                continue
            for _ in range(44):
                middle = (max(low, high - 50) + high) / 2
                _share(here, moved)
                _step(moved, chain, time, middle, work)
                low, high = (middle, high) if _mass(moved, states) > level else (low, middle)
            result[d] = math.exp(high)
    return result
