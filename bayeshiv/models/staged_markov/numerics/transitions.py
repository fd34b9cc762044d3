"""The chances of transitions, and their gradient.

An *entry* is one transition probability over one interval, or one density of entering a state at its end.
Entries come from uniformisation: exp(Qt) = e^(−x) Σ x^k R^k / k!, with R = I + Q/λ and x = λt. No term is
negative, so tiny probabilities keep their digits, and equal or complex eigenvalues need no special case.
Entries with the same rates and first state share the vectors e_i R^k, and one reverse sweep over them.
"""

from __future__ import annotations

import math

import numpy as np

from bayeshiv.limits import LIMITS
from bayeshiv.numerics.compiled import linked_kernel

from .sections import (
    AT_SHAPES,
    COLUMNS,
    EDGES,
    EFFECTS,
    GROUPS,
    LEADS,
    LENGTHS,
    LOG_ENDS,
    PATTERNS,
    PLACES,
    SIZES,
    SOURCE,
    SPAN,
    TABOO,
    TARGET,
)

#: Past this rate × time the series is long, and scaling and squaring takes over.
_LONGEST = 400.0
#: How many entries of one column are summed side by side, in loops that the processor runs on vectors.
_BLOCK = 128
#: Fewer than this are quicker one by one.
_FEW = 4
#: 1 / (k + 1), for the longest series on the most states.
_INVERSES = 1 / np.arange(1, 1.5 * _LONGEST + LIMITS["states"])


@linked_kernel
def _last_term(x: float) -> int:
    """Where the Poisson weights that remain add up to under 1e-15."""
    return int(x + 8.3 * math.sqrt(x) + 8.5)


@linked_kernel
def _add_product(left: np.ndarray, right: np.ndarray, size: int, out: np.ndarray) -> None:
    for a in range(size):
        for c in range(size):
            if left[a, c] != 0:
                for b in range(size):
                    out[a, b] += left[a, c] * right[c, b]


@linked_kernel
def _exponential(work: np.ndarray, size: int, x: float, gradient: bool) -> float:
    """exp(x (R − I)) into work[2] and its derivative along work[1] into work[3], over a scale whose log is returned.

    R is work[0], and its state `size` collects all that leaves the others.
    """
    jump, direction, power, slope, next_power, next_slope = work[0], work[1], work[2], work[3], work[4], work[5]
    squarings = max(0, math.frexp(x)[1] + 4)
    step = math.ldexp(x, -squarings)
    decay = math.exp(-step)
    for k in range(size + 10, 0, -1):
        _add_product(jump, power, size + 1, next_power)
        if gradient:
            _add_product(jump, slope, size, next_slope)
            _add_product(direction, power, size, next_slope)
        for a in range(size + 1):
            for b in range(size + 1):
                power[a, b] = next_power[a, b] * step / k + decay * (a == b)
                slope[a, b] = next_slope[a, b] * step / k
                next_power[a, b] = next_slope[a, b] = 0.0
    log_scale = 0.0
    for _ in range(squarings):
        _add_product(power, power, size, next_power)
        if gradient:
            _add_product(power, slope, size, next_slope)
            _add_product(slope, power, size, next_slope)
        scale, top = math.exp(log_scale), 1e-300
        for a in range(size):
            left, kept = power[a, size], 0.0
            for b in range(size):
                left += scale * power[a, b] * power[b, size]
                kept += next_power[a, b]
            next_power[a, size] = left
            # Rounding in a row's sum would double with each squaring; what has left is known exactly.
            repair = (1 - left) / (kept * scale * scale) if left < 0.5 else 1.0
            for b in range(size):
                next_power[a, b] *= repair
                top = max(top, next_power[a, b])
        for a in range(size):
            power[a, size] = next_power[a, size]
            for b in range(size):
                power[a, b], slope[a, b] = next_power[a, b] / top, next_slope[a, b] / top
                next_power[a, b] = next_slope[a, b] = 0.0
        log_scale = 2 * log_scale + math.log(top)
    return log_scale


