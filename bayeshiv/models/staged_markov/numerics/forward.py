"""The chance of what each row records, and the forward pass over the states that were not seen."""

from __future__ import annotations

import math

import numpy as np

from bayeshiv.numerics.compiled import linked_kernel
from bayeshiv.numerics.elementary import exp

from .sections import (
    AT_MEAN,
    AT_MISREAD,
    AT_ODDS,
    AT_SD,
    AT_START,
    CONDITIONS,
    EDGE,
    EDGES,
    ENDS,
    MARKS,
    MEMBERS,
    MISREADS,
    PLACES,
    RECORDS,
    SIZES,
)

#: The unit of a scale, in logs. A factor's size is within half a unit of 1, and a node's within two.
_UNIT = 80.0
_MOST_SIZE = math.exp(2 * _UNIT)
#: The ratio of two scales that are so many units apart. The last is 0.
_RATIOS = np.array([math.exp(-_UNIT * units) for units in range(9)] + [0.0])


@linked_kernel
def is_allowed(full: np.ndarray, index: np.ndarray) -> bool:
    """Whether no state's chances of being misread add up to more than 1, and the marker's means are in order."""
    pairs, places, direction = (
        index[index[MISREADS] : index[MISREADS + 1]],
        index[index[PLACES] :],
        index[index[SIZES] + 5],
    )
    right = np.ones(index[index[SIZES] + 3])
    for m in range(len(pairs) // 2):
        right[pairs[2 * m]] -= full[places[AT_MISREAD] + m]
        if right[pairs[2 * m]] < 0:
            return False
    allowed = True
    for at in range(places[AT_MEAN] + 1, places[AT_SD]):
        allowed &= direction * (full[at] - full[at - 1]) >= 0
    return allowed


@linked_kernel(reorder=True, fuse=True)
def record_logs(
    full: np.ndarray,
    index: np.ndarray,
    numbers: np.ndarray,
    weights: np.ndarray,
    gradient: bool,
    logs: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """The log chance of what a row records, given a true state; with `gradient`, that of their weighted sum.

    A record has up to three factors: the chance of its code, the density of its marker, and the chance of starting
    in that state. Each has a place among its own values, which is −1 where it does not apply. Records come in runs
    that share the true state and these places.
    """
    pairs, members = index[index[MISREADS] : index[MISREADS + 1]], index[index[MEMBERS] : index[MEMBERS + 1]]
    runs, places = index[index[RECORDS] : index[RECORDS + 1]], index[index[PLACES] :]
    marks, conditions = numbers[index[MARKS] : index[MARKS + 1]], numbers[index[CONDITIONS] : index[CONDITIONS + 1]]
    count, terms, misreads = index[index[SIZES] + 3], index[index[SIZES] + 4], len(pairs) // 2
    ratios, end = np.empty(misreads), 0
    for run in range(0, len(runs), 5):
        true, code, normal, start, begin, end = (
            runs[run],
            runs[run + 1],
            runs[run + 2],
            runs[run + 3],
            end,
            runs[run + 4],
        )
        mean, inverse, constant = 0.0, 0.0, math.log(full[places[AT_START] + start]) if start >= 0 else 0.0
        if normal >= 0:
            mean, inverse = full[places[AT_MEAN] + normal], 1 / full[places[AT_SD] + normal]
            constant += math.log(inverse / math.sqrt(2 * math.pi))
        mass = by_mean = by_sd = 0.0
        for row in range(np.uint64(begin), np.uint64(end)):
            score = (marks[row] - mean) * inverse
            logs[row] = constant - score * score / 2
            if gradient:
                mass, by_mean = mass + weights[row], by_mean + weights[row] * score
                by_sd += weights[row] * (score * score - 1)
        if normal >= 0:
            slopes[places[AT_MEAN] + normal] += by_mean * inverse
            slopes[places[AT_SD] + normal] += by_sd * inverse
        if start >= 0 and mass != 0:
            slopes[places[AT_START] + start] += mass / full[places[AT_START] + start]
        for at in range(begin, end if code >= 0 else begin):
            own, weight = members[code * count + true], weights[at] if gradient else 0.0
            right, chance, total = 1.0, 0.0, 0.0
            for m in range(misreads):
                if pairs[2 * m] == true:
                    shift, misread = 0.0, full[places[AT_MISREAD] + m]
                    for term in range(terms):
                        shift += full[places[AT_ODDS] + m * terms + term] * conditions[at * terms + term]
                    ratios[m] = math.exp(shift)
                    right, total = right - misread, total + misread * ratios[m]
                    chance += misread * ratios[m] * members[code * count + pairs[2 * m + 1]]
            chance, total = chance + right * own, total + right
            logs[at] += math.log(chance / total)
            for m in range(misreads if weight != 0 else 0):
                if pairs[2 * m] == true:
                    gain = weight * ratios[m] * (members[code * count + pairs[2 * m + 1]] / chance - 1 / total)
                    slopes[places[AT_MISREAD] + m] += gain - weight * (own / chance - 1 / total)
                    for term in range(terms):
                        by_odds = gain * full[places[AT_MISREAD] + m] * conditions[at * terms + term]
                        slopes[places[AT_ODDS] + m * terms + term] += by_odds


@linked_kernel(fuse=True)
def sum_unseen(index: np.ndarray, logs: np.ndarray, weights: np.ndarray, gradient: bool) -> None:
    """Sum over unseen states. Each edge adds the product of an earlier node and three factors to its own node.

    The segments come last in `logs`, and get the logs of their last nodes. With `gradient`, their weights are handed
    down to the factors. A value is held as size × exp(scale × `_UNIT`), with a whole scale, so that none underflows.
    """
    ends = index[index[ENDS] : index[ENDS + 1]].view(np.uint64)
    edges = index[index[EDGES] : index[EDGES + 1]].view(EDGE)
    base, longest, scaled = len(logs) - len(ends) + 1, np.int64(0), False
    sizes, scales = np.empty(base), np.empty(base)
    for at in range(base):
        scales[at] = np.rint(logs[at] * (1 / _UNIT))
        sizes[at] = exp(0.0 if abs(logs[at]) > 1e15 else logs[at] - scales[at] * _UNIT)
        scaled |= scales[at] != 0
    for segment in range(len(ends) - 1):
        longest = np.maximum(longest, np.int64(ends[segment + 1] - ends[segment]))
    # One segment's nodes at a time, which stay in the processor's cache. Node 0 is its start.
    work = np.empty((4, longest + 1))
    node_sizes, node_scales, slopes, gains = work[0], work[1], work[2], work[3]
    # Sizes mostly fall, so they start high and go back there.
    node_sizes[0], node_scales[0], zero, one = _MOST_SIZE, -2.0, np.uint64(0), np.uint64(1)
    for segment in range(len(ends) - 1):
        first, count = ends[segment], ends[segment + 1] - ends[segment]
        total, top, target, begin = 0.0, 0.0, zero, zero
        # No calls, no usual inner loop and no signed index: each of those makes it far slower.
        for e in range(count):
            edge = edges[first + e]
            source, entry, scalar, record = edge["link"] >> one, edge["entry"], edge["scalar"], edge["record"]
            gain, scale = sizes[entry] * sizes[scalar] * sizes[record], node_scales[source]
            if scaled:
                scale += scales[entry] + scales[scalar] + scales[record]
            if edge["link"] & one:
                total, top, target, begin = 0.0, scale, target + one, np.uint64(e)
            elif scale != top:
                ratio = _RATIOS[np.uint64(abs(scale - top)) if abs(scale - top) < 9 else np.uint64(9)]
                if scale > top:
                    total, top = total * ratio, scale
                    for other in range(begin, e):
                        gains[other] *= ratio
                else:
                    gain *= ratio
            gains[e] = gain
            total += gain * node_sizes[source]
            if not 1 / _MOST_SIZE <= total <= _MOST_SIZE:
                ratio, top = (_MOST_SIZE**2, top - 4) if total < 1 else (1 / _MOST_SIZE, top + 2)
                total *= ratio
                for other in range(begin, e + one):
                    gains[other] *= ratio
            node_sizes[target], node_scales[target] = total, top
        logs[base + segment] = (top + 2) * _UNIT + math.log(total / _MOST_SIZE)
        if not gradient:
            continue
        for node in range(target):
            slopes[node] = 0.0
        slopes[target] = weights[base + segment] / total
        for back in range(count):
            place = count - one - np.uint64(back)
            edge, slope = edges[first + place], slopes[target] * gains[place]
            source, entry, scalar, record = edge["link"] >> one, edge["entry"], edge["scalar"], edge["record"]
            share, target = slope * node_sizes[source], target - (edge["link"] & one)
            slopes[source] += slope
            weights[entry] += share
            # Many are the constant in place 0, and each sum there would wait for the last.
            if scalar:
                weights[scalar] += share
            if record:
                weights[record] += share
