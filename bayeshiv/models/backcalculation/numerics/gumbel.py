"""Gumbel times on treatment, cut off at 0, and their sums along a pathway."""

from __future__ import annotations

import numpy as np
from scipy import signal

from bayeshiv.numerics import NUMPY

_STEPS = 2**15


def _log_above(t: np.ndarray | float, location: np.ndarray | float, scale: float) -> np.ndarray:
    z = np.maximum((t - np.asarray(location)) / scale, -600)
    return np.where(z > 30, -z, NUMPY.log1mexp(-np.exp(-np.minimum(z, 31))))


def log_survival(t: np.ndarray, location: np.ndarray | float, scale: float) -> np.ndarray:
    """log P(T > t | T > 0), where T has the distribution function exp(−exp(−(t − location) / scale))."""
    return _log_above(np.maximum(t, 0), location, scale) - _log_above(0.0, location, scale)


def log_density(t: np.ndarray, location: np.ndarray | float, scale: float) -> np.ndarray:
    z = np.maximum((t - location) / scale, -600)
    return -z - np.exp(-z) - np.log(scale) - _log_above(0.0, location, scale)


def moment_match(locations: np.ndarray, scale: float) -> tuple[float, float]:
    """The one Gumbel with the mean and variance of a sum of several (Heisterkamp et al., section 5.1)."""
    legs = len(locations)
    return float(np.sum(locations) + np.euler_gamma * scale * (legs - np.sqrt(legs))), scale * np.sqrt(legs)


def pathway_cdf(t: np.ndarray, locations: np.ndarray, scale: float, exact: bool = True) -> np.ndarray:
    """The distribution function of the sum of a pathway's legs, by convolution or by the moment match."""
    if len(locations) == 1 or not exact:
        return -np.expm1(log_survival(t, *moment_match(locations, scale)))
    grid = np.linspace(0, min(np.max(t), np.sum(np.maximum(locations, 0) + 40 * scale)), _STEPS + 1)
    total = -np.expm1(log_survival(grid, locations[0], scale))
    for location in locations[1:]:
        mass = -np.diff(np.exp(log_survival(grid, location, scale)))
        total = np.append(0.0, signal.fftconvolve((total[1:] + total[:-1]) / 2, mass)[:_STEPS])
    return np.interp(t, grid, np.maximum.accumulate(np.clip(total, 0, 1)))