@linked_kernel
def _stiff_entry(
    index: np.ndarray,
    rates: np.ndarray,
    exits: np.ndarray,
    first: int,
    column: int,
    time: float,
    weight: float,
    pull: np.ndarray,
    work: np.ndarray,
) -> tuple[float, float]:
    """An entry's log and its derivative in log time, for any rate × time. Adds `weight` × its gradient to `pull`.

    Only the states on a path to the entry's end take part. The entry is then comparable to the largest cell
    of their matrix, so one common scale keeps it from underflowing.
    """
    count = len(exits)
    source, target = index[index[SOURCE] :], index[index[TARGET] :]
    taboo, leads = index[index[TABOO] :], index[index[LEADS] :]
    place, size, fastest = np.empty(count, np.int64), 0, 1e-300
    for a in range(count):
        place[a] = -1
        if leads[2 * count * first + a] and leads[2 * count * a + column]:
            place[a], size, fastest = size, size + 1, max(fastest, exits[a])
    if not fastest * time < 1e300:
        return -np.inf, 0.0
    work[:] = 0.0
    jump, direction, start = work[0], work[1], place[first]
    jump[size, size] = 1.0
    for a in range(count):
        if place[a] >= 0:
            jump[place[a], place[a]] = 1 - exits[a] / fastest
            direction[place[a], start] = a == column
    for r in range(len(rates)):
        a, b = place[source[r]], place[target[r]]
        if a >= 0:
            jump[a, size if b < 0 or taboo[target[r]] else b] += rates[r] / fastest
            if target[r] + count == column:
                direction[a, start] = rates[r]
    log_scale = _exponential(work, size, fastest * time, weight != 0)
    value, by_time = 0.0, 0.0
    for a in range(size):
        value += work[2, start, a] * direction[a, start]
    if not value > 0:
        return -np.inf, 0.0
    for r in range(len(rates)):
        a, b = place[source[r]], place[target[r]]
        if a >= 0 and weight != 0:
            arriving = 0.0 if b < 0 or taboo[target[r]] else work[3, b, a]
            share = rates[r] / fastest * (arriving - work[3, a, a]) / value
            by_time += share
            if target[r] + count == column:
                share += work[2, start, a] * rates[r] / value
            pull[r] += weight * share
    return log_scale + math.log(value), by_time


@linked_kernel(fuse=True)
def _series(
    powers: np.ndarray, column: int, stop: int, by_power: bool, xs: np.ndarray, size: int, sums: np.ndarray
) -> None:
    """Σ powers[k, column] x^k / k! over k < stop for the first `size` of `xs`; with `by_power`, each term times k."""
    for j in range(size):
        total = 0.0
        for k in range(stop - 1 if size < _FEW else -1, -1, -1):
            total = total * (xs[j] * _INVERSES[np.uint64(k)]) + powers[np.uint64(k), column] * (k if by_power else 1)
        sums[j] = total
    for k in range(-1 if size < _FEW else stop - 1, -1, -1):
        inverse, term = _INVERSES[np.uint64(k)], powers[np.uint64(k), column] * (k if by_power else 1)
        for j in range(size):
            sums[j] = sums[j] * (xs[j] * inverse) + term


@linked_kernel(reorder=True)
def _add_moments(adjoints: np.ndarray, column: int, stop: int, xs: np.ndarray, size: int, terms: np.ndarray) -> None:
    """Add Σ terms × x^k / k! to adjoints[k, column] for each k < stop. `terms` is used up."""
    for at in range(size if size < _FEW else 0):
        term = terms[at]
        for k in range(stop):
            adjoints[k, column] += term
            term *= xs[at] * _INVERSES[k]
    for k in range(0 if size < _FEW else stop):
        total, inverse = 0.0, _INVERSES[k]
        for at in range(size):
            total += terms[at]
            terms[at] *= xs[at] * inverse
        adjoints[k, column] += total


