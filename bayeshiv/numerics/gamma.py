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
    while 0.0 < a < 12.0:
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
        inverse = 1.0 / (a + n)
        term *= x * inverse
        slope -= inverse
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
def _one_tail(a: float, x: float, upper: bool, log_gamma: float, digamma: float) -> tuple[float, float, float]:
    if not (0.0 < a < math.inf and x >= 0.0):
        return math.nan, math.nan, math.nan
    x = min(max(x, 1e-300), 1e150)
    front = a * math.log(x) - x - log_gamma
    from_above = x >= a + 1.0
    rest, by_shape = _log_fraction(a, x) if from_above else _log_series(a, x)
    value = front + rest
    by_shape += math.log(x) - digamma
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
    a = log_gamma = digamma = math.nan
    for i in range(x.size):
        if shape[i] != a:
            a, log_gamma, digamma = shape[i], math.lgamma(shape[i]), _digamma(shape[i])
        value[i], by_shape[i], by_x[i] = _one_tail(shape[i], x[i], upper[0], log_gamma, digamma)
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
            log_below, by_shape, by_x = _one_tail(a, x, False, math.lgamma(a), _digamma(a))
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


# Prentice's log-gamma distribution: W = log(q² G) / q, where G is gamma with the shape a = 1 / q². At q = 0 it is the
# standard normal. Near there the series above are endless, so the tails come from Temme's expansion (DLMF 8.12).

_LOG_ROOT_2_PI = 0.5 * math.log(2 * math.pi)
#: The first terms, in powers of η, of Temme's c₀, c₁ and c₂. They are exact to rounding where they are used.
_TEMME = np.array(
    [
        [-1 / 3, 1 / 12, -2 / 135, 1 / 864, 1 / 2835, -139 / 777600, 1 / 25515],
        [-1 / 540, -1 / 288, 1 / 378, -77 / 77760, 1 / 4860, 0, 0],
        [25 / 6048, -139 / 51840, 1 / 1296, 0, 0, 0, 0],
    ]
)
#: q w is held below this, where the density is long since 0.
_FURTHEST = 300.0


@kernel
def _excess(y: float) -> tuple[float, float]:
    """(exp(y) − 1 − y) / y², and its derivative."""
    if abs(y) > 0.5:
        value = (math.expm1(y) - y) / (y * y)
        return value, (1 + (y - 2) * value) / y
    value, slope = 1.0, 0.0
    for n in range(16, 2, -1):
        value, slope = 1 + y * value / n, (value + y * slope) / n
    return value / 2, slope / 2


@kernel
def _stirling(q: float) -> tuple[float, float]:
    """What log Γ(a) has beyond Stirling's formula, and its derivative in q."""
    r = q * q
    if r < 1 / 15:
        s = r * r
        value = r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188))))
        return value, 2 * q * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
    a = 1 / r
    value = math.lgamma(a) - (a - 0.5) * math.log(a) + a - _LOG_ROOT_2_PI
    return value, -2 * a / q * (_digamma(a) - math.log(a) + r / 2)


@kernel
def _log_density(q: float, w: float) -> tuple[float, float, float]:
    w = _FURTHEST / q if q * w > _FURTHEST else w
    (excess, slope), (stirling, by_q) = _excess(q * w), _stirling(q)
    return -w * w * excess - stirling - _LOG_ROOT_2_PI, -w * w * w * slope - by_q, -w * (1 + q * w * excess)


@kernel
def _near_normal(q: float, w: float) -> float:
    """The log of Φ(−z) + q φ(z) Σ cₖ(q z) q²ᵏ, where z²/2 is how far the log density lies below its peak."""
    z, total = w * math.sqrt(2 * _excess(q * w)[0]), 0.0
    for k in range(2, -1, -1):
        term = 0.0
        for n in range(6, -1, -1):
            term = term * q * z + _TEMME[k, n]
        total = total * q * q + term
    log_normal, size = -z * z / 2 - _LOG_ROOT_2_PI, abs(z)
    if size < 30:
        mills = math.erfc(size / math.sqrt(2)) / 2 * math.exp(-log_normal)
    else:
        r = 1 / (z * z)
        mills = (1 - r * (1 - r * (3 - r * (15 - r * (105 - 945 * r))))) / size
    if z > 0:
        return log_normal + math.log(mills + q * total)
    return math.log1p(-math.exp(log_normal) * (mills - q * total))


@kernel
def _log_survival(q: float, w: float) -> tuple[float, float, float]:
    if not (abs(q) < 1e100 and abs(w) < 1e100):
        return math.nan, math.nan, math.nan
    w = _FURTHEST / q if q * w > _FURTHEST else w
    log_density = _log_density(q, w)[0]
    if abs(q) < 0.03 and abs(q * w) < 0.1:
        value, step = _near_normal(q, w), 1e-4 / (1 + w * w)
        by_q = (_near_normal(q + step, w) - _near_normal(q - step, w)) / (2 * step)
        return value, by_q, -math.exp(log_density - value) if w < 1e4 else _log_density(q, w)[2]
    a = 1 / (q * q)
    log_x = math.log(a) + q * w
    x = min(math.exp(log_x), 1e150)
    from_above = x >= a + 1
    rest, by_shape = _log_fraction(a, x) if from_above else _log_series(a, x)
    value = log_density - math.log(abs(q)) + rest
    by_shape += log_x - _digamma(a)
    hazard = abs(q) * math.exp(-rest)
    if from_above != (q > 0):
        value = min(value, -1e-300)
        other = math.log(-math.expm1(value)) if value > -0.7 else math.log1p(-math.exp(value))
        value, by_shape, hazard = other, -by_shape * math.exp(value - other), math.exp(log_density - other)
    return value, -2 * a / q * by_shape - hazard / q * (w - 2 / q), -hazard


@kernel
def prentice_log_density(q: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With its derivatives in q and w."""
    value, by_q, by_w = np.empty(w.size), np.empty(w.size), np.empty(w.size)
    for i in range(w.size):
        value[i], by_q[i], by_w[i] = _log_density(q[i], w[i])
    return value, by_q, by_w


@kernel
def prentice_log_survival(q: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With its derivatives in q and w. At −q and −w it is the log of the distribution function."""
    value, by_q, by_w = np.empty(w.size), np.empty(w.size), np.empty(w.size)
    for i in range(w.size):
        value[i], by_q[i], by_w[i] = _log_survival(q[i], w[i])
    return value, by_q, by_w


@kernel
def prentice_quantile(q: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By Newton's method on the log of the smaller tail, which is concave; with its derivatives in q and p."""
    value, in_q, in_p = np.empty(p.size), np.empty(p.size), np.empty(p.size)
    for i in range(p.size):
        side, tail = (1.0, 1 - p[i]) if p[i] > 0.5 else (-1.0, p[i])
        own, w, by_q, by_w = side * q[i], 0.0, math.nan, math.nan
        for _ in range(300):
            log_tail, by_q, by_w = _log_survival(own, w)
            step = (math.log(tail) - log_tail) / by_w
            # The way back from a leap into the steep tail would be slow.
            w += min(step, 2 / own - min(w, 0.0)) if own > 0 else step
            if not abs(step) > 1e-13 * (1 + abs(w)):
                break
        value[i], in_q[i], in_p[i] = side * w, -by_q / by_w, -1 / (tail * by_w)
    return value, in_q, in_p
