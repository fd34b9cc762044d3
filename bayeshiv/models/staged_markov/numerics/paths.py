"""Compiled loops over subjects' histories: which states are feasible or likely, and simulated paths."""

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
def list_edges(
    support: np.ndarray,
    first: np.ndarray,
    entry: np.ndarray,
    closes: np.ndarray,
    leads: np.ndarray,
    absorbing: np.ndarray,
    table: np.ndarray,
) -> int:
    """Write the point, source, target, origin, column and state of `Edges` to the rows of `table`, and count them."""
    rows, count = support.shape
    found = node = earlier = 0
    for row in range(rows):
        own = node
        for b in range(count):
            if not support[row, b]:
                continue
            source, column = earlier, b + count * entry[row]
            for a in range(count):
                if a == b if first[row] else support[row - 1, a] and leads[a, column]:
                    table[0, found], table[1, found] = row, -1 if first[row] or closes[row - 1] else source
                    table[2, found], table[3, found] = own if closes[row] else node, a
                    table[4, found], table[5, found] = -1 if first[row] or absorbing[a] else column, b
                    found += 1
                source += support[row - 1, a]
            node += 1
        earlier = own
    return found


@kernel
def _first_move(
    rng: np.random.Generator, rates: np.ndarray, shapes: np.ndarray, source: np.ndarray, state: int, now: float
) -> tuple[int, float]:
    """Of the moves out of `state`, with cumulative hazards rates × t^shapes: the first after `now`, and its time."""
    move, soonest = -1, np.inf
    for r in range(len(source)):
        if source[r] == state:
            time = (now ** shapes[r] + rng.standard_exponential() / rates[r]) ** (1 / shapes[r])
            if time < soonest:
                move, soonest = r, time
    return move, soonest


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
    shapes: np.ndarray,
    death: float,
    most_jumps: int,
    rows: np.ndarray,
) -> int:
    """Simulate jump by jump, and write (point, time, state, is an exact entry) to `rows` while it has room.

    `starts` is the state at a subject's first point and −1 at the others; `rates` hold from each point on.
    `clock` is the Weibull shape, the time scale and the least time between rows. `shapes` is empty, or has a shape
    for each transition. `death` is a constant hazard of moving to the last state.
    Returns the number of rows, or −1 after `most_jumps`.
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
        used, now = 0.0, begin / span
        while True:
            time, total, entered = times[point], 0.0, False
            for r in range(len(source) if moving else 0):
                total += rates[point - 1, r] * (source[r] == state)
            if total > 0 and len(shapes):
                move, now = _first_move(rng, rates[point - 1], shapes, source, state, now)
                if now * span < time:
                    entered, state, time = True, target[move], now * span
            elif total > 0:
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


@kernel
def _log_sum(a: float, b: float) -> float:
    return max(a, b) if min(a, b) == -np.inf else max(a, b) + math.log1p(math.exp(-abs(a - b)))


@kernel
def smooth(
    begins: np.ndarray, origin: np.ndarray, state: np.ndarray, logs: np.ndarray, first: np.ndarray, count: int
) -> np.ndarray:
    """The chance of each state at each point given all the subject's points, by the forward–backward algorithm.

    The edges into point p are begins[p] to begins[p + 1]. Each leads from `origin` to `state`, with the weight `logs`.
    """
    forward, backward = np.full((len(first), count), -np.inf), np.full((len(first), count), -np.inf)
    for point in range(len(first)):
        for e in range(begins[point], begins[point + 1]):
            before = 0.0 if first[point] else forward[point - 1, origin[e]]
            forward[point, state[e]] = _log_sum(forward[point, state[e]], before + logs[e])
    for point in range(len(first) - 1, -1, -1):
        last, top, total = point + 1 == len(first) or first[point + 1], -np.inf, 0.0
        for a in range(count):
            backward[point, a] = 0.0 if last else backward[point, a]
            top = max(top, forward[point, a] + backward[point, a])
        for e in range(begins[point], begins[point] if first[point] else begins[point + 1]):
            backward[point - 1, origin[e]] = _log_sum(
                backward[point - 1, origin[e]], logs[e] + backward[point, state[e]]
            )
        for a in range(count):
            forward[point, a] = math.exp(forward[point, a] + backward[point, a] - top)
            total += forward[point, a]
        for a in range(count):
            forward[point, a] /= total
    return forward


@kernel
def likeliest(
    begins: np.ndarray,
    origin: np.ndarray,
    state: np.ndarray,
    logs: np.ndarray,
    first: np.ndarray,
    count: int,
    is_visit: np.ndarray,
) -> np.ndarray:
    """The likeliest states at the visits, by Viterbi's algorithm. Those at the points between are summed out."""
    back, path = np.zeros((len(first), count), np.int64), np.zeros(len(first), np.int64)
    # The best path to each state (row) at the last visit, continued to each state (column) at this point.
    through, moved = np.empty((count, count)), np.empty((count, count))
    for point in range(len(first)):
        moved[:] = -np.inf
        for e in range(begins[point], begins[point + 1]):
            for a in range(count):
                before = 0.0 if first[point] else through[a, origin[e]]
                moved[a, state[e]] = _log_sum(moved[a, state[e]], before + logs[e])
        for b in range(count):
            for a in range(count):
                back[point, b] = a if moved[a, b] > moved[back[point, b], b] else back[point, b]
            for a in range(count):
                at_visit = moved[back[point, b], b] if a == b else -np.inf
                through[a, b] = at_visit if is_visit[point] else moved[a, b]
            path[point] = b if through[b, b] > through[path[point], path[point]] else path[point]
    wanted = -1
    for point in range(len(first) - 1, -1, -1):
        if is_visit[point]:
            path[point] = path[point] if wanted < 0 else wanted
            wanted = -1 if first[point] else back[point, path[point]]
    return path
