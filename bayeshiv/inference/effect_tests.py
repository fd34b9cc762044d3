"""Wald and likelihood-ratio tests of covariates and of strata."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import linalg, stats

from .maximum import Maximum
from .parameters import Level, row_label
from .surface import Box, climb

_COLUMNS = ["df", "wald", "wald_p", "likelihood_ratio", "likelihood_ratio_p"]


def effect_tests(
    maxima: Mapping[Level, Maximum], covariances: Mapping[Level, np.ndarray], by: str | None
) -> pd.DataFrame:
    rows = {}
    for level, maximum in maxima.items():
        surface, peak = maximum.surface, maximum.peak
        for effect, elements in surface.likelihood.effects().items():
            places = [surface.places[name].start + element for name, element in elements]
            wald = _quadratic(peak.point[places], covariances[level][np.ix_(places, places)])
            box = surface.box.holding(places, 0.0)
            null = max(climb(surface.value_and_gradient, start, box)[1] for start in (peak.point, surface.start))
            rows[row_label(effect, level)] = _row(len(places), wald, peak.loglik - null, peak.sides[places].any())
    if by is not None and len(maxima) > 1:
        rows[by] = _strata_test(list(maxima.values()), list(covariances.values()))
    return pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS).rename_axis("effect")


def _quadratic(difference: np.ndarray, covariance: np.ndarray) -> float:
    return float(difference @ np.linalg.pinv(covariance, rcond=1e-14, hermitian=True) @ difference)


def _row(df: int, wald: float, gain: float, on_edge: bool) -> list[float]:
    """A Wald statistic means nothing for an estimate on an edge."""
    wald, ratio = np.nan if on_edge else wald, max(2 * gain, 0.0)
    return [df, wald, stats.chi2.sf(wald, df), ratio, stats.chi2.sf(ratio, df)]


def _strata_test(maxima: list[Maximum], covariances: list[np.ndarray]) -> list[float]:
    first = maxima[0].surface
    shared = np.zeros(first.size, dtype=bool)
    for name in first.likelihood.compared():
        shared[first.places[name]] = True
    count, own = int(shared.sum()), int((~shared).sum())
    # Each stratum's coordinates within the null model's: the shared ones first, in the first stratum's scales.
    index = np.empty((len(maxima), first.size), dtype=int)
    index[:, shared] = np.arange(count)
    index[:, ~shared] = count + np.arange(len(maxima) * own).reshape(len(maxima), own)
    factors = np.array([np.where(shared, first.scales / item.surface.scales, 1.0) for item in maxima])
    size = count + len(maxima) * own

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        total, gradient = 0.0, np.zeros(size)
        for item, places, factor in zip(maxima, index, factors, strict=True):
            value, slope = item.surface.value_and_gradient(point[places] * factor)
            total += value
            gradient[places] += slope * factor
        return total, gradient

    def gathered(points: list[np.ndarray], combine: np.ufunc) -> np.ndarray:
        result = np.full(size, np.nan)
        combine.at(result, index, np.array(points) / factors)
        return result

    boxes = [item.surface.box for item in maxima]
    box = Box(gathered([item.lower for item in boxes], np.fmin), gathered([item.upper for item in boxes], np.fmax))
    peaks = np.array([item.peak.point for item in maxima])
    starts = [gathered([item.surface.start for item in maxima], np.fmin)]
    for point, factor in list(zip(peaks, factors, strict=True))[:4]:
        starts.append(np.concatenate([(point / factor)[shared], peaks[:, ~shared].ravel()]))
    null = max(climb(objective, start, box)[1] for start in starts)

    contrast = np.kron(np.diff(np.eye(len(maxima)), axis=0), np.eye(first.size)[shared]) / factors.ravel()
    wald = _quadratic(contrast @ peaks.ravel(), contrast @ linalg.block_diag(*covariances) @ contrast.T)
    on_edge = any(item.peak.sides[shared].any() for item in maxima)
    return _row(count * (len(maxima) - 1), wald, sum(item.peak.loglik for item in maxima) - null, on_edge)
