"""The mean, median and mode of a delay, overall and among the delays that end within a window."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from bayeshiv.errors import DataError
from bayeshiv.families import Family
from bayeshiv.numerics.quadrature import panel_rule
from bayeshiv.units import conversion

from .masses import NOTHING, Masses

MOMENTS = ("mean", "median", "mode", "mean_within", "median_within", "mode_within")
_SHARES, _WEIGHTS = panel_rule(np.concatenate([[0], 4.0 ** np.arange(-9, -3), np.linspace(0, 1, 65)[1:]]), 6)
#: The ASSA600 curve is logistic, with this median and scale in years.
_ASSA_MEDIAN, _ASSA_SCALE = 10.0, 2.0


def _around_peak(member: Family, within: float) -> tuple[np.ndarray, np.ndarray]:
    """Two delays between which the density has just one peak, which is its highest up to `within`."""
    if member.has_early_peak:
        high = member.quantile(0.9)
        return np.zeros_like(high), np.where(np.isfinite(high), high, 0.0)
    times = member.quantile(np.linspace(0, 1 - 1e-6, 101) * member.cdf(within))
    best = np.argmax(member.log_density(times), axis=-1, keepdims=True)
    low, high = (np.take_along_axis(times, np.clip(best + step, 0, 100), -1) for step in (-1, 1))
    return low, np.minimum(np.where(best == 100, within, high), 1e3 * np.take_along_axis(times, best, -1))


def mode(member: Family, within: float = np.inf) -> np.ndarray:
    """By bisection on the slope of the density."""
    low, high = _around_peak(member, within)
    for _ in range(44):
        middle = (low + high) / 2
        rising = member.log_density(middle * (1 + 1e-4)) > member.log_density(middle * (1 - 1e-4)) + 1e-14
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    return np.minimum(low, within)


def family_moments(within: float) -> dict[str, Callable[[Family], np.ndarray]]:
    """Each of `MOMENTS`, for a member whose parameters are numbers or have a last axis of length 1."""

    def mean_within(member: Family) -> np.ndarray:
        shares = member.relative_cdf(within * _SHARES, within)
        return within * np.maximum(1 - shares @ _WEIGHTS[:, None], 0)

    functions = (
        lambda member: member.mean(),
        lambda member: member.quantile(0.5),
        mode,
        mean_within,
        lambda member: member.quantile(member.cdf(within) / 2),
        lambda member: mode(member, within),
    )
    return dict(zip(MOMENTS, functions, strict=True))


def mass_moments(masses: Masses, design: np.ndarray, within: float) -> list[float]:
    """`MOMENTS` of the masses at their grid points; NaN for those that depend on where the tail mass lies."""
    last = masses.index(np.array(within))
    points = np.union1d(masses.corners(), [min(last, max(masses.reach, 0))])
    cdf, widths = 1 - masses.survival(points, design, 0.95)[0], np.diff(points, prepend=-1)

    def three(cdf: np.ndarray) -> list[float]:
        """Each mass is spread evenly over the `width` points up to its own."""
        mass, end, width = np.diff(cdf, prepend=0), points[: len(cdf)], widths[: len(cdf)]
        half, top = np.argmax(cdf >= 0.5 - 1e-6), np.argmax((mass / width / np.max(mass / width + 1e-300)).round(5))
        median = end[half] - np.floor(width[half] * max(cdf[half] - 0.5 + 1e-6, 0) / max(mass[half], 1e-300))
        return [item * masses.step for item in ((end - (width - 1) / 2) @ mass, median, end[top] - width[top] + 1)]

    overall = three(cdf)
    if masses.stored["right_truncated"] or cdf[-1] < 1 - NOTHING:
        known = cdf[-1] >= 0.5 - 1e-6 and not masses.stored["right_truncated"]
        overall = [np.nan, overall[1] if known else np.nan, np.nan]
    part = cdf[points <= last]
    return [*overall, *(three(part / part[-1]) if part[-1] > NOTHING else [np.nan] * 3)]


def _in_years(unit: str | None) -> float:
    if unit is None:
        raise DataError('The ASSA600 curve is in years, so the model needs a `unit`, such as "years".')
    return conversion(unit, "years")


def assa600_cdf(at: np.ndarray, unit: str | None) -> np.ndarray:
    """The paper's equation 4. It leaves 0.7% at a delay of 0."""
    return special.expit((at * _in_years(unit) - _ASSA_MEDIAN) / _ASSA_SCALE)


def assa600_moments(within: float, unit: str | None) -> list[float]:
    years = _in_years(unit)
    end = (within * years - _ASSA_MEDIAN) / _ASSA_SCALE
    reached, start = special.expit(end), -_ASSA_MEDIAN / _ASSA_SCALE
    area = _ASSA_SCALE * (np.logaddexp(0, end) - np.logaddexp(0, start))
    found = [
        _ASSA_SCALE * np.logaddexp(0, -start),
        _ASSA_MEDIAN,
        _ASSA_MEDIAN,
        within * years - area / reached,
        max(_ASSA_MEDIAN + _ASSA_SCALE * special.logit(reached / 2), 0),
        min(_ASSA_MEDIAN, within * years),
    ]
    return [item / years for item in found]