@linked_kernel(fuse=True)
def entry_logs(
    full: np.ndarray,
    offsets: np.ndarray,
    index: np.ndarray,
    numbers: np.ndarray,
    weights: np.ndarray,
    gradient: bool,
    logs: np.ndarray,
    slopes: np.ndarray,
    by_offset: np.ndarray,
) -> None:
    """Each entry's log into `logs`; with `gradient`, add that of their weighted sum to `slopes` and `by_offset`."""
    sizes = index[index[SIZES] : index[SIZES + 1]]
    count, terms, weibull = sizes[0], sizes[1], sizes[2] > 0
    source, target = index[index[SOURCE] : index[SOURCE + 1]], index[index[TARGET] : index[TARGET + 1]]
    taboo, leads = index[index[TABOO] : index[TABOO + 1]], index[index[LEADS] : index[LEADS + 1]]
    effects, groups = index[index[EFFECTS] : index[EFFECTS + 1]], index[index[GROUPS] : index[GROUPS + 1]]
    columns, patterns = index[index[COLUMNS] : index[COLUMNS + 1]], numbers[index[PATTERNS] : index[PATTERNS + 1]]
    lengths, log_ends = numbers[index[LENGTHS] : index[LENGTHS + 1]], numbers[index[LOG_ENDS] : index[LOG_ENDS + 1]]
    span, shape, moves = numbers[index[SPAN]], full[len(full) - 2], len(source)
    log_shape_per_span = math.log(shape / span)
    # Where states are hidden, the pass that takes the gradient comes after one that has found the logs.
    known = gradient and index[EDGES + 1] > index[EDGES]

    times = np.empty(len(columns)) if weibull else lengths
    for e in range(len(columns) if weibull else 0):
        times[e] = -math.exp(shape * log_ends[e]) * math.expm1(-shape * lengths[e])
    depth, width = _last_term(_LONGEST) + count + 2, 2 * count
    # Row k is e_i R^k, and then what flows into each state at the next step.
    powers, adjoints = np.empty((depth, width)), np.empty((depth, width))
    xs, sums, by_power, shares = np.empty(_BLOCK), np.empty(_BLOCK), np.zeros(_BLOCK), np.empty(_BLOCK)
    log_bases, rates, pull = np.empty(moves), np.empty(moves), np.empty(moves)
    chances, by_chance = np.empty(moves), np.empty(moves)
    exits, stays, passes, by_stay = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    active, leaves, enters = np.empty(moves, np.uint64), np.empty(moves, np.uint64), np.empty(moves, np.uint64)
    work = np.empty((6, count + 1, count + 1))
    for r in range(moves):
        log_bases[r] = math.log(full[r] * span)
    for a in range(count):
        passes[a] = 1 - taboo[a]

    pattern = -1
    for g in range(0, len(groups), 4):
        first, begin, end = groups[g + 1], groups[g + 2], groups[g + 3]
        if groups[g] != pattern:
            pattern = groups[g]
            exits[:] = 0.0
            for r in range(moves):
                rates[r] = shape * log_bases[r] + (offsets[pattern * moves + r] if len(offsets) else 0.0)
            for k in range(len(effects) // 2):
                rates[effects[2 * k]] += full[moves + k] * patterns[pattern * terms + effects[2 * k + 1]]
            for r in range(moves):
                rates[r] = math.exp(rates[r])
                exits[source[r]] += rates[r]

        fastest, reached, used, longest = 1e-300, 0, 0, 0.0
        for a in range(count):
            if leads[width * first + a]:
                fastest, reached = max(fastest, exits[a]), reached + 1
        for a in range(count):
            stays[a], by_stay[a] = (1 - exits[a] / fastest) if leads[width * first + a] else 0.0, 0.0
        for r in range(moves):
            pull[r] = 0.0
            if leads[width * first + source[r]]:
                active[used], leaves[used], enters[used] = r, source[r], count + target[r]
                chances[used], by_chance[used] = rates[r] / fastest, 0.0
                used += 1
        for e in range(begin, end):
            if longest < fastest * times[e] <= _LONGEST:
                longest = fastest * times[e]
        # A path through every state needs that many more terms to be right in relative terms.
        last = _last_term(longest) + reached
        powers[: last + 2] = 0.0
        adjoints[: last + 2] = 0.0
        powers[0, first] = 1.0
        for k in range(last + 1):
            for m in range(used):
                powers[k, enters[m]] += powers[k, leaves[m]] * chances[m]
            for a in range(count):
                powers[k + 1, a] = powers[k, a] * stays[a] + powers[k, count + a] * passes[a]

        log_fastest = math.log(fastest)
        while begin < end:
            column, size, most = np.uint64(columns[begin]), 0, 0.0
            while size < min(_BLOCK, end - begin) and columns[begin + size] == columns[begin]:
                x = fastest * times[np.uint64(begin + size)]
                xs[size] = x if x <= _LONGEST else 0.0
                size, most = size + 1, max(most, xs[size])
            stop, arrives = _last_term(most) + reached, columns[begin] >= count
            _series(powers, column, stop, False, xs, size, sums)
            if weibull and gradient:
                _series(powers, column, stop, True, xs, size, by_power)
            for j in range(size):
                e = begin + j
                weight = weights[e] if gradient else 0.0
                if sums[j] > 1e-100 and fastest * times[e] <= _LONGEST:
                    found = 0.0 if known else math.log(sums[j]) - xs[j] + (log_fastest if arrives else 0.0)
                    shares[j], by_time = weight / sums[j], by_power[j] / sums[j] - xs[j]
                else:
                    shares[j] = 0.0
                    found, by_time = _stiff_entry(index, rates, exits, first, columns[e], times[e], weight, pull, work)
                if arrives:
                    found += log_shape_per_span + ((shape - 1) * log_ends[e] if weibull else 0.0)
                if not known:
                    logs[e] = found
                if weibull and weight != 0:
                    stretch = log_ends[e] + lengths[e] / math.expm1(shape * lengths[e])
                    entering = 1 / shape + log_ends[e] if arrives else 0.0
                    slopes[len(full) - 2] += weight * (by_time * stretch + entering)
            if gradient:
                _add_moments(adjoints, column, stop, xs, size, shares)
            begin += size
        if not gradient:
            continue

        for k in range(last, -1, -1):
            for a in range(count):
                later = adjoints[k + 1, a]
                adjoints[k, a] += later * stays[a]
                adjoints[k, count + a] += later * passes[a]
                by_stay[a] += later * powers[k, a]
            for m in range(used):
                flow = adjoints[k, enters[m]]
                adjoints[k, leaves[m]] += flow * chances[m]
                by_chance[m] += flow * powers[k, leaves[m]]
        for m in range(used):
            pull[active[m]] += chances[m] * (by_chance[m] - by_stay[leaves[m]])
        for r in range(moves):
            if len(offsets):
                by_offset[pattern * moves + r] += pull[r]
            if full[r] > 0:
                slopes[r] += pull[r] * shape / full[r]
                slopes[len(full) - 2] += pull[r] * log_bases[r]
        for k in range(len(effects) // 2):
            slopes[moves + k] += pull[effects[2 * k]] * patterns[pattern * terms + effects[2 * k + 1]]


@linked_kernel
def timed_entry_logs(
    full: np.ndarray,
    offsets: np.ndarray,
    index: np.ndarray,
    numbers: np.ndarray,
    weights: np.ndarray,
    gradient: bool,
    logs: np.ndarray,
    slopes: np.ndarray,
    by_offset: np.ndarray,
) -> None:
    """`entry_logs` with a shape for each transition, where each entry is an unbroken stay and perhaps one move."""
    count, terms, first_shape = index[index[SIZES]], index[index[SIZES] + 1], index[index[PLACES] + AT_SHAPES]
    source, target = index[index[SOURCE] : index[SOURCE + 1]], index[index[TARGET] : index[TARGET + 1]]
    effects, groups = index[index[EFFECTS] : index[EFFECTS + 1]], index[index[GROUPS] : index[GROUPS + 1]]
    columns, patterns = index[index[COLUMNS] : index[COLUMNS + 1]], numbers[index[PATTERNS] : index[PATTERNS + 1]]
    lengths, log_ends = numbers[index[LENGTHS] : index[LENGTHS + 1]], numbers[index[LOG_ENDS] : index[LOG_ENDS + 1]]
    span, moves = numbers[index[SPAN]], len(source)
    for e in range(len(columns)):
        logs[e] = 0.0
    for g in range(0, len(groups), 4):
        pattern = groups[g]
        for r in range(moves):
            if source[r] != groups[g + 1]:
                continue
            shape, log_base, pull, by_shape = full[first_shape + r], math.log(full[r] * span), 0.0, 0.0
            log_rate = shape * log_base + (offsets[pattern * moves + r] if len(offsets) else 0.0)
            for k in range(len(effects) // 2):
                log_rate += full[moves + k] * patterns[pattern * terms + effects[2 * k + 1]] * (effects[2 * k] == r)
            for e in range(groups[g + 2], groups[g + 3]):
                hazard = -math.exp(log_rate + shape * log_ends[e]) * math.expm1(-shape * lengths[e])
                logs[e] -= hazard
                pull -= weights[e] * hazard
                by_shape -= weights[e] * hazard * (log_ends[e] + lengths[e] / math.expm1(shape * lengths[e]))
                if columns[e] == count + target[r]:
                    logs[e] += log_rate + math.log(shape / span) + (shape - 1) * log_ends[e]
                    pull += weights[e]
                    by_shape += weights[e] * (1 / shape + log_ends[e])
            if gradient and full[r] > 0:
                slopes[r] += pull * shape / full[r]
                slopes[first_shape + r] += pull * log_base + by_shape
                if len(offsets):
                    by_offset[pattern * moves + r] += pull
                for k in range(len(effects) // 2):
                    slopes[moves + k] += pull * patterns[pattern * terms + effects[2 * k + 1]] * (effects[2 * k] == r)
