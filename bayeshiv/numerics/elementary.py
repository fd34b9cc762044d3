"""exp and log for compiled loops, right to two units in the last place.

A loop that calls the C library's functions takes one element at a time. These are plain arithmetic, so the processor
takes four or eight.
"""

from __future__ import annotations

import math

import numpy as np

from .compiled import kernel

#: log 2 in two parts, the first so short that its product with an exponent is exact.
_LOG_2, _LOG_2_REST = 0.6931471803691238, 1.9082149292705877e-10
#: Adding this rounds to a whole number, which is then in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS, _ROOT_HALF_BITS = (int(np.float64(item).view(np.int64)) for item in (_ROUNDER, math.sqrt(0.5)))


@kernel(inline=True)
def _power_of_two(exponent: np.int64) -> float:
    return np.int64((exponent + 1023) << 52).view(np.float64)


@kernel(inline=True)
def _reduced(x: float) -> tuple[np.int64, float]:
    """k and p with exp(x) = 2ᵏ (1 + p), by Taylor's series within ± log(2) / 2."""
    x = -746.0 if x < -746 else 710.0 if x > 710 else x
    rounded = x * 1.4426950408889634 + _ROUNDER
    r = x - (rounded - _ROUNDER) * _LOG_2 - (rounded - _ROUNDER) * _LOG_2_REST
    s = r * r
    even = 1 / 2 + s * (1 / 24 + s * (1 / 720 + s * (1 / 40320 + s * (1 / 3628800 + s * (1 / 479001600)))))
    odd = 1 / 6 + s * (1 / 120 + s * (1 / 5040 + s * (1 / 362880 + s * (1 / 39916800 + s * (1 / 6227020800)))))
    return np.float64(rounded).view(np.int64) - _ROUNDER_BITS, r + s * (even + r * odd)


@kernel(inline=True)
def exp(x: float) -> float:
    k, p = _reduced(x)
    return (1 + p) * _power_of_two(k >> 1) * _power_of_two(k - (k >> 1))


@kernel(inline=True)
def expm1(x: float) -> float:
    k, p = _reduced(-40.0 if x < -40 else x)
    half = _power_of_two(k - 1)
    return p if k == 0 else 2 * (half * p + (half - 0.5))


@kernel(inline=True)
def log(x: float) -> float:
    """With x = 2ᵏ (1 + f) and 1 + f within a factor √2 of 1, by the series of 2 artanh(f / (2 + f))."""
    tiny = x < 1e-300
    bits = np.float64(x * 2.0**100 if tiny else x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    f, k = np.int64(bits - (exponent << 52)).view(np.float64) - 1, float(np.int32(exponent - 100 * tiny))
    r = f / (2 + f)
    s, t = r * r, (r * r) * (r * r)
    rest = s * (2 / 3 + t * (2 / 7 + t * (2 / 11 + t * (2 / 15 + t * (2 / 19)))))
    rest += t * (2 / 5 + t * (2 / 9 + t * (2 / 13 + t * (2 / 17 + t * (2 / 21)))))
    found = k * _LOG_2 + (f - (r * (f - rest) - k * _LOG_2_REST))
    return -math.inf if x == 0 else math.nan if x < 0 else found if x < math.inf else x


@kernel(inline=True)
def log1p(x: float) -> float:
    rounded = 1 + x
    return log(rounded) + ((x - (rounded - 1)) / rounded if -1 < x < 1e16 else 0.0)


@kernel(inline=True)
def log1mexp(x: float) -> float:
    """log(1 − exp(x))."""
    rounded = -expm1(x)
    return log(rounded) + (((1 - rounded) - exp(x)) / rounded if x < -_LOG_2 else 0.0)
