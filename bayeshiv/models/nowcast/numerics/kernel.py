"""The triangle's log-likelihood, with its gradient and expected information.

All take one vector of `predictors`. With T periods, D + 1 delays and K knots in the delay, it holds

    log_origins (T),  baseline (D + 1),  by_report (K × T),  by_origin (K × T),  log_passed (T)

A delay d lies between knot `lower[d]` and the next, and takes the share `upper[d]` of the next one's values.
`counts` and `exposure` are (delay, origin). A cell with no exposure is closed, or not yet seen.
"""

from __future__ import annotations

import math

import numpy as np

from bayeshiv.numerics.compiled import linked_kernel
from bayeshiv.numerics.elementary import exp, log


@linked_kernel
def _digamma(x: float) -> float:
    shift = 0.0
    while x < 8:
        shift, x = shift + 1 / x, x + 1
    r = 1 / (x * x)
    return math.log(x) - 0.5 / x - r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r / 240))) - shift


@linked_kernel
def hazards_and_means(
    predictors: np.ndarray, exposure: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's chance that a case still waiting is reported, and its expected count."""
    delays, periods = exposure.shape
    hazard, mean = np.zeros((delays, periods)), np.zeros((delays, periods))
    waiting, passed, block = np.zeros(periods), np.zeros(periods), (len(predictors) - delays) // 2 - periods
    for t in range(periods):
        waiting[t], passed[t] = math.exp(predictors[t]), math.exp(predictors[t - periods])
    for d in range(min(delays, periods)):
        first, share, baseline = periods + delays + lower[d] * periods, upper[d], predictors[periods + d]
        by_report, by_origin = predictors[first + d :], predictors[first + block :]
        next_report, next_origin, passing = by_report[periods:], by_origin[periods:], passed[d:]
        for t in range(periods - d):
            below, above = by_report[t] + by_origin[t], next_report[t] + next_origin[t]
            hazard[d, t] = exp(baseline + below + share * (above - below))
        for t in range(periods - d):
            odds = exposure[d, t] * hazard[d, t] if exposure[d, t] > 0 else 0.0
            stays = 1 / (1 + odds)
            hazard[d, t] = odds * stays
            mean[d, t] = waiting[t] * odds * stays * passing[t] if exposure[d, t] > 0 else 0.0
            waiting[t] *= stays
    return hazard, mean


@linked_kernel
def total_and_gradient(
    predictors: np.ndarray,
    sizes: np.ndarray,
    counts: np.ndarray,
    exposure: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    band: np.ndarray,
    tally: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The negative binomial log-likelihood less Σ log(count!), and its gradients in the first two arguments.

    Delay d has the size ``sizes[band[d]]``. A row of `tally` is a band, a count, and how many cells have both.
    """
    delays, periods = exposure.shape
    hazard, mean = hazards_and_means(predictors, exposure, lower, upper)
    total, slope, size_slope = 0.0, np.zeros(len(predictors)), np.zeros(len(sizes))
    later, in_passed, block = slope[:periods], slope[-periods:], (len(predictors) - delays) // 2 - periods
    terms, log_rests, residuals = np.zeros(periods), np.zeros(periods), np.zeros(periods)
    for d in range(min(delays, periods) - 1, -1, -1):
        first, share, size = periods + delays + lower[d] * periods, upper[d], sizes[band[d]]
        by_report, by_origin, baseline, in_size = slope[first + d :], slope[first + block :], 0.0, 0.0
        for t in range(periods - d):
            count, rest = counts[d, t], 1 / (size + mean[d, t])
            log_rests[t], residuals[t] = log(size * rest), (count - mean[d, t]) * rest
            terms[t] = size * log_rests[t] + (count * log(mean[d, t] * rest + 1e-300) if count > 0 else 0.0)
        for t in range(periods - d):
            if exposure[d, t] > 0:
                residual = residuals[t]
                total += terms[t]
                in_size += log_rests[t] - residual
                in_passed[t + d] += size * residual
                # A higher hazard raises this cell's mean, and lowers those of the same origin's later cells.
                later[t] += size * residual
                in_odds = size * residual - hazard[d, t] * later[t]
                baseline += in_odds
                by_report[t] += (1 - share) * in_odds
                by_origin[t] += (1 - share) * in_odds
                by_report[t + periods] += share * in_odds
                by_origin[t + periods] += share * in_odds
        slope[periods + d] = baseline
        size_slope[band[d]] += in_size
    for row in range(len(tally)):
        place, count, cells = int(tally[row, 0]), tally[row, 1], tally[row, 2]
        total += cells * math.lgamma(count + sizes[place])
        size_slope[place] += cells * _digamma(count + sizes[place])
    return np.full(1, total), slope, size_slope


def information(size: int, hazard: np.ndarray, weight: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The expected information on the `size` predictors, given each cell's (`weight`) on its own log mean."""
    half, shares = np.zeros((size, size)), np.column_stack([np.ones(len(upper)), 1 - upper, upper, 1 - upper, upper])
    _add_half(half, hazard, weight, lower, shares, np.zeros(shares.shape, int))
    return half + half.T


@linked_kernel
def _add_half(
    half: np.ndarray, hazard: np.ndarray, weight: np.ndarray, lower: np.ndarray, shares: np.ndarray, places: np.ndarray
) -> None:
    """A cell's log odds take these `shares` of five predictors, whose `places` it works out for each origin."""
    (delays, periods), size = hazard.shape, len(half)
    block = (size - delays) // 2 - periods
    for t in range(periods):
        seen, later = min(delays, periods - t), 0.0
        for d in range(seen):
            first = periods + delays + lower[d] * periods + t
            places[d, 0], places[d, 1], places[d, 2] = periods + d, first + d, first + d + periods
            places[d, 3], places[d, 4] = first + block, first + block + periods
        for d in range(seen - 1, -1, -1):
            h = hazard[d, t]
            with_level = (1 - h) * weight[d, t] - h * later
            own = (1 - h) * (1 - h) * weight[d, t] + h * h * later
            later += weight[d, t]
            passed = half[size - periods + t + d]
            passed[size - periods + t + d] += weight[d, t] / 2
            passed[t] += weight[d, t]
            for earlier in range(d + 1):
                pair = weight[d, t] * ((earlier == d) - hazard[earlier, t])
                for j in range(5):
                    passed[places[earlier, j]] += pair * shares[earlier, j]
            for i in range(5):
                row = half[places[d, i]]
                row[t] += shares[d, i] * with_level
                for earlier in range(d + 1):
                    pair = shares[d, i] * (own / 2 if earlier == d else -hazard[earlier, t] * with_level)
                    for j in range(5):
                        row[places[earlier, j]] += pair * shares[earlier, j]
        half[t, t] += later / 2
