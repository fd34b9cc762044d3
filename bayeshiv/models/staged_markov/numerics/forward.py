"""The chance of what each row records, and the forward pass over the states that were not seen."""

from __future__ import annotations

import math

import numpy as np

from bayeshiv.numerics.compiled import linked_kernel

from .sections import (
    AT_MEAN,
    AT_MISREAD,
    AT_ODDS,
    AT_SD,
    AT_START,
    CONDITIONS,
    EDGES,
    MARKS,
    MEMBERS,
    MISREADS,
    NODES,
    PLACES,
    RECORDS,
    SIZES,
)

#: A factor whose log is beyond this, and a sum beyond this number or its inverse, go into the scale.
_MOST_LOG, _MOST_SUM = 40.0, 1e80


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


@linked_kernel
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
    in that state. Each has a place among its own values, which is −1 where it does not apply.
    """
    pairs, members = index[index[MISREADS] : index[MISREADS + 1]], index[index[MEMBERS] : index[MEMBERS + 1]]
    records, places = index[index[RECORDS] : index[RECORDS + 1]], index[index[PLACES] :]
    marks, conditions = numbers[index[MARKS] : index[MARKS + 1]], numbers[index[CONDITIONS] : index[CONDITIONS + 1]]
    count, terms, misreads = index[index[SIZES] + 3], index[index[SIZES] + 4], len(pairs) // 2
    ratios, log_scales = np.empty(misreads), np.empty(places[AT_START] - places[AT_SD])
    for at in range(len(log_scales)):
        log_scales[at] = math.log(full[places[AT_SD] + at] * math.sqrt(2 * math.pi))
    for at in range(len(marks)):
        true, code, normal, start = records[4 * at], records[4 * at + 1], records[4 * at + 2], records[4 * at + 3]
        weight, logs[at] = weights[at] if gradient else 0.0, 0.0
        if normal >= 0:
            inverse = 1 / full[places[AT_SD] + normal]
            score = (marks[at] - full[places[AT_MEAN] + normal]) * inverse
            logs[at] -= score * score / 2 + log_scales[normal]
            slopes[places[AT_MEAN] + normal] += weight * score * inverse
            slopes[places[AT_SD] + normal] += weight * (score * score - 1) * inverse
        if start >= 0:
            logs[at] += math.log(full[places[AT_START] + start])
            slopes[places[AT_START] + start] += weight / full[places[AT_START] + start] if weight != 0 else 0.0
        if code < 0:
            continue
        own = members[code * count + true]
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


@linked_kernel
def sum_unseen(index: np.ndarray, logs: np.ndarray, weights: np.ndarray, gradient: bool) -> None:
    """Sum over unseen states. A node is the sum over its edges, each the product of four earlier values.

    The nodes come last in `logs`, and those that end a segment get their logs there. With `gradient`, their weights are
    handed down to the values they are made of. A value is held as size × exp(scale), so that few need a logarithm.
    """
    nodes = index[index[NODES] : index[NODES + 1]].view(np.uint64)
    edges = index[index[EDGES] : index[EDGES + 1]].view(np.uint64).reshape(-1, 4)
    base = len(logs) - len(nodes) + 1
    sizes, scales, continued = np.ones(len(logs)), np.zeros(len(logs)), np.zeros(len(logs), np.bool_)
    shares, own_scales = np.empty(len(edges)), np.empty(len(edges))
    for at in range(base):
        if abs(logs[at]) < _MOST_LOG:
            sizes[at] = math.exp(logs[at])
        else:
            scales[at] = logs[at]
    for node in range(len(nodes) - 1):
        top, total = -1e300, 0.0
        for e in range(nodes[node], nodes[node + 1]):
            a, b, c, d = edges[e, 0], edges[e, 1], edges[e, 2], edges[e, 3]
            shares[e], continued[a] = sizes[a] * (sizes[b] * sizes[c] * sizes[d]), True
            own_scales[e] = scales[a] + (scales[b] + scales[c] + scales[d])
            top = max(top, own_scales[e])
        for e in range(nodes[node], nodes[node + 1]):
            if own_scales[e] != top:
                shares[e] *= math.exp(own_scales[e] - top)
            total += shares[e]
        # Until the way back, its place in `logs` holds the sum of its shares.
        logs[base + node], plain = total, 1 / _MOST_SUM < total < _MOST_SUM
        sizes[base + node], scales[base + node] = (total, top) if plain else (1.0, top + math.log(total))
    for node in range(len(nodes) - 2, -1, -1):
        at = base + node
        if gradient and logs[at] > 0:
            weight = weights[at] / logs[at]
            for e in range(nodes[node], nodes[node + 1]):
                share = weight * shares[e]
                for part in range(4):
                    if edges[e, part]:  # many are the constant in place 0, and each sum there would wait for the last
                        weights[edges[e, part]] += share
        logs[at] = 0.0 if continued[at] else scales[at] + math.log(sizes[at])
