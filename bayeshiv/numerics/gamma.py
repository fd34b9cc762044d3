"""Both tails of the incomplete gamma function in logs, and its limit the exponential integral, with gradients.

The lower tail is its power series, used below shape + 1; the upper is Legendre's continued fraction
(NIST DLMF 8.7.1 and 8.9.2). Each recurrence carries its derivative in the shape along with it.
"""

from __future__ import annotations

import math

import numpy as np

from .compiled import kernel

_MOST_TERMS = 100_000


@kernel
def _digamma(a: float) -> float:
    shift = 0.0
    while a < 12.0:
        shift -= 1.0 / a
        a += 1.0
    r = 1.0 / (a * a)
    series = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
    return shift + math.log(a) - 0.5 / a - series


@kernel
def _log_series(a: float, x: float) -> tuple[float, float]:
    term, slope = 1.0 / a, -1.0 / a
    total, derivative = term, term * slope
    for n in range(1, _MOST_TERMS):
        term *= x / (a + n)
        slope -= 1.0 / (a + n)
        total += term
        derivative += term * slope
        if term < total * 1e-17:
            return math.log(total), derivative / total
    return math.nan, math.nan


@kernel
def _log_fraction(a: float, x: float) -> tuple[float, float]:
    b = x + 1.0 - a
    c, dc = 1e300, 0.0
    d, dd = 1.0 / b, 1.0 / (b * b)
    value, derivative = d, dd / d
    for n in range(1, _MOST_TERMS):
        numerator = n * (a - n)
        b += 2.0
        below = numerator * d + b
        dd = -(n * d + numerator * dd - 1.0) / (below * below)
        d = 1.0 / below
        dc = -1.0 + n / c - numerator / c * dc / c
        c = b + numerator / c
        value *= c * d
        change = dc / c + dd / d
        derivative += change
        if abs(c * d - 1.0) < 1e-15 and abs(change) < 1e-14:
            return math.log(value), derivative
    return math.nan, math.nan


@kernel
def _one_tail(a: float, x: float, upper: bool) -> tuple[float, float, float]:
    if not (0.0 < a < math.inf and x >= 0.0):
        return math.nan, math.nan, math.nan
    x = min(max(x, 1e-300), 1e150)
    front = a * math.log(x) - x - math.lgamma(a)
    from_above = x >= a + 1.0
    rest, by_shape = _log_fraction(a, x) if from_above else _log_series(a, x)
    value = front + rest
    by_shape += math.log(x) - _digamma(a)
    if from_above == upper:
        by_x = math.exp(-rest) / x
    else:
        value = min(value, -1e-300)
        other = math.log(-math.expm1(value)) if value > -0.7 else math.log1p(-math.exp(value))
        by_shape *= -math.exp(value - other)
        value = other
        by_x = math.exp(front - other - math.log(x))
    return value, by_shape, -by_x if upper else by_x


@kernel
def log_tail(shape: np.ndarray, x: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log tail probability, and its derivatives in shape and x."""
    value, by_shape, by_x = np.empty(x.size), np.empty(x.size), np.empty(x.size)
    for i in range(x.size):
        value[i], by_shape[i], by_x[i] = _one_tail(shape[i], x[i], upper[0])
    return value, by_shape, by_x


@kernel
def quantile(shape: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The quantile at rate 1 by Newton's method on log x, and its derivatives in shape and p."""
    value, in_shape, in_p = np.empty(p.size), np.empty(p.size), np.empty(p.size)
    for i in range(p.size):
        a = shape[i]
        # This start is never past the root, and log P is concave in log x, so no step overshoots.
        x = max(math.exp((math.lgamma(a + 1.0) + math.log(p[i])) / a), 1e-300)
        by_shape, by_x = math.nan, math.nan
        for _ in range(200):
            log_below, by_shape, by_x = _one_tail(a, x, False)
            step = (log_below - math.log(p[i])) / (by_x * x)
            x *= math.exp(-step)
            if not abs(step) > 1e-13:
                break
        value[i], in_shape[i], in_p[i] = x, -by_shape / by_x, 1.0 / (p[i] * by_x)
    return value, in_shape, in_p


@kernel
def _exp_e1(x: float) -> float:
    """exp(x) E1(x): the continued fraction at shape 0, or the series of DLMF 6.6.2."""
    if x > 2.5:
        return math.exp(_log_fraction(0.0, x)[0])
    term, total = 1.0, -np.euler_gamma - math.log(abs(x))
    for n in range(1, 200):
        term *= -x / n
        total -= term / n
        if abs(term) < 1e-17 * (1 + abs(total)):
            break
    return math.exp(x) * total


@kernel
def scaled_e1(r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x exp(x) E1(x) at x = 1 / r, and its derivative in r. Near r = 0 it is the series Σ n! (−r)^n."""
    value, slope = np.ones(r.size), np.zeros(r.size)
    for i in range(r.size):
        if abs(r[i]) < 1 / 50:
            for n in range(18, 0, -1):
                value[i], slope[i] = 1 - n * r[i] * value[i], -n * (value[i] + r[i] * slope[i])
        else:
            x = 1 / r[i]
            value[i] = x * _exp_e1(x)
            slope[i] = x * (x - value[i] * (1 + x))
    return value, slope
