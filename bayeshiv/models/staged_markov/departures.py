"""Each subject's scores for the ways in which a staged model may be wrong, compiled."""

from __future__ import annotations

import math

import numpy as np

from bayeshiv.numerics.compiled import kernel


@kernel
def edge_chances(
    begins: np.ndarray, origin: np.ndarray, state: np.ndarray, logs: np.ndarray, first: np.ndarray, count: int
) -> np.ndarray:
    """The chance of each edge of a `Trellis`, given all of its subject's rows."""
    chances, states = np.zeros(len(logs)), np.zeros((len(first), count))
    for point in range(len(first)):
        top, total = -1e300, 1e-300
        for e in range(begins[point], begins[point + 1]):
            top = max(top, logs[e])
        for e in range(begins[point], begins[point + 1]):
            chances[e] = math.exp(logs[e] - top) * (1.0 if first[point] else states[point - 1, origin[e]])
            total += chances[e]
        for e in range(begins[point], begins[point + 1]):
            chances[e] /= total
            states[point, state[e]] += chances[e]
    smoothed = np.zeros((len(first), count))
    for point in range(len(first) - 1, -1, -1):
        for e in range(begins[point], begins[point + 1]):
            if point + 1 < len(first) and not first[point + 1]:
                chances[e] *= smoothed[point, state[e]] / (states[point, state[e]] + 1e-300)
            if not first[point]:
                smoothed[point - 1, origin[e]] += chances[e]
    return chances


@kernel
def interval_slopes(
    logs: np.ndarray, step: float, begins: np.ndarray, factors: np.ndarray, chances: np.ndarray
) -> np.ndarray:
    """Of the interval that ends at each row: by Fisher's identity, the mean of those of its edges.

    `logs` are the kernel's: at the fit, and then after each `step`. An impossible factor has no slope.
    """
    slopes = np.zeros((len(begins) - 1, len(logs) - 1))
    for point in range(len(slopes)):
        for e in range(begins[point], begins[point + 1]):
            for part in range(3):
                place, share = factors[e, part], chances[e] / step
                for k in range(len(logs) - 1 if place else 0):
                    rise = logs[k + 1, place] - logs[0, place]
                    if abs(rise) < 1e3:
                        slopes[point, k] += share * rise
    return slopes


@kernel
def spells(
    code: np.ndarray, first: np.ndarray, entry: np.ndarray, untimed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For the interval that ends at each row: the state last recorded before it, and the row where that began.

    Then whether it ends in a change of state, and in one whose time is known. Entries into `untimed` are neither.
    """
    state, entered = np.zeros(len(code), np.int64), np.zeros(len(code), np.int64)
    changed, timed, since = np.zeros(len(code), np.bool_), np.zeros(len(code), np.bool_), 0
    for point in range(len(code)):
        if first[point]:
            since = point
        state[point], entered[point] = code[since], since
        if code[point] >= 0 and code[point] != code[since]:
            changed[point], since = code[point] != untimed, point
        timed[point] = entry[point] and not first[point] and code[since] != untimed
    return state, entered, changed, timed


@kernel
def at_changes(
    state: np.ndarray, entered: np.ndarray, moves: np.ndarray, weight: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The changes from each state and their crude rates; and the units for `subject_scores`, from their mean times."""
    count = state.max() + 1
    left, crude, units, total, times = np.zeros(count), np.zeros(count), np.zeros(count + 2), 1e-300, 1e-300
    for point in range(len(time)):
        if entered[point] < point:
            now, move = state[point], moves[point]
            left[now] += move
            crude[now] += weight[point] * (time[point] - time[point - 1])
            units[now] += move * (time[point] - time[entered[point]])
            total, times = total + move, times + move * time[point]
    for now in range(count):
        crude[now] = left[now] / (crude[now] + 1e-300)
        units[now] = 0.1 * units[now] / (left[now] + 1e-300) + 1e-9 * times / total
    units[count], units[count + 1] = 0.1 * times / total, 3 * times / total
    return left, crude, units


@kernel
def _trend(before: float, width: float, pace: float, timed: bool, stepwise: bool) -> tuple[float, float]:
    """An interval's score for a power of a time that grows by the share `width` in it; and that time's log after it."""
    rise = math.log(1 + width)
    if stepwise or width < 1e-7:
        return before * pace, before + rise
    return (before + rise) * pace + (rise / width - 1) * (pace - timed), before + rise


@kernel
def subject_scores(
    slopes: np.ndarray,
    subject: np.ndarray,
    state: np.ndarray,
    entered: np.ndarray,
    changed: np.ndarray,
    timed: np.ndarray,
    time: np.ndarray,
    units: np.ndarray,
    crude: np.ndarray,
    stepwise: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Sums over each subject's intervals, whose last slope is the `pace`: that in a factor on all hazards.

    A trend multiplies the hazards by a power of 1 + time / unit. The `units` are those of the stay in each state, and
    then of an early and a late trend since time 0. It is taken at each interval's start if `stepwise`.

    Returns
    -------
    own
        The slopes, and then those slopes with a trend between the early and the late.
    trends
        In the stay by state; the early one, in all states and by state; and the late one.
    frail
        For hazards that follow the subject's earlier `speed`: its changes against those at the `crude` rates.
    speed
        At each row.
    """
    size, states, count = slopes.shape[1], len(crude), subject[-1] + 1
    own, trends = np.zeros((2 * size, count)), np.zeros((2 * states + 2, count))
    frail, speed = np.zeros(count), np.zeros(len(time))
    seen = expected = stay = early = late = 0.0
    for point in range(len(time)):
        who, now, pace = np.uint64(subject[point]), np.uint64(state[point]), slopes[point, size - 1]
        between = early + 6 * late
        for k in range(size):
            own[k, who] += slopes[point, k]
            own[size + k, who] += slopes[point, k] * between * (entered[point] < point)
        # The logs start below 0, so that a trend is not mostly the pace itself.
        if entered[point] == point:
            seen = expected = 0.0
            early, late = math.log(1 + time[point] / units[-2]) - 2, math.log(1 + time[point] / units[-1]) - 0.25
            continue
        if entered[point] == point - 1:
            stay = -2.0
        start, length, exact = time[point - 1], time[point] - time[point - 1], timed[point]
        score, stay = _trend(stay, length / (start - time[entered[point]] + units[now]), pace, exact, stepwise)
        trends[now, who] += score
        score, early = _trend(early, length / (start + units[-2]), pace, exact, stepwise)
        trends[states, who] += score
        trends[states + 1 + state[point], who] += score
        score, late = _trend(late, length / (start + units[-1]), pace, exact, stepwise)
        trends[-1, who] += score
        speed[point] = (seen - expected) / (2 + expected)
        frail[who] += speed[point] * pace
        seen, expected = seen + changed[point], expected + crude[now] * length
    return own.T, trends.T, frail, speed
